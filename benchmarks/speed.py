"""Measures hgqga's speed as ratios within one run. Exits non-zero if a floor is missed.

docs/performance.md has the method. `make benchmark` sets everything up.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
from speed_circuits import circuits, noisy_models
from speed_release import beside_release

import hgqga
from hgqga.ir import Batch, Circuit, Gate
from hgqga.tables import Table

F1 = hgqga.get_problem("f1")


def seconds(work):
    return min(timeit.repeat(work, number=1, repeat=4))


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def many(runs, problem=F1, **options):
    """The runs, with every result read."""

    def work():
        results = hgqga.minimize_many(problem.function, problem.bounds, runs, seed=1, **options)
        return [result.fun for result in results]

    return work


def tuning_study():
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "hgqga", "task=tune", "hydra.run.dir=out"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        assert (Path(folder) / "out" / "report.html").exists()


def beside_authors(python):
    authors = float(subprocess.check_output([python, Path(__file__).with_name("authors_run.py")]))
    paths = [
        ("minimize_many, 5,000 runs, numpy", many(5000, vectorized=True), 5000),
        ("minimize, numpy", lambda: hgqga.minimize(F1.function, F1.bounds, seed=1), 1),
        ("25 runs, pennylane", many(25, backend="pennylane"), 25),
        ("25 runs, cirq", many(25, backend="cirq"), 25),
        ("hgqga task=tune, 6,720 runs", tuning_study, 6720),
    ]
    rows = []
    for name, work, runs in paths:
        taken = seconds(work)
        rows.append([name, f"{taken:.3g}", f"{authors * runs / taken:,.0f}"])
    header = ["path", "seconds", "times faster, per run"]
    return [Table(f"One run of the authors' package takes {authors:.3g} s", header, rows)]


def growth():
    def sphere(runs, variables):
        return many(runs, hgqga.get_problem("sphere", variables), vectorized=True)

    return ten_times(
        ("1,000 to 10,000 runs of 1 variable", sphere(1000, 1), sphere(10_000, 1)),
        ("10 to 100 variables in 100 runs", sphere(100, 10), sphere(100, 100)),
    )


def prior():
    def informed(rows):
        problem = hgqga.get_problem("rastrigin", 5)
        x = np.random.default_rng(1).uniform(*np.transpose(problem.bounds), (rows, 5))
        options = {"algorithm": "adaptive", "maxfev": 50, "prior": (x, problem.function(x.T))}
        return lambda: hgqga.minimize(problem.function, problem.bounds, seed=1, **options)

    return ten_times(("10,000 to 100,000 prior rows", informed(10_000), informed(100_000)))


def ten_times(*cases):
    rows = []
    for name, small, large in cases:
        time, memory = (cost(large) / cost(small) for cost in (seconds, peak_bytes))
        rows.append([name, f"{time:.1f}", f"{memory:.1f}"])
    return [Table("Ten times the size", ["from", "time", "memory"], rows)]


def bank():
    rows = []
    for backend in "pennylane", "cirq":
        plain, banked = (seconds(many(25, backend=backend, bank=on)) for on in (False, True))
        ratio = plain / banked
        rows.append([backend, f"{plain:.3g}", f"{banked:.3g}", f"{ratio:.1f}"])
    header = ["backend", "seconds without", "with", "times faster"]
    return [Table("25 runs with a bank", header, rows)]


def noise():
    noisy, rows = hgqga.get_backend("numpy", depolarizing=0.01, readout=0.02), []
    for runs in 1, 5000:
        clean, taken = (seconds(many(runs, backend=b, vectorized=True)) for b in ("numpy", noisy))
        ratio = taken / clean
        rows.append([f"{runs:,}", f"{clean:.3g}", f"{taken:.3g}", f"{ratio:.1f}"])
    header = ["runs", "seconds without", "with", "times as long"]
    return [Table("Noise on numpy", header, rows)]


class ByAngles(hgqga.Algorithm):
    """A user's `search`, whose qubits turn towards each generation's best string."""

    size: int = 10

    def search(self, run):
        theta = np.zeros((self.size, len(run.low)))
        while True:
            strings = yield self.circuits(theta)
            values = yield strings
            theta += np.where(strings[values.argmin()], 0.01, -0.01)

    def circuits(self, theta):
        return Batch.from_angles(theta)


class ByGates(ByAngles):
    def circuits(self, theta):
        return [
            Circuit(len(row), [Gate("RY", (q,), angle + np.pi / 2) for q, angle in enumerate(row)])
            for row in theta
        ]


def bits():
    def each(algorithm, maxfev=600):
        options = {"integrality": True, "vectorized": True, "maxfev": maxfev}
        work = many(100, hgqga.get_problem("onemax", 100), algorithm=algorithm, **options)
        return seconds(work) / (100 * maxfev)

    base, rows = each(hgqga.HQGA(iterations=199)), []
    for name, taken, most in [
        ("qea", each("qea"), 2),
        ("ga", each("ga"), None),
        ("a search with 10 rows of angles", each(ByAngles()), 3),
        ("a search with 3 rows of angles", each(ByAngles(size=3)), None),
        ("a search with gates", each(ByGates(), maxfev=30), None),
    ]:
        rows.append([name, f"{taken / base:.1f}", most, most is None or taken / base <= most])
    title = f"100 runs on 100 bits. An evaluation by HQGA takes {1e6 * base:.1f} µs"
    return [Table(title, ["algorithm", "times as long", "at most", "met"], rows)]


def main():
    # The release comes first: a child's peak memory starts from this process's.
    parts = {
        "release": beside_release,
        "authors": lambda: beside_authors(arguments.authors_python),
        **{
            part.__name__: part
            for part in (growth, bank, noise, prior, bits, circuits, noisy_models)
        },
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--authors-python", help="a Python with hqga==0.4.0, for authors")
    arguments = parser.parse_args()
    chosen = arguments.parts or list(parts)
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"the parts are {', '.join(parts)}, got {unknown[0]}")
    if "authors" in chosen and not arguments.authors_python:
        parser.error("the part authors needs --authors-python; name the other parts to do without")
    met = True
    for table in (table for name in parts if name in chosen for table in parts[name]()):
        print(table, end="\n\n", flush=True)
        met &= table.header[-1] != "met" or all(row[-1] for row in table.rows)
    return not met


if __name__ == "__main__":
    sys.exit(main())
