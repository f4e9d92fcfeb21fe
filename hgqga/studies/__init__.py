"""Studies: labelled runs, made into tables and a verdict.

`plan` says what a study is to run, `trial` holds one of its calls, and `contest` turns the runs
into a verdict with the tests in `statistics`. The studies are `tune`, `compare`, `robustness`,
`sweep`, and the `validation` of backends.
"""
