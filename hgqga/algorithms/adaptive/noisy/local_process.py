"""The surrogate under noise: a Gaussian process on the evaluations around a centre."""

import math
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive
from hgqga.algorithms.adaptive.gaussian_process import (
    LEAST,
    MISFIT,
    MOST,
    NOISE,
    USUAL,
    GaussianProcess,
    Observations,
    Shape,
    Smoother,
)
from hgqga.arrays import Floats, Ints, Mask
from hgqga.fitness import violation_of

# A model rests on some rows for each of a quadratic's terms, and on one more for each row that
# lies within so many deviations of the noise: it zooms in only as far as the noise lets it see.
_ROWS_PER_TERM, _SPARE_ROWS = 2.5, 8
_LOW = 15.0
_MOST_ROWS = 3000
MOST_PLACES = 250  # beyond which close rows are pooled

_MOST_FAILED = 1000

# The mean of the answer's few repeats must keep the limits too.
_MARGIN = 0.4  # deviations of an output's noise
_CAUTION = 1.5  # standard errors of its surrogate

_TYPICAL = 0.7  # the quantile of the distances, and of the rises, that becomes their unit
_MOST_RISE = 1e6
_LEAST_UNIT = 1e-13
_SETTLED = 2.0  # a Newton step that gains less log density than this is the last


class Hyperparameters(NamedTuple):
    """What one fit hands on to the next."""

    logs: Floats
    shape: Shape
    noise: float  # in heights

    @classmethod
    def fresh(cls, archive: Archive) -> "Hyperparameters":
        return cls(USUAL, Shape.round(archive.cube.size), archive.noise() or 0.0)


