"""The optimisers that `quality.py` compares. Each calls `fun` until `fun` stops it."""

import contextlib
import importlib
import io
import itertools
import math
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import speed_release
from scipy import optimize

import hgqga
from hgqga.arrays import Bits, Floats
from hgqga.ir import Batch

Function = Callable[[Floats], float]
Solver = Callable[[Function, Floats, int, int], object]  # fun, bounds (d, 2), budget, seed

RELEASE = "Adaptive of release 0.2"

_HGQGA_LEVELS, _HGQGA_CHROMOSOMES = 3, 3
_CMA_SIGMA = 0.2  # of the box's side, as is usual on BBOB
_OPTIONS = {"SLSQP": {"ftol": 1e-15, "maxiter": 10_000}}  # or it stops short of the last targets


class Finished(Exception):
    """The budget is spent, or the last target is reached."""


@cache
def release() -> ModuleType:
    """Release 0.2 from git, under another name so that it can be imported beside this one."""
    with tempfile.TemporaryDirectory() as folder:
        speed_release.unpack(folder)
        for path in Path(folder, "hgqga").rglob("*.py"):
            path.write_text(re.sub(r"\b(from|import) hgqga\b", r"\1 released", path.read_text()))
        sys.path.append(folder)
        Path(folder, "hgqga").rename(Path(folder, "released"))
        importlib.import_module("released.backends.numpy")
        return importlib.import_module("released")


def released(
    fun: Function, bounds: Floats, budget: int, seed: int, integrality: Any = None, **settings: Any
) -> Any:
    """That release's Adaptive."""
    old = release()
    options = {"algorithm": old.Adaptive(**settings), "backend": old.backends.numpy.NumpyBackend()}
    return old.minimize(fun, bounds, maxfev=budget, seed=seed, integrality=integrality, **options)


class RandomBits(hgqga.Backend):
    """Ignores the circuits, and tosses a coin for each qubit."""

    name = "random_bits"

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return np.random.default_rng(seed).random((batch.size, shots, batch.width)) < 0.5


def adaptive(
    fun: Function,
    bounds: Floats,
    budget: int,
    seed: int,
    backend: str | hgqga.Backend = "numpy",
    batch: int | None = None,
    generations: int | None = None,
) -> hgqga.Result:
    done = itertools.count(1)
    return hgqga.minimize(
        fun,
        bounds,
        algorithm=hgqga.Adaptive(batch=batch),
        backend=backend,
        maxfev=budget,
        seed=seed,
        callback=None if generations is None else lambda _: next(done) == generations,
    )


def published(fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    """The default settings, with as many iterations as the budget allows."""
    generations = math.ceil(budget / (_HGQGA_LEVELS * _HGQGA_CHROMOSOMES))
    algorithm = hgqga.HGQGA(levels=_HGQGA_LEVELS, iterations=generations - 1)
    hgqga.minimize(fun, bounds, algorithm=algorithm, seed=seed)


def random_search(fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    for x in np.random.default_rng(seed).uniform(*bounds.T, (budget, len(bounds))):
        fun(x)


def direct(fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    """It is deterministic, so it runs on with no tolerance instead of restarting."""
    optimize.direct(fun, optimize.Bounds(*bounds.T), maxfun=2 * budget, vol_tol=0, len_tol=0)


def restarted(method: str, fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    """One of SciPy's local methods."""
    rng, box = np.random.default_rng(seed), optimize.Bounds(*bounds.T)
    minimize: Callable[..., object] = optimize.minimize
    with warnings.catch_warnings(action="ignore"):
        while True:
            start = rng.uniform(*bounds.T)
            minimize(fun, start, method=method, bounds=box, options=_OPTIONS.get(method))


def dual_annealing(fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    rng = np.random.default_rng(seed)
    while True:
        optimize.dual_annealing(fun, optimize.Bounds(*bounds.T), rng=rng)


def lq_cma_es(fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    """In the unit cube, since it has one step size for all variables."""
    rng, (low, high) = np.random.default_rng(seed), bounds.T
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        import cma  # warns as it loads

        while True:
            options = {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9}
            if len(bounds) == 1:  # the limit that it derives from the bounds fails in 1-D
                options["maxstd"] = math.inf
            cma.fmin_lq_surr2(
                lambda u: fun(low + u * (high - low)), rng.random(len(bounds)), _CMA_SIGMA, options
            )


def cma_es(fun: Function, bounds: Floats, budget: int, seed: int, batch: int) -> None:
    """With a population of `batch`."""
    rng, (low, high) = np.random.default_rng(seed), bounds.T
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        import cma

        while True:
            options = {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9}
            options["popsize"] = batch
            strategy = cma.CMAEvolutionStrategy(rng.random(len(bounds)), _CMA_SIGMA, options)
            strategy.optimize(lambda u: fun(low + u * (high - low)))


def dlib_search(fun: Function, bounds: Floats, budget: int, seed: int, batch: int = 1) -> None:
    """`global_function_search`, asked for `batch` points before it hears of any. It maximises."""
    import dlib

    search = dlib.global_function_search(dlib.function_spec(*bounds.T.tolist()))
    search.set_seed(seed)
    while True:
        for request in [search.get_next_x() for _ in range(batch)]:
            request.set(-fun(np.array(request.x)))


# Each with the most variables in which it is run.
IN_SERIES: dict[str, tuple[Solver, float]] = {
    "random search": (random_search, math.inf),
    "HGQGA as published, 3 levels": (published, 8),
    "SciPy `direct`": (direct, math.inf),
    "SciPy COBYQA": (partial(restarted, "COBYQA"), 2),
    "SciPy SLSQP": (partial(restarted, "SLSQP"), math.inf),
    "SciPy `dual_annealing`": (dual_annealing, math.inf),
    "dlib": (dlib_search, 2),
    "lq-CMA-ES": (lq_cma_es, math.inf),
}
IN_GENERATIONS: dict[str, Callable[..., None]] = {"CMA-ES": cma_es, "dlib, in batches": dlib_search}
