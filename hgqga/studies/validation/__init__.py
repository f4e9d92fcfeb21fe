"""Validation: do backends give what the circuits should, and where does a noisy one go wrong?

`study` plans and runs it, with an `Examination` for each backend. `probes` and `exact` hold real
circuits to their probabilities, `diagnosis` probes each gate and qubit, and `wording` tells of it.
"""
