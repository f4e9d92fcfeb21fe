"""Counts the jobs and QPU seconds of work with a bank, by IBM's formula, on IBM's snapshots.

The packing is the real one. The samples are `numpy`'s but for the flip rate, since Aer would take
too long over a tuning study. Exits non-zero if a target is missed.
"""

import contextlib
import io
import itertools
import re
import sys
import tempfile
from unittest import mock

import numpy as np

import hgqga
from hgqga.backends.ibm_fake import IBMFakeBackend
from hgqga.backends.numpy import NumpyBackend
from hgqga.cli import main as command
from hgqga.ir import Workload
from hgqga.tables import Table

PROBLEMS = [hgqga.get_problem(f"f{number}") for number in range(1, 11)]
SEEDS = 100


@contextlib.contextmanager
def counting():
    """Yields the plan of each job that `ibm_fake` is sent."""
    plans = []

    def sample(backend, batch, shots, seed, ledger):
        plans.extend(backend.plan([Workload(batch, shots, 1)]))
        return NumpyBackend().sample(batch, shots, seed)

    with mock.patch.object(IBMFakeBackend, "sample_with_ledger", sample):
        yield plans


def printed(*arguments):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        status = command([*arguments, "seed=1", "report=false", f"hydra.run.dir={folder}"])
    assert status == 0, arguments
    return out.getvalue()


def unbanked(*arguments):
    """The jobs and seconds that the plan gives for the same work without a bank."""
    plan = printed(*arguments, "dry_run=true")
    return re.search(r"fake_\w+, ([\d,]+) jobs.*about ([\d,.]+) s", plan).groups()


def calls(label, runs, share, most_seconds, **settings):
    """One call for each seed, on the problems in turn. `share` of them should need one job."""
    backend, jobs, seconds = hgqga.get_backend("ibm_fake", max_jobs=10**6), [], []
    for seed, problem in zip(range(SEEDS), itertools.cycle(PROBLEMS), strict=False):
        options = {"algorithm": hgqga.HGQGA(**settings), "backend": backend, "seed": seed}
        with counting() as plans, contextlib.redirect_stdout(io.StringIO()):
            hgqga.minimize_many(problem.function, problem.bounds, runs, bank=True, **options)
        jobs.append(sum(plan.jobs for plan in plans))
        seconds.append(sum(plan.seconds for plan in plans))
    once = f"1 on {jobs.count(1)} of {SEEDS} seeds, at most {max(jobs)}"
    met = jobs.count(1) >= share * SEEDS and np.median(seconds) <= most_seconds
    plain = unbanked("problem=f1", "backend=ibm_fake", f"runs={runs}")
    return [label, once, f"{np.median(seconds):.1f}", *plain, met]


def study(label, most_jobs, most_seconds, *arguments):
    with counting() as plans:
        printed(*arguments, "bank=true")
    jobs, seconds = sum(plan.jobs for plan in plans), sum(plan.seconds for plan in plans)
    met = jobs <= most_jobs and seconds <= most_seconds
    return [label, str(jobs), f"{seconds:.1f}", *unbanked(*arguments), met]


def flip_rate():
    """Deterministic elitism repeats the best chromosome, so each changed bit is an error."""
    problem, algorithm = PROBLEMS[0], hgqga.HGQGA(elitism="deterministic", levels=1, iterations=40)
    options = {"algorithm": algorithm, "backend": "ibm_fake", "bank": True, "seed": 1}
    with contextlib.redirect_stdout(io.StringIO()):
        results = hgqga.minimize_many(problem.function, problem.bounds, 25, **options)
    flips = [
        a != b
        for result in results
        for old, new in itertools.pairwise(result.generations)
        for best in [int(old.fun.argmin())]
        for a, b in zip(old.chromosomes[best], new.chromosomes[best], strict=True)
    ]
    return np.mean(flips), len(flips)


def main():
    rows = [
        calls("one default run", 1, 0.99, 3),
        calls("25 default runs", 25, 0.9, 3),
        calls("25 runs, δ = 0.3 and ρ = 0.17", 25, 0.5, 5, delta=0.3, rho=0.17),
        study("task=robustness", 3, 15, "task=robustness"),
        study("task=tune on Fez", 5, 60, "task=tune", "backend=ibm_fake", "backend.device=fez"),
    ]
    header = ["work", "jobs", "QPU seconds", "jobs without", "seconds without", "met"]
    print(Table("With a bank", header, rows))
    rate, bits = flip_rate()
    print(f"\nOn Guadalupe's snapshot, {rate:.1%} of {bits:,} certain bits flipped.")
    return 0 if rate < 0.03 and all(row[-1] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
