"""Validation: tests that backends sample circuits correctly, and finds where a noisy one fails.

`study` plans and runs a validation, and words its verdicts. `examination` tests one backend,
`exact` compares its samples with exact probabilities, and `diagnosis` probes its gates and qubits.
"""
