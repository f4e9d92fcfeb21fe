"""The `release` part of `speed.py`: this checkout beside release 0.1.0, each in fresh processes."""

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

RELEASE = "c555651"
CHECKOUT = Path(__file__).resolve().parents[1]
ROUNDS = 2
BATCH = "problem=f1 runs=10000"
LEAN = "problem=f1 runs=100000 history=false"
LIBRARY = "minimize_many, 20,000 runs"
SWEEP = "-m problem=f1 runs=100 seed=1 algorithm.mu=" + ",".join(str(n / 20) for n in range(1, 11))
TARGETS = {BATCH: 3.5, LEAN: 20, "task=tune": 2, SWEEP: 2, LIBRARY: 1.5}
MOST_MB, MOST_MIB = 20, 1024  # of the lean batch's files, and of its memory
LIBRARY_CODE = """
import timeit, hgqga
f1 = hgqga.get_problem("f1")
def work():
    results = hgqga.minimize_many(f1.function, f1.bounds, 20_000, seed=1, vectorized=True)
    return [result.fun for result in results]
print(min(timeit.repeat(work, number=1, repeat=4)))
"""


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
    if work == LIBRARY:
        return Cost(float(python(tree, LIBRARY_CODE)))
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
        for work in [*TARGETS] * ROUNDS:  # in turns, so that a busy spell slows both
            for tree in [CHECKOUT] if work == LEAN else [release, CHECKOUT]:
                costs.setdefault((tree, work), []).append(cost(tree, work))
    best = {key: min(each).seconds for key, each in costs.items()}
    best[release, LEAN] = (
        10 * best[release, BATCH]
    )  # it has no history=false, and would take minutes
    rows = []
    for work, target in TARGETS.items():
        before, now = best[release, work], best[CHECKOUT, work]
        name = "a sweep of 10 jobs of 100 runs" if work == SWEEP else work
        rows.append(
            [
                name,
                f"{before:.3g}",
                f"{now:.3g}",
                f"{before / now:.1f}",
                target,
                before / now >= target,
            ]
        )
    _, files, memory = map(max, zip(*costs[CHECKOUT, LEAN], strict=True))
    sizes = [
        ["files, MB", f"{files:.1f}", MOST_MB, files < MOST_MB],
        ["peak memory, MiB", f"{memory:.0f}", MOST_MIB, memory < MOST_MIB],
    ]
    header = ["work", "its seconds", "ours", "times faster", "at least", "met"]
    return [
        Table(f"Beside {RELEASE}", header, rows),
        Table(LEAN, ["size", "measured", "under", "met"], sizes),
    ]
