"""Writes the files that release 0.1.0 (c555651) stores, for later releases to open.

Run it with that release first on the path, from an empty folder such as `tests/stored/v1`:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python ../write_v1.py

Each case is stored finished and stopped, beside what the release itself found.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np

import hgqga
from hgqga.cli import conf, main

BOX = [(-2, 2), (-1, 3)]
CALLS = {  # name: bounds, runs, the evaluation at which to stop, options
    "hgqga": (BOX, 1, 41, {"algorithm": "hgqga"}),
    "hqga": (BOX, 1, 11, {"algorithm": "hqga"}),
    "adaptive": (BOX, 1, 37, {"algorithm": "adaptive", "maxfev": 60}),
    "hgqga_many": (BOX, 3, 50, {"algorithm": "hgqga", "cache": True, "x0": [1, 1], "maxfev": 30}),
    "adaptive_many": (BOX, 4, 215, {"algorithm": "adaptive", "maxfev": 70, "x0": [1, 1]}),
    "adaptive_target": (BOX, 4, 100, {"algorithm": "adaptive", "maxfev": 70, "target": -0.72}),
    "adaptive_integers": (
        [(-9, 9), (0, 3)],
        3,
        110,
        {"algorithm": "adaptive", "maxfev": 90, "integrality": True},
    ),
    "objects": (BOX, 1, 5, {"algorithm": "hqga", "args": (range(3), {"scale": 2.0})}),
}
JOBS = {
    "hgqga": "problem=f1",
    "hqga": "problem=f1 algorithm=hqga backend=cirq",
    "adaptive": "problem=booth algorithm=adaptive maxfev=50",
    "adaptive_many": "problem=f3 algorithm=adaptive maxfev=50 runs=3",
    "compare": "task=compare problem.function=math:fsum problem.bounds=[0,1] runs=2 maxfev=12"
    " task.tuning_runs=0",
    "robustness": "task=robustness problem=f1 runs=2 maxfev=6",
    "validate": "task=validate backend=ibm_fake runs=2 task.shots=50 algorithm.levels=1"
    " algorithm.iterations=1",
    "sweep": "-m problem=f1,f2 algorithm=hqga",
}


def ripples(x, *_):
    return float(np.sum((x - 0.3) ** 2 + 0.7 * np.sin(5 * x)))


def stopping(at):
    calls = []

    def function(x, *args):
        calls.append(x)
        if len(calls) == at:
            raise KeyboardInterrupt
        return ripples(x, *args)

    return function


def write_journals(folder):
    found = {}
    for name, (bounds, runs, stop, options) in CALLS.items():
        options = {**options, "seed": 5}
        journal = folder / f"{name}.jsonl"
        results = hgqga.minimize_many(ripples, bounds, runs, journal=journal, **options)
        found[name] = [result.history.fun.tolist() for result in results]
        with contextlib.suppress(KeyboardInterrupt):
            journal = folder / f"{name}_stopped.jsonl"
            hgqga.minimize_many(stopping(stop), bounds, runs, journal=journal, **options)
    (folder / "histories.json").write_text(json.dumps(found) + "\n")


def write_jobs(folder):
    """A stopped job is what a kill leaves: no results, and the first lines of its journals."""
    for name, overrides in JOBS.items():
        with tempfile.TemporaryDirectory(prefix="job") as start, contextlib.chdir(start):
            place = f"hydra.{'sweep' if '-m' in overrides.split() else 'run'}.dir=out"
            assert main([*overrides.split(), "seed=5", "report=false", place]) == 0
            shutil.copytree("out", folder / name, ignore=shutil.ignore_patterns(".hydra", "*.log"))
        for path in (folder / name).rglob("*.*"):  # the writer's own paths mean nothing elsewhere
            text = path.read_bytes().replace(start.encode(), b"/project")
            path.write_bytes(text.replace(str(conf.FOLDER).encode(), b"/hgqga/conf"))
        results = shutil.ignore_patterns("*.csv", "result.json", "summary.json")
        stopped = shutil.copytree(folder / name, folder / f"{name}_stopped", ignore=results)
        for journal in stopped.rglob("*.jsonl"):
            lines = journal.read_bytes().splitlines(keepends=True)
            journal.write_bytes(b"".join(lines[: max(1, len(lines) * 2 // 3)]))
        for job in stopped.rglob("job.json"):
            saved = {**json.loads(job.read_text()), "outcome": {"status": "unfinished"}}
            job.write_text(json.dumps(saved, indent=2) + "\n")


if __name__ == "__main__":
    write_journals(Path("journals").absolute())
    write_jobs(Path("jobs").absolute())
