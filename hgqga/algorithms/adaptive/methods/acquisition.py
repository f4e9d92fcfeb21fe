"""The acquisition: where the surrogate is least, and where it would learn most about that."""

import numpy as np

from hgqga.algorithms.adaptive.claims import Claims
from hgqga.algorithms.adaptive.methods.candidates import candidates
from hgqga.algorithms.adaptive.surrogates.local_process import LocalProcess
from hgqga.arrays import Floats
from hgqga.genetics.selection import violation_of

_MOST_CHOSEN = 128  # in one plan, beyond which they are repeated
_CAUTION = 0.3  # deviations that count against a step
_NEAREST = 0.1  # the share of the candidates that is kept if none is expected to keep the limits
_TINY = 1e-30


class Acquisition:
    """What the surrogate expects of candidates within `reach` of `centre`, the first of them.

    The others are expected to keep the limits, or else come nearest to that. `violation` is the
    centre's.
    """

    def __init__(
        self, model: LocalProcess, claims: Claims, centre: Floats, reach: float, wanted: int
    ) -> None:
        cube, self._model = claims.cube, model
        others = candidates(model, claims, cube.place(centre), reach, 2 * min(wanted, _MOST_CHOSEN))
        points = np.vstack([centre, others[model.works(cube.place(others))]])
        violations = violation_of(model.excess(cube.place(points)))
        self.violation = float(violations[0])
        kept = violations <= (violations.min() and np.quantile(violations, _NEAREST))
        self._first = int(not kept[0])  # of the candidates that may be stepped to
        kept[0] = True
        self.points = points[kept]
        self.rises, self._covariance = model.process.joint(model.z(cube.place(self.points)))
        self.errors = np.sqrt(np.maximum(self._covariance.diagonal(), 0))
        self._doubts = self._doubts_from(0)

    def best(self, caution: float = _CAUTION) -> int:
        """The candidate to step to. A gain over the centre counts for less if in doubt."""
        return self._first + int((self.rises + caution * self._doubts)[self._first :].argmin())

    def promise(self) -> float:
        """How far below the centre some candidate may well lie."""
        return float((self.rises[0] - self.rises + self._doubts).max())

    def choose(self, count: int) -> Floats:
        """The best candidate, then those that tell most about whether any other is better.

        Their expected improvement grows with the variance of their difference from the best one,
        at a known rate. Each pick takes away as much of that as it can. So under noise the
        picks lie well up the slopes, where a value says more about the least than one beside it.
        """
        chosen = [best := self.best()]
        doubts = self._doubts_from(best)
        odds = -np.square(np.minimum(np.abs(self.rises - self.rises[best]) / doubts, 30)) / 2
        # The best candidate's twins differ from it by rounding alone.
        rates = np.where(doubts > 1e-7, np.exp(odds) / doubts, 0.0)
        noise = self._model.error_variance(self.rises - self.rises[best]) + 1e-14
        covariance = self._covariance.copy()
        while len(chosen) < min(count, _MOST_CHOSEN):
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
