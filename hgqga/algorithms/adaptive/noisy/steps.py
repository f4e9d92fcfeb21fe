"""Where to evaluate next: where the model is least, and where it would learn most about that."""

import math

import numpy as np

from hgqga.algorithms.adaptive.noisy.model import Model
from hgqga.arrays import Floats, Mask

# Candidates lie all around the model's least point, and on the floor of its valley.
_AROUND, _AROUND_REACH = 60, (0.05, 1.0)  # how many, and how near and far in shares of the reach
_FLOOR, _FLOOR_REACH = 50, (0.3, 1.5)
_SETTLINGS = 2
_MOST_CHOICES = 128  # in one plan, beyond which the choices are repeated
_NEWTON_STEPS = 4
_DAMPINGS = np.append(0.0, np.logspace(-2, 1.5, 8))
_CAUTION = 0.3  # deviations that count against a step
_TINY = 1e-30


class Outlook:
    """What the model expects of candidates within `reach` of `centre`, the first of them."""

    def __init__(
        self, model: Model, centre: Floats, reach: float, rng: np.random.Generator, wanted: int
    ) -> None:
        lattice, self._model = model.record.lattice, model
        start = lattice.place(centre)
        path = _downhill(model, start, reach)
        around = _around(
            model, path[-1], reach, _AROUND_REACH, rng, _AROUND + 2 * min(wanted, _MOST_CHOICES)
        )
        floor = _around(model, path[-1], reach, _FLOOR_REACH, rng, _FLOOR)
        around = np.vstack([around, _settled(model, path[-1], floor, rng)])
        points = np.vstack([centre, lattice.point(np.vstack([path, around]))])
        feasible = model.feasible(lattice.place(points))
        feasible[0] = True
        self.points = points[feasible]
        self.rises, self._covariance = model.process.joint(model.z(lattice.place(self.points)))
        self.errors = np.sqrt(np.maximum(self._covariance.diagonal(), 0))
        self._doubts = self._doubts_from(0)

    def best(self, caution: float = _CAUTION) -> int:
        """The candidate to step to. A gain over the centre counts for less if in doubt."""
        return int((self.rises + caution * self._doubts).argmin())

    def promise(self) -> float:
        """How far below the centre some candidate may well lie."""
        return float((self.rises[0] - self.rises + self._doubts).max())

    def choose(self, count: int) -> Floats:
        """The best candidate, then those that tell most about whether any other is better.

        Their expected improvement grows with the variance of their difference from the best one,
        at a known rate. Each choice takes away as much of that as it can. So under noise the
        choices lie well up the slopes, where a value says more about the least than one beside it.
        """
        chosen = [best := self.best()]
        doubts = self._doubts_from(best)
        odds = -np.square(np.minimum(np.abs(self.rises - self.rises[best]) / doubts, 30)) / 2
        # The best candidate's twins differ from it by rounding alone.
        rates = np.where(doubts > 1e-7, np.exp(odds) / doubts, 0.0)
        noise = self._model.error_variance(self.rises - self.rises[best]) + 1e-14
        covariance = self._covariance.copy()
        while len(chosen) < min(count, _MOST_CHOICES):
            errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
            bound = errors * errors[chosen[-1]]  # which only rounding can pass
            column = np.clip(covariance[chosen[-1]], -bound, bound)
            variance = bound[chosen[-1]] + noise[chosen[-1]]
            covariance -= np.outer(column, column / variance)
            worth = rates @ np.square(covariance - covariance[best])
            worth /= np.maximum(covariance.diagonal(), 0) + noise
            if not worth.any():  # nothing is in doubt, so anything new will do
                worth = self.errors.copy()
            # A repeat may be worth a little more, but only a new point can show the model wrong.
            worth[chosen[len(chosen) // len(worth) * len(worth) :]] = -1
            chosen.append(int(worth.argmax()))
        return np.asarray(self.points[np.resize(chosen, count)])

    def _doubts_from(self, index: int) -> Floats:
        """The deviation of each candidate's difference from that one."""
        covariance = self._covariance
        variances = covariance.diagonal() + covariance[index, index] - 2 * covariance[index]
        return np.asarray(np.sqrt(np.maximum(variances, _TINY)))


def _around(
    model: Model,
    place: Floats,
    reach: float,
    shares: tuple[float, float],
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Random places at all distances within reach, and some a step away in an integer variable."""
    lattice, z = model.record.lattice, rng.standard_normal((count, len(place)))
    near, far = shares
    lengths = reach * far * (near / far) ** rng.random(count) ** 1.5
    z *= (lengths / np.linalg.norm(z, axis=1))[:, None]
    places = place + z @ model.from_z.T
    if len(whole := np.flatnonzero(lattice.whole)):
        moved = rng.choice(whole, min(4 * len(whole), count // 3))
        rows = np.arange(len(moved))
        places[rows[::2]] = place
        places[rows, moved] = place[moved] + rng.choice([-1, 1], len(moved)) * lattice.step[moved]
    return np.clip(places, 0.0, 1.0)


def _settled(model: Model, least: Floats, places: Floats, rng: np.random.Generator) -> Floats:
    """The places, slid down the steep sides of the valley around `least` but not along it.

    Those on its floor are the rivals of `least`, and few random places fall there.
    """
    curvatures, axes = np.linalg.eigh(model.process.hessian(model.z(least)))
    curvatures = np.abs(curvatures) + _TINY
    low, high = np.log(curvatures.min()), np.log(curvatures.max())
    damped = curvatures + np.exp(rng.uniform(max(low, high - 5), high, (len(places), 1)))
    for _ in range(_SETTLINGS):
        slopes = model.process.gradients(model.z(places)) @ model.to_z
        slopes[(places <= 0) & (slopes > 0) | (places >= 1) & (slopes < 0)] = 0
        z = -(slopes @ model.from_z @ axes / damped)
        limit = np.linalg.norm((places - least) @ model.to_z.T, axis=1, keepdims=True)
        z *= np.minimum(1, limit / (np.linalg.norm(z, axis=1, keepdims=True) + _TINY))
        places = np.clip(places + z @ (model.from_z @ axes).T, 0.0, 1.0)
    return places


def _downhill(model: Model, start: Floats, reach: float) -> Floats:
    """Places on the way to a least point of the model's mean, which is the last of them."""
    lattice = model.record.lattice
    path, movable = [start], np.ones(len(start), bool)
    for _ in range(_NEWTON_STEPS):
        path.append(_newton(model, path[-1], start, reach, movable))
        if np.linalg.norm(model.to_z @ (path[-1] - path[-2])) < 0.01 * reach:
            break
    if lattice.whole.any():
        rounded = lattice.place(lattice.point(path[-1]))
        path.append(_newton(model, rounded, rounded, reach, ~lattice.whole))
    shorter = start + np.array([[0.15], [0.4], [0.7]]) * (path[-1] - start)
    return np.vstack([shorter, *path[1:]])


def _newton(model: Model, place: Floats, start: Floats, reach: float, movable: Mask) -> Floats:
    """The best of some damped Newton steps, within the cube and within `reach` of `start`."""
    here = model.z(place)
    gradient, hessian = model.process.gradients(here[None])[0], model.process.hessian(here)
    low, high = place <= 0, place >= 1
    slopes = gradient @ model.to_z
    free = movable & ~(low & (slopes > 0) | high & (slopes < 0))
    while True:
        if not free.any() or not gradient.any():
            return place
        basis = np.eye(len(place)) if free.all() else np.linalg.qr(model.to_z[:, free])[0]
        curvatures, axes = np.linalg.eigh(basis.T @ hessian @ basis)
        along = gradient @ basis @ axes
        steepest = math.hypot(*along) / reach + _TINY
        damped = np.abs(curvatures) + steepest * _DAMPINGS[:, None]
        z = -along / np.maximum(damped, np.abs(along) / reach + _TINY)
        steps = z @ (model.from_z @ basis @ axes).T * free
        blocked = low & (steps[0] < 0) | high & (steps[0] > 0)
        if not blocked.any():
            break
        free = free & ~blocked
    # In a narrow valley, a step that is cut short at a bound beats one that slides along it.
    room = np.where(steps > 0, 1 - place, place) / np.maximum(np.abs(steps), _TINY)
    short = steps * np.minimum(np.where(steps == 0, 1, room).min(axis=1) * (1 + 1e-9), 1)[:, None]
    places = np.clip(place + np.vstack([np.zeros(len(place)), steps, short]), 0.0, 1.0)
    lengths = np.linalg.norm((places - start) @ model.to_z.T, axis=1)
    far = lengths > reach
    places[far] = start + (places[far] - start) * (reach / lengths[far])[:, None]
    return np.asarray(places[model.process.mean(model.z(places)).argmin()])
