"""Candidates under noise: around the surrogate's least point, and on the floor of its valley."""

import math

import numpy as np

from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.subspace import Subspace
from hgqga.algorithms.adaptive.surrogates.boundary import Boundary
from hgqga.algorithms.adaptive.surrogates.local_process import LocalProcess
from hgqga.algorithms.adaptive.surrogates.quadratic import Quadratic
from hgqga.algorithms.adaptive.surrogates.subproblem import Subproblem
from hgqga.algorithms.adaptive.surrogates.trust_region import TrustRegion
from hgqga.arrays import Floats, Mask

_AROUND, _AROUND_REACH = 60, (0.05, 1.0)  # how many, and how near and far in shares of the reach
_FLOOR, _FLOOR_REACH = 50, (0.3, 1.5)
_SHORTER = np.array([[0.15], [0.4], [0.7]])  # shares of the way to the least point
_SETTLINGS = 2
_NEWTON_STEPS = 4
_DAMPINGS = np.append(0.0, np.logspace(-2, 1.5, 8))
_REPAIRED = 12  # the most that are repaired; any others that violate a constraint are dropped
_DIFFERENCE = 1e-4  # of the reach
_INSIDE = 0.01  # of the reach: how far inside the limits a step ends
_TINY = 1e-30


def candidates(
    model: LocalProcess, claims: Claims, start: Floats, reach: float, more: int
) -> Floats:
    """Points within about `reach` of `start`, in the model's z, that keep the known constraints."""
    cube, rng = claims.cube, claims.rng
    if claims.repair or cube.domain.limits:
        path = [start, _within_constraints(model, claims, start, reach)]
    else:
        path = _downhill(model, start, reach)
    least = path[-1]
    around = _around(model, least, reach, _AROUND_REACH, rng, _AROUND + more)
    floor = _settled(model, least, _around(model, least, reach, _FLOOR_REACH, rng, _FLOOR), rng)
    points = cube.point(np.vstack([start + _SHORTER * (least - start), *path[1:], around, floor]))
    if claims.repair is None:
        return points
    violates = claims.repair.violation(points) > 0
    repaired = [claims.feasible(point) for point in points[violates][:_REPAIRED]]
    return np.vstack([points[~violates], *(point for point in repaired if point is not None)])


def _within_constraints(model: LocalProcess, claims: Claims, start: Floats, reach: float) -> Floats:
    """The least point of the mean's Taylor model, where the constraints and the limits hold."""
    subspace, here = Subspace(claims, start, claims.cube.ordered), model.z(start)
    if not subspace.size:
        return start
    to_z = model.to_z @ subspace.basis
    region = TrustRegion.within(subspace.own(start), to_z, reach)
    mean = Quadratic(model.process.gradients(here[None])[0], model.process.hessian(here))
    steps = _DIFFERENCE * region.extent
    offsets = np.vstack([0 * steps, np.diag(steps)])

    def excess(offset: Floats) -> tuple[Floats, Floats]:
        table = model.excess(subspace.place(region.centre + offset + offsets))
        return table[0], (table[1:] - table[0]).T / steps

    mean = mean.through(to_z @ region.shape * region.radius)
    boundary = Boundary(region, excess, subspace.known(region.centre))
    return subspace.place(Subproblem(boundary, mean).inside(_INSIDE))


def _around(
    model: LocalProcess,
    place: Floats,
    reach: float,
    shares: tuple[float, float],
    rng: np.random.Generator,
    count: int,
) -> Floats:
    """Random places at all distances within reach, and some a discrete move away."""
    cube, z = model.archive.cube, rng.standard_normal((count, len(place)))
    near, far = shares
    lengths = reach * far * (near / far) ** rng.random(count) ** 1.5
    z *= (lengths / np.linalg.norm(z, axis=1))[:, None]
    places = place + z @ model.from_z.T * cube.ordered
    moves = cube.moves(~cube.real)
    for row in range(min(2 * len(moves), count // 3)):
        move = moves[rng.integers(len(moves))]
        moved = cube.place(cube.moved(cube.point(place), move))
        places[row] = np.where(
            cube.variable == cube.variable[move[0]], moved, places[row] if row % 2 else place
        )
    return np.clip(places, 0.0, 1.0)


def _settled(
    model: LocalProcess, least: Floats, places: Floats, rng: np.random.Generator
) -> Floats:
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
        places = np.clip(
            places + z @ (model.from_z @ axes).T * model.archive.cube.ordered, 0.0, 1.0
        )
    return places


def _downhill(model: LocalProcess, start: Floats, reach: float) -> list[Floats]:
    """Places on the way from the start to a least point of the model's mean."""
    cube, path = model.archive.cube, [start]
    for _ in range(_NEWTON_STEPS):
        path.append(_newton(model, path[-1], start, reach, cube.ordered))
        if np.linalg.norm(model.to_z @ (path[-1] - path[-2])) < 0.01 * reach:
            break
    if (cube.ordered & ~cube.real).any():
        rounded = cube.place(cube.point(path[-1]))
        path.append(_newton(model, rounded, rounded, reach, cube.real))
    return path


def _newton(
    model: LocalProcess, place: Floats, start: Floats, reach: float, movable: Mask
) -> Floats:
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
