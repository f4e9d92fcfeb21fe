"""Times hgqga beside the authors' package, in one run. `make benchmark` sets both up.

Every path makes runs of 24 circuits of 15 qubits on f1, and counts its best of four timings.
Exits non-zero if a target is missed.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from pathlib import Path

import hgqga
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


def speed_ups(authors):
    paths = [
        ("minimize_many, 5,000 runs, numpy", many(5000, vectorized=True), 5000, 10_000),
        ("minimize, numpy", lambda: hgqga.minimize(F1.function, F1.bounds, seed=1), 1, 100),
        ("25 runs, pennylane", many(25, backend="pennylane"), 25, 10),
        ("25 runs, cirq", many(25, backend="cirq"), 25, 10),
        # As long as ten of the authors' runs, from start-up to finished report.
        ("hgqga task=tune, 6,720 runs", tuning_study, 6720, 672),
    ]
    for name, work, runs, target in paths:
        taken = seconds(work)
        ratio = authors * runs / taken
        yield [name, f"{taken:.3g}", f"{ratio:,.0f}", f"{target:,}", ratio >= target]


def growth():
    def sphere(runs, variables):
        return many(runs, hgqga.get_problem("sphere", variables), vectorized=True)

    for name, small, large in [
        ("1,000 to 10,000 runs of 1 variable", sphere(1000, 1), sphere(10_000, 1)),
        ("10 to 100 variables in 100 runs", sphere(100, 10), sphere(100, 100)),
    ]:
        time, memory = (cost(large) / cost(small) for cost in (seconds, peak_bytes))
        yield [name, f"{time:.1f}", f"{memory:.1f}", 15, max(time, memory) <= 15]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--authors-python", required=True, help="a Python with hqga==0.4.0")
    script = Path(__file__).with_name("authors_run.py")
    authors = float(subprocess.check_output([parser.parse_args().authors_python, script]))
    tables = [
        Table(
            f"One run of the authors' package takes {authors:.3g} s",
            ["path", "seconds", "times faster, per run", "at least", "met"],
            list(speed_ups(authors)),
        ),
        Table("Ten times the size", ["from", "time", "memory", "at most", "met"], list(growth())),
    ]
    print(*tables, sep="\n\n")
    return not all(row[-1] for table in tables for row in table.rows)


if __name__ == "__main__":
    sys.exit(main())