class LocalProcess:
    """Rests on the rows nearest to row `centre`, and on the rows `also`.

    It speaks of *rises*: heights above the centre's, in units of `scale`. Its coordinates z are
    offsets from the centre, in a shape that makes the function about equally steep all round.
    If it is `cautious`, doubt counts against a place's keeping the limits. A search would stall so.
    """

    def __init__(
        self,
        archive: Archive,
        centre: int,
        former: Hyperparameters,
        *,
        steps: int,
        cautious: bool,
        also: Ints | None = None,
        most_places: int = MOST_PLACES,
    ) -> None:
        self.archive, self.origin = archive, archive.places[centre]
        rows, z = _neighbours(archive, centre, former, also, most_places)
        _, first, group = np.unique(archive.keys[rows], return_index=True, return_inverse=True)
        self.rows, z, counts = rows[first], z[first], np.bincount(group).astype(float)
        self.own = int(np.flatnonzero(archive.keys[self.rows] == archive.keys[centre])[0])
        heights = archive.heights[rows]
        means = np.asarray(np.bincount(group, heights / counts[group]), float)
        self.base, distances = float(means[self.own]), np.sqrt(np.square(z).sum(axis=1))
        # The length in the cube of a step of 1 in z, if the shape were round.
        self.unit = max(_typical(distances) or 1.0, _LEAST_UNIT)
        measured = archive.noise()
        self.scale = max(_typical(np.abs(means - self.base)), measured or 0.0, math.ulp(self.base))
        scatter = np.square(self._rises(heights - means[group])).sum()
        noise = None if measured is None else self._log_variance(measured)
        rises = self._rises(means - self.base)
        z = z / self.unit
        if len(z) > most_places:
            kept, z, rises, counts = _pooled(z, rises, counts, self.own, most_places)
            self.rows, self.own = self.rows[kept], 0
        sample = Observations(z, rises, counts, float(scatter), len(rows) - len(first), noise)
        logs = former.logs.copy()
        if former.noise or measured is not None:
            logs[NOISE] = self._log_variance(former.noise)
        self.process = GaussianProcess(sample, logs, former.shape)
        for _ in range(steps):
            before, self.process = self.process, self.process.improved()
            if before.surprise - self.process.surprise < _SETTLED:
                break
        shape = self.process.shape
        self.to_z, self.from_z = shape.matrix / self.unit, shape.inverse * self.unit
        self.noise = math.sqrt(self.process.sizes[NOISE])  # in rises
        self._limits, self._caution = None, _CAUTION * cautious
        if archive.excess.size:
            rows = rows[:: math.ceil(len(rows) / most_places)]
            self._limits = Smoother(
                self.z, archive.places[rows], archive.pressed(archive.excess[rows])
            )

    @property
    def hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(self.process.logs, self.process.shape, self.noise * self.scale)

    def z(self, places: Floats) -> Floats:
        return np.asarray((places - self.origin) @ self.to_z.T)

    def height(self, rise: float) -> float:
        return self.base + self.scale * float(rise)

    def error_variance(self, rises: Floats) -> Floats:
        """Of one more evaluation where the model expects those rises."""
        sizes = self.process.sizes
        return np.asarray(sizes[NOISE] + sizes[MISFIT] * np.square(np.maximum(rises, 0)))

    def lowest(self, allowed: Mask) -> int:
        """Which of the `allowed` among its `rows` is expected to be best, or else the centre."""
        sample = self.process.sample
        # The fit may pass far below a point that it takes for a misfit.
        fitted = np.maximum(self.process.fitted(), sample.rises - 3 * self.noise)
        among = np.append(self.own, np.flatnonzero(allowed))
        violations = violation_of(self.excess(self.archive.places[self.rows[among]]))
        return int(among[np.lexsort((fitted[among], violations))[0]])

    def excess(self, places: Floats) -> Floats:
        """The expected excess over each limit, with a margin, in units of its usual size."""
        if self._limits is None:
            return np.empty((len(places), 0))
        margin = _MARGIN * self._limits.noise + self._caution * self._limits.error(places)
        return (self._limits.mean(places) + margin) / self.archive.usual_excess

    def works(self, places: Floats) -> Mask:
        """Whether each place is nearer to a usable evaluation than to a failed one."""
        failed = self.archive.places[np.isinf(self.archive.heights)][-_MOST_FAILED:]
        if not len(failed):
            return np.ones(len(places), bool)
        z, good = self.z(places), self.z(self.archive.places[self.rows])
        to_good, to_bad = _apart(z, good), _apart(z, self.z(failed))
        return np.asarray(to_good.min(axis=1) <= to_bad.min(axis=1) + 1e-12)

    def _rises(self, differences: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip(differences / self.scale, -_MOST_RISE, _MOST_RISE)

    def _log_variance(self, deviation: float) -> float:
        ratio = deviation / self.scale
        return min(max(2 * math.log(ratio), LEAST), MOST) if ratio else LEAST


def _typical(sizes: Floats) -> float:
    """A size that few exceed, of those that are not 0."""
    sizes = np.sort(sizes[sizes > 0])
    return float(sizes[int(_TYPICAL * len(sizes))]) if len(sizes) else 0.0


def _apart(a: Floats, b: Floats) -> Floats:
    """The squared distances between rows, less the squared lengths of those of `a`."""
    return np.asarray(np.square(b).sum(axis=1) - 2 * a @ b.T)


def _neighbours(
    archive: Archive, centre: int, former: Hyperparameters, also: Ints | None, most_places: int
) -> tuple[Ints, Floats]:
    """The rows to rest on, and their offsets from the centre in the former shape."""
    variables = archive.cube.variables
    z = (archive.places - archive.places[centre]) @ former.shape.matrix.T
    terms = (variables + 1) * (variables + 2) / 2
    count = min(int(_ROWS_PER_TERM * terms) + _SPARE_ROWS, most_places * 3 // 4)
    low = int(np.count_nonzero((archive.heights - archive.heights[centre]) / _LOW <= former.noise))
    # Only low rows are worth pooling for: a pool of far ones would blur the model.
    count = max(min(count + low, most_places - 2 * variables - _SPARE_ROWS), count, low)
    squares = np.einsum("ij,ij->i", z, z)
    squares[np.isinf(archive.heights)] = np.inf
    last = min(count, len(archive.usable)) - 1
    near = squares <= np.partition(squares, last)[last]
    if last >= _MOST_ROWS:  # an even share of them will do
        near[np.delete(np.flatnonzero(near), slice(None, None, last // _MOST_ROWS + 1))] = False
    near[centre] = True
    if also is not None:
        near[also] = True
    rows = np.flatnonzero(near)
    return rows, z[rows]


def _pooled(
    z: Floats, rises: Floats, counts: Floats, own: int, most: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """Keep the centre, then again and again the place that is farthest from those kept.

    Every other place joins the nearest. Returns which were kept, and their pools' means and counts.
    """
    kept, pool = np.full(most, own), np.zeros(len(z), int)
    squares, gaps = np.square(z).sum(axis=1), np.square(z - z[own]).sum(axis=1)
    for index in range(1, most):
        gaps[kept[index - 1]] = -np.inf
        kept[index] = far = gaps.argmax()
        apart = squares + squares[far] - 2 * (z @ z[far])
        pool[apart < gaps] = index
        np.minimum(gaps, apart, out=gaps)
    pool[kept] = np.arange(most)
    totals = np.asarray(np.bincount(pool, counts), float)
    means = np.zeros((most, z.shape[1] + 1))
    np.add.at(means, pool, np.column_stack([z, rises]) * (counts / totals[pool])[:, None])
    return kept, means[:, :-1], means[:, -1], totals
