"""Adds up what runs cost on devices that charge by the circuit and the shot.

A local simulator takes each device's size, limits and prices, so the circuits are the real ones.
Exits non-zero if a target is missed.
"""

import contextlib
import io
import itertools
import sys

import numpy as np

import hgqga
from hgqga.tables import Table

PROBLEMS = [hgqga.get_problem(f"f{number}") for number in range(1, 11)]
SEEDS = 30
CIRCUIT_PRICE = 0.30  # these are Amazon Braket's dollars of July 2026
DEVICES = {
    "IQM Garnet": {"qubits": 20, "shot_price": 0.00145, "max_shots": 20_000},
    "IonQ Forte": {"qubits": 36, "shot_price": 0.08, "min_shots": 100},
    "AQT IBEX": {"qubits": 12, "shot_price": 0.0235, "max_shots": 2000},
}
TARGETS = {("IQM Garnet", 1): 2, ("IonQ Forte", 1): 20, ("IQM Garnet", 25): 5}  # on 9 seeds of 10


def bills(terms, runs, bank, seeds=SEEDS):
    """The cost of one call for each seed, on the problems in turn."""
    found = []
    for seed, problem in zip(range(seeds), itertools.cycle(PROBLEMS), strict=False):
        backend = hgqga.get_backend("pennylane", circuit_price=CIRCUIT_PRICE, **terms)
        options = {"backend": backend, "bank": bank, "seed": seed}
        with contextlib.redirect_stdout(io.StringIO()):
            results = hgqga.minimize_many(problem.function, problem.bounds, runs, **options)
        found.append(sum(job["cost"] for job in results[0].jobs))
    return np.array(found)


def main():
    rows, met = [], True
    for name, terms in DEVICES.items():
        row = [name]
        for runs in (1, 25):
            own = bills(terms, runs, bank=True)
            row += [f"{np.median(own):.2f}", f"{own.max():.2f}"]
            met &= np.mean(own <= TARGETS.get((name, runs), np.inf)) >= 0.9
        plain, unsized = bills(terms, 1, False, 3), bills({**terms, "qubits": None}, 1, True, 3)
        rows.append([*row, f"{np.median(plain):.2f}", f"{np.median(unsized):.2f}"])
    header = ["device", "one run", "at most", "25 runs", "at most", "one, no bank", "one, no size"]
    print(Table(f"The median cost over {SEEDS} seeds, with a bank", header, rows))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
