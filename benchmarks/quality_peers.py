"""The optimisers that `quality.py` compares. Each calls `fun` until `fun` stops it."""

import contextlib
import io
import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

import hgqga
from hgqga.arrays import Bits, Floats
from hgqga.ir import Batch

Function = Callable[[Floats], float]
Solver = Callable[[Function, Floats, int, int], object]  # fun, bounds (d, 2), budget, seed

_HGQGA_LEVELS, _HGQGA_CHROMOSOMES = 3, 3
_CMA_SIGMA = 0.2  # of the box's side, as is usual on BBOB


class RandomBits(hgqga.Backend):
    """Ignores the circuits, and tosses a coin for each qubit."""

    name = "random_bits"

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return np.random.default_rng(seed).random((batch.size, shots, batch.width)) < 0.5


def adaptive(
    fun: Function, bounds: Floats, budget: int, seed: int, backend: str | hgqga.Backend = "numpy"
) -> hgqga.Result:
    return hgqga.minimize(
        fun, bounds, algorithm="adaptive", backend=backend, maxfev=budget, seed=seed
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


def cobyqa(fun: Function, bounds: Floats, budget: int, seed: int) -> None:
    rng, box = np.random.default_rng(seed), optimize.Bounds(*bounds.T)
    while True:
        optimize.minimize(fun, rng.uniform(*bounds.T), method="COBYQA", bounds=box)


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


PEERS: dict[str, Solver] = {
    "random search": random_search,
    "HGQGA as published, 3 levels": published,
    "SciPy `direct`": direct,
    "SciPy COBYQA": cobyqa,
    "SciPy `dual_annealing`": dual_annealing,
    "lq-CMA-ES": lq_cma_es,
}
