"""Finds the points that `tell` is given among those that were asked for."""

from typing import Any

import numpy as np

from hgqga import checks
from hgqga.arrays import Floats, Ints

_ROUNDING = 1e-6  # a point may have been through single precision, or a file


def matched(given: Any, asked: Floats) -> Ints:
    """A place in `asked` for each given point. Of equal points, each place is taken once."""
    variables = asked.shape[1]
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
            raise checks.BadValue(
                "each point of x must be one that ask() gave, to every digit, and that has not "
                f"been told; got {checks.shown(point)}. None of these values has been kept"
            )
        places.append(int(fits.argmax()))
        waiting[places[-1]] = False
    return np.array(places, np.int64)
