"""A problem: an objective function with its variables, direction, constraints and limits."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

from hgqga import checks
from hgqga.arrays import Floats, Outputs
from hgqga.fitness import fitness_of, violation_of
from hgqga.problems.constraints import NO_LIMITS, Constraints, Limits
from hgqga.problems.space import Space


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to optimise, and everything that decides which of its points is the best.

    Attributes:
        name: the name in tables and reports.
        function: the objective, which is called as `function(x, *args)`.
        space: the variables, with their names, bounds and kinds.
        maximize: True if larger values are better.
        vectorized: True if the function takes many points in one call.
        args: further arguments of the function.
        optimum: the best value that any point reaches, if it is known.
        optimisers: the known points that reach the optimum.
        built_in: True for hgqga's own functions, which cost nothing to evaluate for a plot.
        instance: the number of the instance, for a problem that has many.
        noisy: True if the same point can give different values.
        explain: a function that describes a point as named facts, such as a knapsack's weight.
        constraints: conditions on the variables, or None. They may be given in SciPy's forms.
        limits: (low, high) for some of the objective's outputs. They may be given as a dict.
    """

    name: str
    function: Callable[..., Any]
    space: Space
    maximize: bool = False
    vectorized: bool = False
    args: tuple[Any, ...] = ()
    optimum: float | None = None
    optimisers: tuple[tuple[float, ...], ...] = ()
    built_in: bool = False
    instance: int | None = None
    noisy: bool = False
    explain: Callable[[Any], dict[str, str]] | None = None
    constraints: Constraints | None = None
    limits: Limits = NO_LIMITS

    def __post_init__(self) -> None:
        object.__setattr__(self, "maximize", checks.flag("maximize", self.maximize))
        object.__setattr__(self, "limits", Limits.of(self.limits))
        object.__setattr__(self, "constraints", Constraints.of(self.constraints, self.space))

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """A (low, high) pair for each variable."""
        return self.space.bounds

    @cached_property
    def sign(self) -> float:
        """1 when minimising and −1 when maximising, so that a lower `sign * value` is better."""
        return -1.0 if self.maximize else 1.0

    @cached_property
    def is_constrained(self) -> bool:
        """True if the problem has constraints on its variables or limits on its outputs."""
        return self.constraints is not None or bool(self.limits.ends)

    def violations(self, fun: Floats, outputs: Outputs) -> Floats:
        """Return how far each evaluation's outputs lie past their limits, shaped like `fun`.

        The violation is 0 within the limits, and infinite where a limited output is missing.
        """
        return violation_of(self.limits.excess(outputs, fun.shape))

    def fitness(self, fun: Floats, outputs: Outputs) -> Floats:
        """Return a number for each evaluation that is lower for a better one.

        Feasible evaluations come first, in the order of their values.
        """
        if not self.is_constrained:
            return self.sign * fun
        return fitness_of(self.sign * fun, self.violations(fun, outputs))

    def without_constraints(self) -> "Problem":
        """Return a copy with no constraints on the variables and no limits on the outputs."""
        return dataclasses.replace(self, constraints=None, limits=NO_LIMITS)

    def without_code(self) -> "Problem":
        """Return a copy that holds none of the user's functions, so that it can be pickled."""
        constraints = self.constraints
        if constraints is not None:
            constraints = Constraints.from_summary(constraints.summary, self.space)
        return dataclasses.replace(
            self, function=no_function, args=(), explain=None, constraints=constraints
        )


def no_function(*_: Any) -> NoReturn:
    """Stand in for the objective of a problem that hgqga does not evaluate itself.

    An `Optimizer` leaves evaluation to its caller, and stored results have their values already.
    """
    raise AssertionError("this problem has no objective to call")
