"""`Optimizer`: the loop, driven by a caller who evaluates the points."""

from collections.abc import Iterable
from typing import Any, NoReturn, Self, Unpack

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints
from hgqga.problems.rows import coordinates
from hgqga.problems.space import Space
from hgqga.running.api import SearchOptions, as_call
from hgqga.running.evaluation.returns import many_readings
from hgqga.running.result import Result
from hgqga.running.runner import Runner

_ROUNDING = 1e-6  # a point may have been through single precision, or a file


class Optimizer:
    """One run whose points the caller evaluates. The keywords are those of `minimize`.

    >>> optimizer = Optimizer([(0, 1)], seed=1)
    >>> while not optimizer.done:
    ...     optimizer.tell([(x[0] - 0.3) ** 2 for x in optimizer.ask()])
    >>> optimizer.result().nfev
    72
    """

    def __init__(
        self, bounds: Any, *, maximize: bool = False, **options: Unpack[SearchOptions]
    ) -> None:
        checks.keywords("a keyword", options, SearchOptions.__annotations__)
        call, runner = as_call(_left_to_the_caller, bounds, options, None, maximize), Runner()
        runner.announce([call])
        self._loop, self._space, self._asked = runner.open(call), call.settings.space, False

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._loop.done

    def ask(self) -> Any:
        """The points to evaluate next: an array (k, d), or k dicts if the variables have names.

        Each is there until it is told.
        """
        if self.done:
            raise checks.BadValue("the run has ended, so there is nothing to ask: call result()")
        _, points = self._loop.ask()
        self._asked = True
        return list(map(self._space.params, points)) if self._space.by_name else points

    def tell(self, values: Iterable[Any] | float, x: Any = None) -> None:
        """Give values, of which NaN marks a failed one. A journal has them when this returns.

        They belong to the points `x`, which may be any of the asked ones in any order. Without
        `x`, they belong to all the asked points that still lack a value, in their order. For
        further outputs, give a dict for each point or one dict of arrays, with the value as "fun".
        """
        if not hasattr(values, "__len__") and isinstance(values, Iterable):
            values = list(values)
        if not self._asked and (x is None or self.done):
            raise checks.BadValue("tell() needs points to be about: call ask() first")
        places, points = self._loop.ask()
        if x is not None:
            chosen = _matched(x, points, self._space)
            places, points = places[chosen], points[chosen]
        if len(places):
            self._loop.tell(places, *many_readings(values, self._space.readable(points)))
            self._asked = self._asked and self._loop.waiting
            self._loop.advance()

    def result(self) -> Result:
        """The result so far."""
        _ = self.done  # replays the journal
        return self._loop.results()[0]

    def close(self) -> None:
        """Let go of the journal before the run's end. A `with` block does the same."""
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _left_to_the_caller(x: Floats) -> NoReturn:
    raise AssertionError("an Optimizer never calls an objective")


def _matched(given: Any, asked: Floats, space: Space) -> Ints:
    """A place in `asked` for each given point. Of equal points, each place is taken once."""
    variables = asked.shape[1]
    given = coordinates("x", given, space)
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        raise checks.BadType(f"x must be points, got {checks.shown(given)}") from None
    if points.ndim < 2 and (variables == 1 or points.size in (0, variables)):
        points = points.reshape(-1, variables)
    if points.shape[1:] != (variables,):
        raise checks.BadValue(f"x must have the shape (k, {variables}), got {points.shape}")
    waiting, places = np.ones(len(asked), bool), []
    for point in points:
        fits = waiting & (asked == point).all(axis=1)
        if not fits.any():
            fits = waiting & np.isclose(point, asked, rtol=_ROUNDING, atol=0).all(axis=1)
        candidates = asked[fits]
        if not len(candidates) or (candidates != candidates[0]).any():
            got = checks.shown(space.readable(point))
            raise checks.BadValue(
                "each point of x must be one that ask() gave, to every digit, and that has not "
                f"been told; got {got}. None of these values has been kept"
            )
        places.append(int(fits.argmax()))
        waiting[places[-1]] = False
    return np.array(places, np.int64)
