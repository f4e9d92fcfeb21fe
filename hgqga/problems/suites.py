"""IOHexperimenter's suites PBO and BBOB, which `ioh` itself evaluates."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.problems.variables import MAX_VARIABLES

SIZES = {"pbo": 25, "bbob": 24}  # each suite's number of functions

_DIMENSIONS = {"pbo": (16, MAX_VARIABLES), "bbob": (2, 640)}  # by default, and at most


@dataclass(frozen=True)
class _Function:
    """One of `ioh`'s problems. It holds only its keys, since the problem cannot be pickled."""

    suite: str
    number: int
    instance: int
    dimensions: int

    def __call__(self, x: Floats) -> Floats:
        points = np.asarray(x).T.astype(int if self.suite == "pbo" else float)
        return np.asarray(_opened(self)(points.tolist()))


@functools.lru_cache(64)
def _opened(keys: _Function) -> Any:
    with checks.needing_extra("ioh", "the problem ioh"):
        import ioh
    kind = getattr(ioh.ProblemClass, keys.suite.upper())
    try:
        return ioh.get_problem(keys.number, keys.instance, keys.dimensions, kind)
    except ValueError as error:
        raise checks.BadValue(
            f"ioh has no function {keys.number} of {keys.suite} with "
            f"dimensions={keys.dimensions}: {error}"
        ) from None


def problem(
    dimensions: int | None, suite: str = "pbo", number: int = 1, instance: int = 1
) -> Problem:
    """A function of PBO, which is maximised over bit strings, or of BBOB."""
    suite = checks.choice("suite", suite, SIZES)
    (usual, most), is_pbo = _DIMENSIONS[suite], suite == "pbo"
    function = _Function(
        suite,
        checks.whole(f"the number of a function of {suite}", number, 1, SIZES[suite]),
        checks.whole("instance", instance, 1, 10**5),
        checks.whole(
            "dimensions", usual if dimensions is None else dimensions, 4 if is_pbo else 2, most
        ),
    )
    own = _opened(function)
    return Problem(
        f"{suite}{function.number} {own.meta_data.name}",
        function,
        Space.of(list(zip(own.bounds.lb, own.bounds.ub, strict=True)), integrality=is_pbo),
        maximize=is_pbo,
        vectorized=True,
        optimum=_optimum(function, own.optimum.y),
        built_in=True,
        instance=function.instance,
    )


def _optimum(function: _Function, stated: float) -> float | None:
    """The best value as `ioh` states it, but for the cases in which brute force refutes that."""
    refuted = {
        ("pbo", 22): function.instance > 1,
        ("pbo", 23): function.dimensions < 16,  # so small a board holds fewer queens
        ("pbo", 24): function.dimensions % 5 > 0,  # the traps have five bits each
    }
    is_wrong = refuted.get((function.suite, function.number))
    return None if is_wrong or not math.isfinite(stated) else stated
