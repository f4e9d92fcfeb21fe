"""`minimize`, `maximize`, `minimize_many`, and the method for `scipy.optimize.minimize`."""

import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.algorithms.registry import as_algorithm
from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.call import SETTING_KEYWORDS, Call, Settings
from hgqga.engine.runner import Runner
from hgqga.evaluation import EvaluationOptions
from hgqga.problems.constraints import Constraints
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.result import Result, Results

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_FIELDS = ("x", "fun", "nfev", "nit", "success", "message", "seed", "fun_error", "maxcv")


class SearchOptions(TypedDict, total=False):
    """The keywords of `minimize` that decide which points are tried. `Optimizer` takes them."""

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
    """All the keywords of `minimize`, as types: those of the search and of the evaluations."""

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

    Returns:
        The best point and its value, with the run's history and generations.
    """
    return _optimize(fun, bounds, options, runs=None, maximize=False)[0]


def maximize(fun: Callable[..., Any], bounds: Any, **options: Unpack[Options]) -> Result:
    """Find the greatest value of `fun(x, *args)` within `bounds`.

    Args:
        fun: the objective, as in `minimize`.
        bounds: the variables, as in `minimize`.
        options: the keywords of `minimize`. A run stops at `target` when a value is that high.

    Returns:
        The best point and its value. All values have the sign that `fun` gave them.
    """
    return _optimize(fun, bounds, options, runs=None, maximize=True)[0]


def minimize_many(
    fun: Callable[..., Any], bounds: Any, runs: int, **options: Unpack[Options]
) -> Sequence[Result]:
    """Make `runs` independent runs of `minimize` in lockstep, one batch of circuits a generation.

    Args:
        fun: the objective, as in `minimize`.
        bounds: the variables, as in `minimize`.
        runs: the number of runs.
        options: the keywords of `minimize`. `maxfev`, `target` and `cache` apply to each run, and
            `callback` gets the sequence of all results.

    Returns:
        A sequence with the result of each run.
    """
    return _optimize(fun, bounds, options, runs=checks.whole("runs", runs, 1), maximize=False)


def _optimize(
    fun: Callable[..., Any], bounds: Any, options: Options, runs: int | None, maximize: bool
) -> Results:
    checks.keywords("a keyword", options, Options.__annotations__)
    if not callable(fun):
        raise checks.BadType(f"fun must be callable, got {checks.quote(fun)}")
    call = build_call(fun, bounds, options, runs, maximize)
    with build_runner(options) as runner:
        runner.announce([call])
        return runner.run_one(call)


def build_runner(options: Mapping[str, Any]) -> Runner:
    """Make the `Runner` that evaluates points as `workers`, `timeout` and the like ask."""
    progress = checks.flag("progress", options.get("progress", False))
    return Runner(progress=progress, **pick(options, EvaluationOptions.__annotations__))


def build_call(
    fun: Callable[..., Any],
    bounds: Any,
    options: Mapping[str, Any],
    runs: int | None,
    maximize: bool,
) -> Call:
    """Check the arguments of `minimize`, and bundle them as a `Call` for a `Runner`.

    With `runs` None there is one run, and the callback gets its result instead of a sequence.
    """
    space = Space.of(bounds, options.get("integrality"), log=options.get("log"))
    algorithm = as_algorithm(options.get("algorithm", "hgqga"))
    args = options.get("args", ())
    problem = Problem(
        "",
        fun,
        space,
        maximize,
        vectorized=checks.flag("vectorized", options.get("vectorized", False)),
        args=args if isinstance(args, tuple) else (args,),
        **pick(options, ("constraints", "limits")),
    )
    settings = Settings(problem, algorithm, runs or 1, **pick(options, SETTING_KEYWORDS))
    journal, callback = options.get("journal"), options.get("callback")
    if not (callback is None or callable(callback)):
        raise checks.BadType(f"callback must be callable, got {checks.quote(callback)}")
    return Call(
        settings,
        as_backend(options.get("backend", "numpy")),
        None if journal is None else checks.path("journal", journal),
        callback if callback is None or runs else lambda results: callback(results[0]),
    )


def pick(options: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Return the items of `options` that have one of these keys."""
    return {key: options[key] for key in keys if key in options}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    **options: Any,
) -> "OptimizeResult":
    """Run hgqga from SciPy: pass this function as the `method` of `scipy.optimize.minimize`.

    >>> from scipy import optimize
    >>> found = optimize.minimize(
    ...     lambda x: x[0] ** 2, [0.5], bounds=[(-1, 1)], method=scipy_method, options={"seed": 1}
    ... )
    >>> found.fun <= 0.25
    True

    Args:
        fun: the objective.
        x0: the first point to evaluate. It is moved into the bounds if it lies outside them.
        args: further arguments of `fun`.
        bounds: finite bounds for every variable. They are required.
        constraints: in SciPy's forms.
        callback: is called after each generation with the best point, or with the result so far if
            its one parameter is named `intermediate_result`.
        options: the other keywords of `minimize`. SciPy's `disp` stands for `progress`.

    Returns:
        SciPy's `OptimizeResult`, which also has `seed`, `fun_error`, `history` and `outputs`.
    """
    if bounds is None:
        raise checks.BadValue("hgqga searches a box, so it needs bounds that are finite; got none")
    unused = [key for key in ("jac", "hess", "hessp", "tol") if options.pop(key, None) is not None]
    if unused:
        warnings.warn(f"hgqga does not use {', '.join(unused)}", RuntimeWarning, stacklevel=3)
    if hasattr(bounds, "lb"):  # SciPy lets scalar bounds stand for every variable
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2])
    space = Space.of(bounds, options.get("integrality"), log=options.get("log"))
    options["constraints"] = constraints = Constraints.of(constraints, space)
    options.setdefault("progress", options.pop("disp", False))
    x0, on_result = _nearest_start(x0, space, constraints), _adapt_callback(callback)
    result = minimize(fun, bounds, x0=x0, args=args, callback=on_result, **options)
    found = _to_scipy(result)
    found.update(history=result.history, outputs=result.outputs)
    return found


def _nearest_start(x0: Any, space: Space, constraints: Constraints | None) -> Any:
    """Return the valid point nearest to `x0`, or None if that violates a constraint.

    SciPy's own methods also move `x0` into the bounds, and `basinhopping` expects that. There is no
    warning, since SciPy makes its users give an `x0` even if they know no feasible point.
    """
    if np.shape(x0) != space.low.shape:
        return x0  # `minimize` says what is wrong with it
    point = space.check_point("x0", space.nearest(np.asarray(x0, float)))
    return None if constraints and constraints.violation(point[None])[0] else point


def _to_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    found = OptimizeResult()
    found.update({name: getattr(result, name) for name in _SCIPY_FIELDS})
    found.update(status=int(not result.success))
    return found


def _adapt_callback(callback: Callable[..., object] | None) -> Callable[[Result], object] | None:
    """Wrap a callback that follows SciPy's conventions as a callback for `minimize`."""
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=_to_scipy(result))
    return lambda result: callback(result.x)
