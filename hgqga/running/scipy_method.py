"""The bridge to `scipy.optimize.minimize(method=...)`."""

import inspect
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from hgqga import checks
from hgqga.problems.constraints import Constraints
from hgqga.problems.space import Space
from hgqga.running.api import minimize
from hgqga.running.result import Result

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_FIELDS = ("x", "fun", "nfev", "nit", "success", "message", "seed", "fun_error", "maxcv")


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
    """A `method` for `scipy.optimize.minimize`, whose `options` are the keywords of `minimize`.

    >>> from scipy import optimize
    >>> found = optimize.minimize(
    ...     lambda x: x[0] ** 2, [0.5], bounds=[(-1, 1)], method=scipy_method, options={"seed": 1}
    ... )
    >>> found.fun <= 0.25
    True
    """
    if bounds is None:
        raise checks.BadValue("hgqga searches a box, so it needs bounds that are finite; got none")
    unused = [key for key in ("jac", "hess", "hessp", "tol") if options.pop(key, None) is not None]
    if unused:
        warnings.warn(f"hgqga does not use {', '.join(unused)}", RuntimeWarning, stacklevel=3)
    if hasattr(bounds, "lb"):  # SciPy lets scalar bounds stand for every variable
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, x0)[:2])
    space = Space.of(bounds, options.get("integrality"), log=options.get("log"))
    options["constraints"] = known = Constraints.of(constraints, space)
    options.setdefault("progress", options.pop("disp", False))
    start = _start(x0, space, known)
    result = minimize(fun, bounds, x0=start, args=args, callback=_adapted(callback), **options)
    found = _for_scipy(result)
    found.update(history=result.history, outputs=result.outputs)
    return found


def _start(x0: Any, space: Space, constraints: Constraints | None) -> Any:
    """The nearest point of the space, as L-BFGS-B takes it: `basinhopping` hops out of the box.

    None if it violates a constraint. That is no slip, since SciPy insists on some `x0`.
    """
    if np.shape(x0) != space.low.shape:
        return x0  # `minimize` says what is wrong with it
    point = space.point("x0", space.nearest(np.asarray(x0, float)))
    return None if constraints and constraints.violation(point[None])[0] else point


def _for_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    found = OptimizeResult()
    found.update({name: getattr(result, name) for name in _FIELDS}, status=int(not result.success))
    return found


def _adapted(callback: Callable[..., object] | None) -> Callable[[Result], object] | None:
    """SciPy passes the point, unless the callback's one parameter is `intermediate_result`."""
    if callback is None:
        return None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=_for_scipy(result))
    return lambda result: callback(result.x)
