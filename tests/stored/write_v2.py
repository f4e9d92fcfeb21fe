"""Writes the files that release 0.2.0 (bcd3d13) stores, for later releases to open.

Run it with that release first on the path, from an empty folder such as `tests/stored/v2`:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python ../write_v2.py

Each case is stored finished, and stopped by Ctrl-C at one of its evaluations.
"""

import contextlib
import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

import hgqga
from hgqga.cli import conf, main

BOX = [(-2, 2), (-1, 3)]
PRIOR = [[0.5, 0.5], [-1, 2], [1, 0]], [0.9, float("nan"), 1.1]
NOISY = {"name": "numpy", "depolarizing": 0.01, "readout": 0.02}
CALLS = {  # name: runs, the evaluation at which to stop, each maxfev in turn, options
    "bank": (2, 41, [None], {"bank": True}),
    "bank_adaptive": (1, 13, [30], {"algorithm": "adaptive", "bank": True}),
    "bank_ibm_fake": (1, 5, [9], {"backend": "ibm_fake", "bank": True}),
    "prior": (2, 17, [20], {"algorithm": "adaptive", "prior": PRIOR}),
    "noisy": (2, 35, [30], {"algorithm": hgqga.Adaptive(noisy=True)}),
    "noisy_backend": (1, 11, [None], {"algorithm": "hqga", "backend": NOISY}),
    "log": (1, 14, [24], {"algorithm": hgqga.Adaptive(batch=4), "bounds": [(0.1, 9)], "log": True}),
    "grown": (2, 31, [10, 20], {"algorithm": "adaptive"}),
    "grown_hgqga": (2, 31, [10, 20], {"x0": [1, 1]}),
    "grown_random": (1, 15, [10, 20], {"algorithm": "random"}),
    "packed": (260, 900, [6], {"vectorized": True}),
}
OWN = "problem.function=model.py:loss problem.bounds=[-2,2]"
ADAPTIVE_GRID = "task=tune algorithm=adaptive task.grid.batch=[1,2,4]"
JOBS = {  # name: the evaluation at which to stop, overrides
    "bank": (20, "problem=own.yaml bank=true runs=2 maxfev=30"),
    "prior": (6, f"{OWN} algorithm=adaptive prior=old.csv maxfev=12"),
    "noisy": (15, f"{OWN} algorithm=adaptive algorithm.noisy=true maxfev=24 backend.readout=0.02"),
    "tune_prior": (9, f"{OWN} {ADAPTIVE_GRID} prior=old.csv maxfev=6 runs=1"),
    "compare": (60, f"{OWN} task=compare task.tuning_runs=0 maxfev=9 runs=2"),
    "robustness_bank": (
        30,
        "task=robustness task.problems=[own.yaml,f1] backend=numpy backend.readout=0.1 bank=true"
        " maxfev=9 runs=2",
    ),
    "validate": (
        40,
        f"{OWN} task=validate backend=ibm_fake runs=2 task.shots=50 algorithm.levels=1"
        " algorithm.iterations=1",
    ),
    "sweep": (14, "-m problem=own.yaml algorithm=hqga,adaptive,random maxfev=9"),
}
FILES = {
    "model.py": """\
import math, os
def loss(x):
    with open("calls", "a") as calls:
        print(x.tolist(), file=calls)
    if str(open("calls").read().count("\\n")) == os.environ.get("STOP_AT"):
        raise KeyboardInterrupt
    return (x[0] - 0.3) ** 2 + 0.7 * math.sin(5 * x[0])
""",
    "own.yaml": "function: model.py:loss\nvariables: {rate: [-2, 2]}\n",
    "old.csv": "x,fun\n0.9,-0.32\n-1.5,2.58\n",
}


def ripples(x):
    return np.sum((x - 0.3) ** 2 + 0.7 * np.sin(5 * x), axis=0)


def call(name, function, journal, maxfev):
    runs, _, _, options = CALLS[name]
    options = {"bounds": BOX, "seed": 5, "maxfev": maxfev, "journal": journal, **options}
    return hgqga.minimize_many(function, runs=runs, **options)


def stopping(at):
    def function(x):
        nonlocal at
        at -= 1 if x.ndim == 1 else x.shape[1]
        if at <= 0:
            raise KeyboardInterrupt
        return ripples(x)

    return function


def found(results):
    return [[result.fun, result.fun_error, result.history.fun.tolist()] for result in results[:4]]


def write_journals(folder):
    expected = {}
    for name, (_, stop, budgets, _) in CALLS.items():
        for stem, function in (name, ripples), (f"{name}_stopped", stopping(stop)):
            with contextlib.suppress(KeyboardInterrupt):
                for maxfev in budgets:
                    call(name, function, folder / f"{stem}.jsonl", maxfev)
            expected[stem] = found(hgqga.load(folder / f"{stem}.jsonl"))
    (folder / "found.json").write_text(json.dumps(expected) + "\n")


def write_job(folder, overrides, stop):
    """Beside the job's own files, `calls` lists the points that it has evaluated."""
    with tempfile.TemporaryDirectory(prefix="job") as start, contextlib.chdir(start):
        for name, text in FILES.items():
            Path(name).write_text(text)
        os.environ["STOP_AT"] = str(stop)
        place = f"hydra.{'sweep' if '-m' in overrides else 'run'}.dir=out"
        assert main([*overrides, "seed=5", "report=false", place]) == (130 if stop else 0)
        shutil.copytree("out", folder, ignore=shutil.ignore_patterns(".hydra", "*.log"))
        paid = Path("calls").read_text().splitlines(keepends=True)
        (folder / "calls").write_text("".join(paid[:-1] if stop else paid))
    for path in folder.rglob("*.*"):  # the writer's own paths mean nothing elsewhere
        text = path.read_bytes().replace(start.encode(), b"/project")
        path.write_bytes(text.replace(str(conf.FOLDER).encode(), b"/hgqga/conf"))


if __name__ == "__main__":
    write_journals(Path("journals").absolute())
    for name, (stop, overrides) in JOBS.items():
        write_job(Path("jobs", name).absolute(), overrides.split(), None)
        write_job(Path("jobs", f"{name}_stopped").absolute(), overrides.split(), stop)
