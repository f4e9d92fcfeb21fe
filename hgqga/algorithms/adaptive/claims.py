"""Which points a run may propose: the feasible ones, and unless it is noisy each only once."""

import numpy as np

from hgqga.algorithms.adaptive.cube import Cube
from hgqga.algorithms.adaptive.repair import Repair
from hgqga.arrays import Floats, Mask

_TRIES = 8  # for a free point, before a scan
_TRIES_WITH_CONSTRAINTS, _DRAWS = 100, 64  # and the points of which each repairs the best
_CLOSER = 0.85  # the factor of each further try's reach around a feasible point
_MOST_SCANNED = 100_000  # points of a domain with constraints


class Claims:
    """The points that one run has taken. With `repeats`, it may take any of them again."""

    def __init__(self, cube: Cube, rng: np.random.Generator, repeats: bool) -> None:
        self.cube, self.rng, self._repeats = cube, rng, repeats
        constraints = cube.domain.constraints
        self.repair = None if constraints is None else Repair(cube, constraints, rng)
        self._taken: set[bytes] = set()
        self._latest: Floats | None = None
        self._scanned = cube.domain.low + 0.0  # every point before this one is taken or infeasible
        self._given_up = False

    @property
    def exhausted(self) -> bool:
        """Whether no point is left, or none can be found."""
        return self._given_up or len(self._taken) >= self.cube.points

    def feasible(self, point: Floats, free: Mask | None = None) -> Floats | None:
        """The point, repaired in the `free` coordinates if it needs that, or None if that fails."""
        if self.repair is None:
            return point
        return self.repair.nearest(point, np.ones(self.cube.size, bool) if free is None else free)

    def claim(self, point: Floats | None) -> list[Floats]:
        """Take a feasible point. Returns it in a list, which is empty if it was not free."""
        if point is None or point.tobytes() in self._taken:
            return []
        self.claim_all(point[None])
        return [point]

    def claim_all(self, points: Floats) -> None:
        """Take some feasible points, free or not."""
        self._latest = points[-1]
        if not self._repeats:
            self._taken.update(point.tobytes() for point in points + 0.0)

    def claim_any(self) -> list[Floats]:
        """Take some free point, unless none can be found."""
        if self.exhausted:
            return []
        for attempt in range(_TRIES if self.repair is None else _TRIES_WITH_CONSTRAINTS):
            if claimed := self.claim(self._drawn(attempt)):
                return claimed
        if self.repair is None or self.cube.points <= _MOST_SCANNED:
            for _ in range(self.cube.points):
                if claimed := self.claim(self.feasible(self._scanned, self.cube.real & False)):
                    return claimed
                self._scanned = self.cube.following(self._scanned)
        self._given_up = True
        return []

    def _drawn(self, attempt: int) -> Floats | None:
        """A random feasible point. Later attempts stay ever closer to one that is known."""
        cube, box = self.cube, self.cube.whole_box
        if self.repair is None:
            return cube.spread(self.rng.random(cube.variables), box)
        if self._latest is not None:
            box = cube.box(cube.place(self._latest), np.maximum(_CLOSER**attempt, cube.step))
        points = cube.spread(self.rng.random((_DRAWS, cube.variables)), box)
        return self.feasible(points[self.repair.violation(points).argmin()])
