"""The conformance suite that every algorithm must pass.

In your tests, subclass it and say how to make the algorithm. pytest collects the rest:

    class TestMine(hgqga.testing.AlgorithmConformance):
        def make_algorithm(self):
            return Mine()

It asks whether the algorithm keeps the rules, and not whether it is any good.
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

_BOX, _BITS = [(-2.0, 3.0), (10.0, 10.5)], [(0.0, 1.0)] * 24


def _ripples(x: Floats) -> float:
    """A function on the box, or on the bits."""
    centre = [0.3, 10.2] if len(x) == len(_BOX) else np.sin(np.arange(len(x)) ** 2) + 0.5
    return float(np.sum((x - centre) ** 2 + 0.7 * np.sin(5 * x)))


class AlgorithmConformance(ABC):
    """Bounds, budget, seeds, runs in lockstep, NaN and resuming."""

    maxfev = 72  # of most runs here; raise it if your algorithm changes its ways later
    widest = 1e12  # the largest bound to try; ours take the largest float
    random = True  # False if the algorithm takes the same course under every seed
    only_bits = False  # True if it takes only bit strings, which every test then uses

    @abstractmethod
    def make_algorithm(self) -> Algorithm:
        """The algorithm under test."""

    def test_bounds(self) -> None:
        """No point lies outside, though slopes lead to each end of narrow and wide bounds."""
        boxes = [(0.1, 0.7)], [(-self.widest, self.widest), (-7, -6.999), (4, 4), (5, 9)]
        for bounds in (_BITS[:1], [*_BITS, (1, 1)]) if self.only_bits else boxes:
            low, high = np.transpose(bounds)
            for sign in 1, -1:
                slope = sign / np.maximum(high / 2 - low / 2, 1e-3) / 4
                for result in self._runs(slope.dot, bounds, 2):
                    x = result.history.x
                    outside = x[~((low <= x) & (x <= high)).all(axis=1)]
                    _require(not len(outside), f"{checks.quote(outside)} lie outside {bounds}")

    def test_integer_bounds(self) -> None:
        """An integer variable takes whole numbers within its bounds, beside a real one."""
        bounds = _BITS[:3] if self.only_bits else [(-3, 40), (0, 1), (0.25, 0.5)]
        low, high = np.transpose(bounds)
        for result in self._runs(np.sum, bounds, 2, integrality=[True, True, self.only_bits]):
            x = result.history.x
            _require(bool((x[:, :2] % 1 == 0).all()), "an integer variable took a fraction")
            _require(bool(((low <= x) & (x <= high)).all()), f"a point lies outside {bounds}")

    def test_budget(self) -> None:
        """A run evaluates something, and never more than `maxfev`, with `x0` or without."""
        for maxfev in 1, 2, 7, 20:
            for x0 in None, [1.0] * len(_BITS) if self.only_bits else [1.0, 10.25]:
                function = _Counted()
                (result,) = self._runs(function, self._box, 1, maxfev=maxfev, x0=x0)
                found = f"{len(function.points)} evaluations, and nfev = {result.nfev}"
                holds = 1 <= len(function.points) == result.nfev <= maxfev
                _require(holds, f"maxfev={maxfev} gave {found}")

    def test_budget_is_not_the_only_end(self) -> None:
        """A run ends without `maxfev`, and when `cache` has made every point free."""
        _require(
            self._runs(_ripples, self._box, 1, maxfev=None)[0].nfev > 0, "it evaluated nothing"
        )
        few, count = (_BITS[:2], 4) if self.only_bits else ([(0, 2)], 3)
        (result,) = self._runs(np.sum, few, 1, integrality=True, cache=True, maxfev=10)
        _require(1 <= result.nfev <= count, f"{count} points took {result.nfev} evaluations")

    def test_seeds(self) -> None:
        """A seed decides the run: nothing comes from a global generator or an earlier run."""
        algorithm = self.make_algorithm()
        first, other, again = (
            self._runs(_ripples, self._box, 2, algorithm=algorithm, seed=seed) for seed in (1, 2, 1)
        )
        _require(_alike(first, again), "the same seed gave other runs")
        _require(not (self.random and _alike(first, other)), "another seed gave the same runs")

    def test_lockstep(self) -> None:
        """Run i is the same however many runs there are, even if some of them stop early."""
        many = self._runs(_ripples, self._box, 6)
        repeated = any(_alike([many[0]], [other]) for other in many[1:])
        _require(not (self.random and repeated), "two runs of one call took the same course")
        target = float(np.median([result.history.fun.min() for result in many]))
        stopping = self._runs(_ripples, self._box, 6, target=target)
        for runs, options, expected in (
            (1, {}, many),
            (3, {}, many),
            (3, {"target": target}, stopping),
        ):
            _require(
                _alike(self._runs(_ripples, self._box, runs, **options), expected[:runs]),
                f"the first {runs} of 6 runs differ from {runs} run(s) on their own. Give each "
                "random draw the runs as its first axis, and let no run read another's rows",
            )

    def test_nan(self) -> None:
        """Failed points, few or all, neither stop a run nor lead to a point that is no point."""
        low, high = np.transpose(self._box)
        for failure in math.nan, math.inf:
            for fails in (lambda n: n % 3 == 1), (lambda n: n <= 30), (lambda n: True):
                function = _Counted(fails, failure)
                (result,) = self._runs(function, self._box, 1)
                x, values = np.array(function.points), result.history.fun
                _require(bool(((low <= x) & (x <= high)).all()), f"{failure} led out of bounds")
                if np.isfinite(values).any():
                    _require(math.isfinite(result.fun), f"the answer is {result.fun}")

    def test_resuming(self) -> None:
        """A stopped call goes on from its journal to the same end, and repeats no evaluation."""
        whole = self._runs(_ripples, self._box, 2)
        total = sum(result.nfev for result in whole)
        for stop in 1, total // 2, total - 1:
            with tempfile.TemporaryDirectory() as folder:
                journal, rest = Path(folder) / "journal.jsonl", _Counted()
                with contextlib.suppress(_Stop):
                    self._runs(_Counted(most=stop), self._box, 2, journal=journal)
                resumed = self._runs(rest, self._box, 2, journal=journal)
            _require(
                _alike(resumed, whole), f"stopped after {stop} evaluations, it ended otherwise"
            )
            _require(len(rest.points) == total - stop, "resuming repeated an evaluation")

    @property
    def _box(self) -> list[tuple[float, float]]:
        return _BITS if self.only_bits else _BOX

    def _runs(
        self, function: Callable[[Floats], Any], bounds: Any, runs: int, **options: Any
    ) -> Sequence[Result]:
        options = {"algorithm": self.make_algorithm(), "seed": 1, "maxfev": self.maxfev, **options}
        options.setdefault("integrality", self.only_bits)
        try:
            return minimize_many(function, bounds, runs, **options)
        except checks.InputError as error:  # the loop's own checks name the broken rule
            raise AssertionError(str(error)) from error


class _Stop(Exception):
    """The objective ends the call."""


class _Counted:
    """Ripples that keep their points, give `failure` where `fails(n)`, and stop after `most`."""

    def __init__(
        self,
        fails: Callable[[int], bool] = lambda _: False,
        failure: float = math.nan,
        most: float = math.inf,
    ) -> None:
        self._fails, self._failure, self._most = fails, failure, most
        self.points: list[Floats] = []

    def __call__(self, x: Floats) -> float:
        if len(self.points) >= self._most:
            raise _Stop
        self.points.append(x.copy())
        return self._failure if self._fails(len(self.points)) else _ripples(x)


def _alike(first: Sequence[Result], second: Sequence[Result]) -> bool:
    pairs = zip(first, second, strict=True)
    return all(np.array_equal(a.history.x, b.history.x) for a, b in pairs)


def _require(condition: bool, message: str) -> None:
    if not condition:  # not `assert`, which python -O would remove
        raise AssertionError(message)
