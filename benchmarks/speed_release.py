"""The `release` part of `speed.py`: this checkout beside release 0.2.0, each in fresh processes."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from hgqga.tables import Table

RELEASE = "bcd3d13"
CHECKOUT = Path(__file__).resolve().parents[1]
ROUNDS = 4
BATCH = "problem=f1 runs=10000"
LEAN = "problem=f1 runs=100000 history=false"
MANY, ONE = "minimize_many, 20,000 runs", "one minimize"
SWEEP = "-m problem=f1 runs=100 seed=1 algorithm.mu=" + ",".join(str(n / 20) for n in range(1, 11))
FLOORS = {MANY: 0.7, ONE: 0.8, BATCH: 0.6, LEAN: 0.6, "task=tune": 0.6, SWEEP: 0.6}  # of its speed
TIMED = """
import timeit, hgqga
f1 = hgqga.get_problem("f1")
def many():
    results = hgqga.minimize_many(f1.function, f1.bounds, 20_000, seed=1, vectorized=True)
    return [result.fun for result in results]
def one():
    return hgqga.minimize(f1.function, f1.bounds, seed=1).fun
print(min(timeit.repeat({}, number=1, repeat={})))
"""
CODE = {MANY: TIMED.format("many", 4), ONE: TIMED.format("one", 100)}


class Cost(NamedTuple):
    seconds: float
    megabytes: float = 0  # of files
    mebibytes: float = 0  # of memory, at the peak


def unpack(folder):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        sys.exit(f"This part needs a clone that holds {RELEASE}: {archive.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")


def environment(tree):
    """Python imports hgqga from the tree, and keeps its bytecode as an installation does."""
    return {**os.environ, "PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}


def python(tree, code):
    return subprocess.check_output(
        [sys.executable, "-P", "-c", code], env=environment(tree), text=True
    )


def cost(tree, work):
    if work in CODE:
        return Cost(float(python(tree, CODE[work])))
    sweep = work.startswith("-m")
    arguments = [
        *work.split(),
        *(["hydra.sweep.dir=out"] if sweep else ["seed=1", "hydra.run.dir=out"]),
    ]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "hgqga", *arguments]
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment(tree),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        with process:
            errors = process.stderr.read()
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        assert status == 0, errors.decode()
        files = [path for path in Path(folder).rglob("*") if path.is_file()]
        assert sum(path.name == "report.html" for path in files) >= (10 if sweep else 1)
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Cost(seconds, sum(path.stat().st_size for path in files) / 1e6, peak)


def beside_release():
    with tempfile.TemporaryDirectory() as folder:
        release = Path(folder).resolve()
        unpack(release)
        costs = {}
        for tree in release, CHECKOUT:
            assert Path(python(tree, "import hgqga; print(hgqga.__file__)")).is_relative_to(tree)
            cost(tree, "problem=f1")  # fills the caches of bytecode and fonts
        for work in [*FLOORS] * ROUNDS:  # in turns, so that a busy spell slows both
            for tree in release, CHECKOUT:
                costs.setdefault((tree, work), []).append(cost(tree, work))
    rows = []
    for work, floor in FLOORS.items():
        before, now = (min(costs[tree, work]).seconds for tree in (release, CHECKOUT))
        name = "a sweep of 10 jobs of 100 runs" if work == SWEEP else work
        speed = before / now
        rows.append([name, f"{before:.3g}", f"{now:.3g}", f"{speed:.2f}", floor, speed >= floor])
    _, files, memory = map(max, zip(*costs[CHECKOUT, LEAN], strict=True))
    header = ["work", "its seconds", "ours", "our speed", "at least", "met"]
    note = f"{LEAN} writes {files:.1f} MB, and takes {memory:.0f} MiB of memory."
    return [Table(f"Beside {RELEASE}", header, rows, note)]
