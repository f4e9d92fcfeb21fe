"""A poll: single moves in the discrete variables, away from the best point."""

from collections import deque

import numpy as np

from hgqga.algorithms.adaptive.archive import Evaluation
from hgqga.algorithms.adaptive.claims import Claims
from hgqga.arrays import Floats, Mask


class Poll:
    """Tries each move in the `held` coordinates, and after a gain tries them all again.

    `losers` are the evaluations of the moves since the last gain.
    """

    def __init__(self, claims: Claims, start: Evaluation, held: Mask) -> None:
        self.best, self._claims, cube = start, claims, claims.cube
        self.losers: list[Evaluation] = []
        # The values of choices come in a random order, since theirs means nothing.
        choices = cube.moves(held & ~cube.ordered)
        shuffled = [choices[i] for i in claims.rng.permutation(len(choices))]
        self._untried = deque(cube.moves(held & cube.ordered) + shuffled)
        self._tried: list[tuple[int, int]] = []  # since the last one that gained
        self._asked: list[tuple[int, int]] = []

    def ask(self, room: int) -> list[Floats]:
        """The next free points that are one move from the best, repaired by the other variables."""
        points: list[Floats] = []
        claims, cube, self._asked = self._claims, self._claims.cube, []
        while self._untried and len(points) < room:
            self._tried.append(move := self._untried.popleft())
            point = cube.moved(start := cube.point(self.best.place), move)
            others = np.asarray(cube.variable != cube.variable[move[0]])
            if (point != start).any() and (claimed := claims.claim(claims.feasible(point, others))):
                points += claimed
                self._asked.append(move)
        return points

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Take the evaluations of the points that were asked."""
        ranked = sorted(zip(evaluations, self._asked, strict=True), key=lambda pair: pair[0].rank)
        self.losers += [each for each in evaluations if not each.failed]
        if gains := [move for each, move in ranked if each.rank < self.best.rank]:
            self.best, self.losers = ranked[0][0], []
            # Go on with the moves that gained first. Every other is new again from here.
            rest = [move for move in self._tried if move not in gains]
            self._untried, self._tried = deque([*gains, *self._untried, *rest]), []
