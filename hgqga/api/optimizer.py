"""`Optimizer`, the ask-and-tell interface to the loop."""

from collections.abc import Iterable
from typing import Any, Self, Unpack

import numpy as np

from hgqga import checks
from hgqga.api.minimize import SearchOptions, build_call
from hgqga.arrays import Floats, Ints
from hgqga.engine.runner import Runner
from hgqga.evaluation.returns import read_many
from hgqga.problems.problem import no_function
from hgqga.problems.space import Space
from hgqga.problems.table import to_points
from hgqga.result import Result

_ROUNDING = 1e-6  # a told point may have been through single precision, or through a file


class Optimizer:
    """One run whose points you evaluate yourself: `ask` for points, then `tell` their values.

    >>> optimizer = Optimizer([(0, 1)], seed=1)
    >>> while not optimizer.done:
    ...     optimizer.tell([(x[0] - 0.3) ** 2 for x in optimizer.ask()])
    >>> optimizer.result().nfev
    72

    Without a journal it can be copied or pickled at any step. A pickle is good only within one
    release of hgqga; a journal is good in every later one.

    Args:
        bounds: the variables, as in `minimize`.
        maximize: search for the greatest value instead of the least.
        options: the keywords of `minimize` that decide where the search goes: `algorithm`,
            `backend`, `seed`, `maxfev`, `callback`, `journal`, `target`, `x0`, `integrality`,
            `log`, `constraints`, `limits`, `prior`, `cache` and `bank`.
    """

    def __init__(
        self, bounds: Any, *, maximize: bool = False, **options: Unpack[SearchOptions]
    ) -> None:
        checks.keywords("a keyword", options, SearchOptions.__annotations__)
        call, runner = build_call(no_function, bounds, options, None, maximize), Runner()
        runner.announce([call])
        self._loop, self._space = runner.open(call), call.problem.space
        self._has_asked = False

    @property
    def done(self) -> bool:
        """True once the run has ended.

        With `cache` or `constraints`, a run can end without another evaluation. So in those cases
        this property may sample the next generation, if `ask` has not yet done so.
        """
        self._loop.take_free_steps()
        return self._loop.has_ended

    def ask(self) -> Any:
        """Return the points to evaluate next. A point is returned again until it has been told.

        Returns:
            An array of shape (k, variables), or a list of k dicts if the variables have names.

        Raises:
            ValueError: if the run has ended.
        """
        if self.done:
            raise checks.BadValue("the run has ended, so there is nothing to ask: call result()")
        _, points = self._loop.ask()
        self._has_asked = True
        return list(map(self._space.params, points)) if self._space.by_name else points

    def tell(self, values: Iterable[Any] | float, x: Any = None) -> None:
        """Give the values of asked points. A journal holds them when this returns.

        Args:
            values: a number for each point, with NaN for a failed evaluation. For further outputs,
                give a dict for each point or one dict of arrays, with the value as "fun".
            x: the points that the values belong to, which may be any of the asked ones in any
                order. By default, all the asked points that still lack a value, in their order.
        """
        if not hasattr(values, "__len__") and isinstance(values, Iterable):
            values = list(values)
        if not self._has_asked and (x is None or self.done):
            raise checks.BadValue("tell() needs points to be about: call ask() first")
        indices, points = self._loop.ask()
        if x is not None:
            rows = _find_among_asked(x, points, self._space)
            indices, points = indices[rows], points[rows]
        if len(indices):
            self._loop.tell(indices, *read_many(values, self._space.for_message(points)))
            self._has_asked = self._has_asked and self._loop.lacks_values
            self._loop.step()

    def result(self) -> Result:
        """Return the result so far, which is final once the run is `done`."""
        self._loop.take_free_steps()
        return self._loop.results()[0]

    def close(self) -> None:
        """Release the journal before the run has ended. A `with` block does the same."""
        self._loop.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _find_among_asked(given: Any, asked: Floats, space: Space) -> Ints:
    """Return the row of `asked` for each point that the caller gave. No row is used twice."""
    variables = asked.shape[1]
    given = to_points("x", given, space)
    try:
        points = np.array(given, float)
    except (TypeError, ValueError):
        raise checks.BadType(f"x must be points, got {checks.quote(given)}") from None
    if points.ndim < 2 and (variables == 1 or points.size in (0, variables)):
        points = points.reshape(-1, variables)
    if points.shape[1:] != (variables,):
        raise checks.BadValue(f"x must have the shape (k, {variables}), got {points.shape}")
    is_unused, rows = np.ones(len(asked), bool), []
    for point in points:
        matches = is_unused & (asked == point).all(axis=1)
        if not matches.any():
            matches = is_unused & np.isclose(point, asked, rtol=_ROUNDING, atol=0).all(axis=1)
        candidates = asked[matches]
        if not len(candidates) or (candidates != candidates[0]).any():
            got = checks.quote(space.for_message(point))
            raise checks.BadValue(
                "each point of x must be one that ask() gave, to every digit, and that has not "
                f"been told; got {got}. None of these values has been kept"
            )
        rows.append(int(matches.argmax()))
        is_unused[rows[-1]] = False
    return np.array(rows, np.int64)
