"""`minimize`, `maximize`, `minimize_many` and `Optimizer`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.arrays import Floats
from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.running.call import Call
from hgqga.running.evaluation import EvaluationOptions
from hgqga.running.evaluation.returns import many_values
from hgqga.running.loop import Loop
from hgqga.running.matching import matched
from hgqga.running.result import Result, Results
from hgqga.running.runner import Runner
from hgqga.running.sampling import Supply
from hgqga.running.settings import CHOSEN, Settings, as_algorithm


class SearchOptions(TypedDict, total=False):
    """The keywords that decide where a search goes. `minimize` describes them."""

    algorithm: str | Algorithm
    backend: str | Backend
    seed: int | None
    maxfev: int | None
    callback: Callable[[Any], object] | None
    journal: str | os.PathLike[str] | None
    target: float | None
    x0: ArrayLike | None
    integrality: ArrayLike | None
    log: ArrayLike | None
    prior: Any
    cache: bool
    bank: bool


class Options(SearchOptions, EvaluationOptions, total=False):
    """Those, and the keywords that say how the function is called."""

    args: Any
    vectorized: bool
    progress: bool


def minimize(fun: Callable[..., Any], bounds: Any, **options: Unpack[Options]) -> Result:
    """Find the least value of `fun(x, *args)` within `bounds`.

    >>> result = minimize(lambda x: (x[0] - 0.3) ** 2, [(0, 1)], seed=1)
    >>> result.nfev, result.history.x.shape
    (72, (72, 1))

    Args:
        fun: takes a point of shape (d,) and returns a number.
        bounds: a (low, high) pair for each variable, or `scipy.optimize.Bounds`.
        algorithm: "hgqga" (the default), "hqga", "adaptive", or an instance.
        backend: a name ("numpy" by default), or `get_backend(name, **options)`.
        seed: fresh by default. The result records the one used.
        maxfev: the most evaluations; never exceeded, even in mid-generation.
        args: passed on to `fun`.
        vectorized: `fun` takes shape (d, S) and returns (S,), as in SciPy.
        callback: gets the result so far after each generation. Returning True or raising
            StopIteration ends the run.
        journal: a file that keeps every job and value. An existing one is resumed, also with a
            larger `maxfev`.
        target: stop after the generation in which a value is this good.
        x0: a point that is evaluated first, so the result is never worse.
        integrality: which variables are whole numbers, as in SciPy.
        log: which variables are searched by their logarithm, shaped like `integrality`.
        prior: evaluations already made, as `(x, fun)`, a result's `history` or a table's path.
        bank: measure the circuits' pieces in advance, in as few jobs as possible.
        timeout: seconds after which one evaluation is ended. `fun` then runs in another process.
        on_error: "raise", or "skip": an exception, a time-out or a killed worker fails one point.
        cache: never evaluate one point twice. `nfev` and `history` count real calls only.
        workers: a number of processes, -1 for every core, or a map-like callable.
        progress: show a progress bar.
    """
    return _optimize(fun, bounds, options, runs=None, maximize=False)[0]


def maximize(fun: Callable[..., Any], bounds: Any, **options: Unpack[Options]) -> Result:
    """Find the greatest value. As `minimize`, with `target` and all values in `fun`'s own sign."""
    return _optimize(fun, bounds, options, runs=None, maximize=True)[0]


def minimize_many(
    fun: Callable[..., Any], bounds: Any, runs: int, **options: Unpack[Options]
) -> Sequence[Result]:
    """Make `runs` independent runs of `minimize` in lockstep, one batch of circuits a generation.

    `maxfev`, `target` and `cache` hold for each run. `callback` gets the sequence of results.
    """
    return _optimize(fun, bounds, options, runs=checks.whole("runs", runs, 1), maximize=False)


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
        settings = _settings(bounds, options, 1, maximize)
        callback = _callback(options, single=True)
        backend = as_backend(options.get("backend", "numpy"))
        self._loop = Loop(settings, backend, Supply(), journal=_journal(options), callback=callback)
        self._asked = False

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._loop.done

    def ask(self) -> Floats:
        """The points to evaluate next, with shape (k, d). Each is there until it is told."""
        if self.done:
            raise checks.BadValue("the run has ended, so there is nothing to ask: call result()")
        _, points = self._loop.ask()
        self._asked = True
        return points

    def tell(self, values: Iterable[Any] | float, x: ArrayLike | None = None) -> None:
        """Give values, of which NaN marks a failed one. A journal has them when this returns.

        They belong to the points `x`, which may be any of the asked ones in any order. Without
        `x`, they belong to all the asked points that still lack a value, in their order.
        """
        if not hasattr(values, "__len__") and isinstance(values, Iterable):
            values = list(values)
        if not self._asked and (x is None or self.done):
            raise checks.BadValue("tell() needs points to be about: call ask() first")
        places, points = self._loop.ask()
        if x is not None:
            chosen = matched(x, points)
            places, points = places[chosen], points[chosen]
        if len(places):
            self._loop.tell(places, many_values(values, points))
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


def _optimize(
    fun: Callable[..., Any], bounds: Any, options: Options, runs: int | None, maximize: bool
) -> Results:
    checks.keywords("a keyword", options, Options.__annotations__)
    args = options.get("args", ())
    args = args if isinstance(args, tuple) else (args,)
    settings = _settings(bounds, options, runs or 1, maximize)
    callback = _callback(options, single=runs is None)
    progress = checks.flag("progress", options.get("progress", False))
    backend = as_backend(options.get("backend", "numpy"))
    problem = Problem("", fun, settings.space, maximize, options.get("vectorized", False), args)
    with Runner(progress=progress, **_picked(options, EvaluationOptions.__annotations__)) as runner:
        return runner.one(Call(problem, settings, backend, _journal(options), callback))


def _picked(options: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: options[key] for key in keys if key in options}


def _journal(options: SearchOptions) -> Path | None:
    path = options.get("journal")
    return None if path is None else checks.path("journal", path)


def _settings(bounds: Any, options: SearchOptions, runs: int, maximize: bool) -> Settings:
    return Settings(
        Space.of(bounds, options.get("integrality"), log=options.get("log")),
        as_algorithm(options.get("algorithm", "hgqga")),
        runs=runs,
        maximize=maximize,
        **_picked(options, CHOSEN),
    )


def _callback(options: SearchOptions, single: bool) -> Callable[[Results], object] | None:
    callback = options.get("callback")
    if callback is None:
        return None
    if not callable(callback):
        raise checks.BadType(f"callback must be callable, got {checks.shown(callback)}")
    return (lambda results: callback(results[0])) if single else callback
