"""The loop of sample, propose, evaluate and learn, and what opens and drives it.

Start with `Loop.step` in `loop.py`. A `Runner` opens a loop for each call and drives it.
"""
