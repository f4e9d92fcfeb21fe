"""One run: which granule to search next."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hgqga.algorithms.adaptive.lattice import Claims, Lattice
from hgqga.algorithms.adaptive.model import fit, step_in_ball
from hgqga.arrays import Bits, Floats, Mask


class Brood(NamedTuple):
    """Chromosomes that were measured together, and their places in the unit cube."""

    chromosomes: Bits
    fractions: Floats


@dataclass(frozen=True, eq=False)
class Move:
    """One generation of one run. The granule's edges are places in the unit cube."""

    points: Floats
    level: int
    low: Floats
    high: Floats
    chromosomes: Bits | None = None
    sampled: Mask | None = None


class Run:
    """Explores the whole box, then descends from the best sample not yet used."""

    def __init__(self, lattice: Lattice, rng: np.random.Generator, budget: int) -> None:
        self.broods: deque[Brood] = deque()
        self._lattice, self._rng, self._claims = lattice, rng, Claims(lattice, rng)
        self._known: deque[tuple[float, Floats]] = deque(maxlen=300)
        self._starts: list[tuple[float, Floats]] = []
        self._centre: tuple[float, Floats] | None = None
        self._move: Move | None = None
        self._level, self._radius = 1, 0.0
        self._hessian = np.zeros((lattice.variables,) * 2)

    @property
    def exhausted(self) -> bool:
        return not self._claims.left

    @property
    def needs_samples(self) -> bool:
        return self._move is None and not self.broods

    def start_from(self, point: Floats, value: float) -> None:
        self._claims.claim(point)
        self._move = Move(point[None], 1, point, point)
        self.learn(np.array([value]))

    def plan(self) -> None:
        while self._centre is not None and self._radius > 1e-8:
            value, centre = self._centre
            z = (np.array([place for _, place in self._known]) - centre) / self._radius
            rise = np.array([known for known, _ in self._known]) / 2 - value / 2
            size = (len(centre) + 1) * (len(centre) + 2)
            near = np.argsort((z * z).sum(axis=1))[1 : min(size, 100)]
            step = self._rng.normal(size=len(centre)) / np.sqrt(len(centre))
            if len(near) and np.abs(rise[near]).max() > 0 and self._rng.random() < 0.8:
                model = fit(z[near], rise[near] / np.abs(rise[near]).max(), self._hessian)
                step, _ = step_in_ball(model)
            point = self._lattice.point(np.clip(centre + self._radius * step, 0, 1))
            if self._claims.claim(point):
                edges = np.clip([centre - self._radius, centre + self._radius], 0, 1)
                self._move = Move(point[None], self._level, edges[0], edges[1])
                return
            self._radius /= 2
        self._centre = None

    def propose(self) -> Move:
        if self._move is None:
            brood, lattice = self.broods.popleft(), self._lattice
            low, high = np.zeros(lattice.variables), np.ones(lattice.variables)
            points = lattice.point(lattice.spread(brood.fractions, low, high))[: self._claims.left]
            sampled = np.array([self._claims.claim(point) for point in points])
            for repeat in np.flatnonzero(~sampled):
                points[repeat] = self._claims.claim_any()
            self._move = Move(points, 1, low, high, brood.chromosomes[: len(points)], sampled)
        return self._move

    def learn(self, values: Floats) -> None:
        assert self._move is not None
        places, self._move = self._lattice.place(self._move.points), None
        new = [(float(v), p) for v, p in zip(values, places, strict=False) if np.isfinite(v)]
        self._known.extend(new)
        if self._centre is None:
            self._starts = sorted(self._starts + new, key=lambda start: start[0])[:100]
            if self._starts and len(self._known) > 8:
                self._centre, self._radius = self._starts.pop(0), 0.1
                self._level += 1
        elif new and new[0][0] < self._centre[0]:
            self._radius = min(0.5, 2 * float(np.linalg.norm(new[0][1] - self._centre[1])))
            self._centre = new[0]
        else:
            self._radius *= 0.6
