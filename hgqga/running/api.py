"""`minimize`, `maximize` and `minimize_many`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.algorithms.registry import as_algorithm
from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.running.call import CHOSEN, Call, Settings
from hgqga.running.evaluation import EvaluationOptions
from hgqga.running.result import Result, Results
from hgqga.running.runner import Runner


class SearchOptions(TypedDict, total=False):
    """The keywords that decide where a search goes. `minimize` describes them."""

    algorithm: str | Algorithm
    backend: str | Backend
    seed: int | None
    maxfev: int | None
    callback: Callable[[Any], object] | None
    journal: str | os.PathLike[str] | None
    target: float | None
    x0: ArrayLike | Mapping[str, Any] | None
    integrality: ArrayLike | None
    log: ArrayLike | None
    constraints: Any
    limits: Mapping[str, tuple[float | None, float | None]] | None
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
        fun: takes a point of shape (d,), or a dict if the variables have names. It returns a
            number, or a mapping with the value as "fun" and further outputs under other names.
        bounds: a (low, high) pair for each variable, `scipy.optimize.Bounds`, or a mapping from
            each name to a pair, to `{"low", "high", "log", "integer", "step"}` or to
            `{"choices": [...]}`. The answer by name is `result.params`.
        constraints: in SciPy's forms, and cheap. `fun` is never called where one is violated, and
            such a point costs no budget. Equalities on real variables need "adaptive".
        limits: (low, high) for some of the outputs, with None for no end. The answer is the best
            point within them, or else the least violating one.
        algorithm: "hgqga" (the default), "hqga", "adaptive", or an instance.
        backend: a name ("numpy" by default), or `get_backend(name, **options)`.
        seed: fresh by default. The result records the one used.
        maxfev: the most evaluations; never exceeded, even in mid-generation.
        max_time: seconds after which no evaluation starts. With `journal`, a later call goes on.
        args: passed on to `fun`.
        vectorized: `fun` takes shape (d, S) and returns (S,), as in SciPy. Dicts hold such arrays.
        callback: gets the result so far after each generation. Returning True or raising
            StopIteration ends the run.
        journal: a file that keeps every job and value. An existing one is resumed, also with a
            larger `maxfev`.
        target: stop after the generation in which a feasible value is this good.
        x0: a point that is evaluated first, so the result is never worse.
        integrality: which variables are whole numbers, as in SciPy.
        log: which variables are searched by their logarithm, shaped like `integrality`.
        prior: evaluations already made, as `(x, fun)`, a result's `history`, or a table: a
            DataFrame, a list of dicts, a dict of columns or the path of a CSV file.
        bank: measure the circuits' pieces in advance, in as few jobs as possible.
        timeout: seconds after which one evaluation is ended. `fun` then runs in another process.
        on_error: "raise", or "skip": an exception, a time-out or a killed worker fails one point.
        cache: never evaluate one point twice. `nfev` and `history` count real calls only.
        workers: a number of processes, -1 for every usable core, or a map-like callable.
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


def _optimize(
    fun: Callable[..., Any], bounds: Any, options: Options, runs: int | None, maximize: bool
) -> Results:
    checks.keywords("a keyword", options, Options.__annotations__)
    if not callable(fun):
        raise checks.BadType(f"fun must be callable, got {checks.shown(fun)}")
    call = as_call(fun, bounds, options, runs, maximize)
    with as_runner(options) as runner:
        runner.announce([call])
        return runner.watched(call, None)


def as_runner(options: Mapping[str, Any]) -> Runner:
    """The runner that these keywords describe."""
    progress = checks.flag("progress", options.get("progress", False))
    return Runner(progress=progress, **picked(options, EvaluationOptions.__annotations__))


def as_call(
    fun: Callable[..., Any],
    bounds: Any,
    options: Mapping[str, Any],
    runs: int | None,
    maximize: bool,
) -> Call:
    """The call that these keywords describe. With `runs` None, its callback gets one result."""
    space = Space.of(bounds, options.get("integrality"), log=options.get("log"))
    algorithm = as_algorithm(options.get("algorithm", "hgqga"))
    conditions = picked(options, ("constraints", "limits"))
    chosen = picked(options, CHOSEN) | conditions
    settings = Settings(space, algorithm, runs or 1, maximize=maximize, **chosen)
    args, vectorized = options.get("args", ()), options.get("vectorized", False)
    args = args if isinstance(args, tuple) else (args,)
    vectorized = checks.flag("vectorized", vectorized)
    problem = Problem("", fun, space, maximize, vectorized, args, **conditions)
    journal, callback = options.get("journal"), options.get("callback")
    if not (callback is None or callable(callback)):
        raise checks.BadType(f"callback must be callable, got {checks.shown(callback)}")
    return Call(
        problem,
        settings,
        as_backend(options.get("backend", "numpy")),
        None if journal is None else checks.path("journal", journal),
        callback if callback is None or runs else lambda results: callback(results[0]),
    )


def picked(options: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Those of the keys that were given, with their values."""
    return {key: options[key] for key in keys if key in options}
