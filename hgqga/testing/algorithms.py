"""The conformance suite that every algorithm must pass.

In your tests, subclass it and say how to make the algorithm. pytest collects the rest:

    class TestMine(hgqga.testing.AlgorithmConformance):
        def make_algorithm(self):
            return Mine()

The suite checks that the algorithm keeps the rules, and not that it optimises well.
"""

import contextlib
import math
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.api.minimize import minimize_many
from hgqga.arrays import Floats
from hgqga.result import Result

_BOX = [(-2.0, 3.0), (10.0, 10.5)]
_BITS = [(0.0, 1.0)] * 24


def _ripples(x: Floats) -> float:
    """Evaluate the tests' objective, a bowl with ripples, on two real variables or on bits."""
    centre = [0.3, 10.2] if len(x) == len(_BOX) else np.sin(np.arange(len(x)) ** 2) + 0.5
    return float(np.sum((x - centre) ** 2 + 0.7 * np.sin(5 * x)))


class AlgorithmConformance(ABC):
    """A test suite that checks an algorithm's use of bounds, budgets, seeds, NaN and journals.

    Subclass it under a name that starts with `Test`, and define `make_algorithm`.

    Attributes:
        maxfev: the budget of most runs. Raise it if the algorithm behaves differently later on.
        widest: the largest bound to try. The built-in algorithms take the largest float.
        random: set it to False if the algorithm proposes the same points under every seed.
        only_bits: set it to True if the algorithm takes only bit strings, as every test then does.
    """

    maxfev = 72
    widest = 1e12
    random = True
    only_bits = False

    @abstractmethod
    def make_algorithm(self) -> Algorithm:
        """Return a new instance of the algorithm under test."""

    def test_bounds(self) -> None:
        """Check that every point stays within the bounds, even when the objective slopes out."""
        boxes = [(0.1, 0.7)], [(-self.widest, self.widest), (-7, -6.999), (4, 4), (5, 9)]
        for bounds in (_BITS[:1], [*_BITS, (1, 1)]) if self.only_bits else boxes:
            low, high = np.transpose(bounds)
            for sign in 1, -1:
                slope = sign / np.maximum(high / 2 - low / 2, 1e-3) / 4
                for result in self._minimize(slope.dot, bounds, 2):
                    x = result.history.x
                    outside = x[~((low <= x) & (x <= high)).all(axis=1)]
                    _require(not len(outside), f"{checks.quote(outside)} lie outside {bounds}")

    def test_integer_bounds(self) -> None:
        """Check that integer variables take whole numbers within bounds, in a mixed problem."""
        bounds = _BITS[:3] if self.only_bits else [(-3, 40), (0, 1), (0.25, 0.5)]
        low, high = np.transpose(bounds)
        for result in self._minimize(np.sum, bounds, 2, integrality=[True, True, self.only_bits]):
            x = result.history.x
            _require(bool((x[:, :2] % 1 == 0).all()), "an integer variable took a fraction")
            _require(bool(((low <= x) & (x <= high)).all()), f"a point lies outside {bounds}")

    def test_budget(self) -> None:
        """Check that a run makes from 1 to `maxfev` evaluations, with `x0` and without."""
        for maxfev in 1, 2, 7, 20:
            for x0 in None, [1.0] * len(_BITS) if self.only_bits else [1.0, 10.25]:
                function = _RecordingObjective()
                (result,) = self._minimize(function, self._bounds, 1, maxfev=maxfev, x0=x0)
                calls = len(function.points)
                _require(
                    1 <= calls == result.nfev <= maxfev,
                    f"maxfev={maxfev} gave {calls} evaluations, and nfev = {result.nfev}",
                )

    def test_budget_is_not_the_only_end(self) -> None:
        """Check that a run ends by itself in two cases: with no `maxfev`, and with no new point."""
        (result,) = self._minimize(_ripples, self._bounds, 1, maxfev=None)
        _require(result.nfev > 0, "it evaluated nothing")
        bounds, count = (_BITS[:2], 4) if self.only_bits else ([(0, 2)], 3)
        (result,) = self._minimize(np.sum, bounds, 1, integrality=True, cache=True, maxfev=10)
        _require(1 <= result.nfev <= count, f"{count} points took {result.nfev} evaluations")

    def test_seeds(self) -> None:
        """Check that the seed alone decides a run, and no global generator or earlier run does."""
        algorithm = self.make_algorithm()
        first, other, again = (
            self._minimize(_ripples, self._bounds, 2, algorithm=algorithm, seed=seed)
            for seed in (1, 2, 1)
        )
        _require(_same_points(first, again), "the same seed gave other runs")
        _require(
            not (self.random and _same_points(first, other)), "another seed gave the same runs"
        )

    def test_lockstep(self) -> None:
        """Check that run i is the same however many runs there are, even if some stop early."""
        many = self._minimize(_ripples, self._bounds, 6)
        repeated = any(_same_points([many[0]], [other]) for other in many[1:])
        _require(not (self.random and repeated), "two runs of one call took the same course")
        target = float(np.median([result.history.fun.min() for result in many]))
        stopping = self._minimize(_ripples, self._bounds, 6, target=target)
        for runs, options, expected in (
            (1, {}, many),
            (3, {}, many),
            (3, {"target": target}, stopping),
        ):
            _require(
                _same_points(
                    self._minimize(_ripples, self._bounds, runs, **options), expected[:runs]
                ),
                f"the first {runs} of 6 runs differ from {runs} run(s) on their own. Give each "
                "random draw the runs as its first axis, and let no run read another's rows",
            )

    def test_nan(self) -> None:
        """Check that NaN or infinite values, few or all, cause no error and no invalid point."""
        low, high = np.transpose(self._bounds)
        for failure in math.nan, math.inf:
            for fails in (lambda n: n % 3 == 1), (lambda n: n <= 30), (lambda n: True):
                function = _RecordingObjective(fails, failure)
                (result,) = self._minimize(function, self._bounds, 1)
                x, values = np.array(function.points), result.history.fun
                _require(bool(((low <= x) & (x <= high)).all()), f"{failure} led out of bounds")
                if np.isfinite(values).any():
                    _require(math.isfinite(result.fun), f"the answer is {result.fun}")

    def test_resuming(self) -> None:
        """Check that a stopped call resumes to the same end, and repeats no evaluation."""
        uninterrupted = self._minimize(_ripples, self._bounds, 2)
        total = sum(result.nfev for result in uninterrupted)
        for stop in 1, total // 2, total - 1:
            with tempfile.TemporaryDirectory() as folder:
                journal, after_stop = Path(folder) / "journal.jsonl", _RecordingObjective()
                with contextlib.suppress(_Stop):
                    self._minimize(
                        _RecordingObjective(stop_after=stop), self._bounds, 2, journal=journal
                    )
                resumed = self._minimize(after_stop, self._bounds, 2, journal=journal)
            _require(
                _same_points(resumed, uninterrupted),
                f"stopped after {stop} evaluations, it ended otherwise",
            )
            _require(len(after_stop.points) == total - stop, "resuming repeated an evaluation")

    @property
    def _bounds(self) -> list[tuple[float, float]]:
        return _BITS if self.only_bits else _BOX

    def _minimize(
        self, function: Callable[[Floats], Any], bounds: Any, runs: int, **options: Any
    ) -> Sequence[Result]:
        """Run the algorithm through `minimize_many`, and turn an input error into a failure."""
        options = {"algorithm": self.make_algorithm(), "seed": 1, "maxfev": self.maxfev, **options}
        options.setdefault("integrality", self.only_bits)
        try:
            return minimize_many(function, bounds, runs, **options)
        except checks.InputError as error:  # the loop's own checks name the broken rule
            raise AssertionError(str(error)) from error


class _Stop(Exception):
    """The exception by which a test's objective interrupts a call."""


class _RecordingObjective:
    """An objective that records its points, and can fail or interrupt the call.

    The n-th evaluation, counted from 1, returns `failure` if `fails(n)` is True. After `stop_after`
    evaluations, the next one raises `_Stop`.
    """

    def __init__(
        self,
        fails: Callable[[int], bool] = lambda _: False,
        failure: float = math.nan,
        stop_after: float = math.inf,
    ) -> None:
        self._fails, self._failure, self._stop_after = fails, failure, stop_after
        self.points: list[Floats] = []

    def __call__(self, x: Floats) -> float:
        if len(self.points) >= self._stop_after:
            raise _Stop
        self.points.append(x.copy())
        return self._failure if self._fails(len(self.points)) else _ripples(x)


def _same_points(first: Sequence[Result], second: Sequence[Result]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(np.array_equal(a.history.x, b.history.x) for a, b in pairs)


def _require(condition: bool, message: str) -> None:
    if not condition:  # not `assert`, which python -O would remove
        raise AssertionError(message)
