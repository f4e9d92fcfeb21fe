"""A problem: a function, its variables, its direction, and its optimum if that is known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hgqga.problems.space import Space


@dataclass(frozen=True, eq=False)
class Problem:
    """What the command line, the studies and the reports work on."""

    name: str
    function: Callable[..., Any]
    space: Space
    maximize: bool = False
    vectorized: bool = False
    args: tuple[Any, ...] = ()
    optimum: float | None = None
    optimisers: tuple[tuple[float, ...], ...] = ()  # points that reach the optimum
    built_in: bool = False  # only our own functions are free to evaluate for a plot
    instance: int | None = None  # of a problem that has many
    noisy: bool = False  # whether the same point can give different values
    explain: Callable[[Any], dict[str, str]] | None = None  # what a point means, as named facts
    constraints: Any = None  # as the user gave them, in SciPy's forms
    limits: Mapping[str, Any] | None = None  # (low, high) for an output, with None for no end

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """A (low, high) pair for each variable."""
        return self.space.bounds
