"""Compares a backend's samples with the exact probabilities of their circuits.

Probabilities are held for each *piece*, which is a group of qubits that gates connect. An outcome's
*relative probability* is its probability divided by that under fair coins.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import stats

from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends.fusion import bit_masks
from hgqga.backends.noise import NOISELESS, Noise
from hgqga.backends.states import marginals, noisy_probabilities
from hgqga.ir import Batch, Pieces, split

# A wider piece has too many outcomes to test each, and under noise a costly density matrix.
MAX_NARROW_PIECE = 8  # qubits

_CERTAIN = 1e-12  # a probability this near 0 or 1 differs from it only by rounding
# Outcomes fall into bins by their relative probability. The first bin holds the impossible ones.
# No edge is a power of two, since many outcomes lie exactly there.
_BIN_EDGES = np.append(_CERTAIN, 2 ** np.arange(-3.25, 25, 0.5))
_BINS = len(_BIN_EDGES) + 1


class ExactDistribution:
    """The exact outcome probabilities of a batch, against which samples are tested.

    Every method takes the batch's bits with shape (circuits, shots, width).
    """

    def __init__(self, batch: Batch, noise: Noise = NOISELESS) -> None:
        self.groups = [
            (pieces, noisy_probabilities(pieces.batch, noise).clip(0, 1)) for pieces in split(batch)
        ]
        self._p_one = np.empty((batch.size, batch.width))  # each qubit's probability of a 1
        self._piece = np.empty((batch.size, batch.width), np.int64)  # the first qubit of its piece
        for pieces, chances in self.groups:
            positions = pieces.circuits[:, None], pieces.qubits
            self._p_one[positions] = marginals(chances)
            self._piece[positions] = pieces.qubits[:, :1]

    def outcome_p_values(self, bits: Bits) -> Floats:
        """Return a p-value for the frequency of each outcome of each piece.

        The outcomes of wide pieces are tested together, in bins of like probability.
        """
        p_values = []
        for pieces, chances in self.groups:
            counts, trials = _count_outcomes(pieces, bits), bits.shape[1]
            if pieces.batch.width > MAX_NARROW_PIECE:
                # The spread of a sum of unequal coins is at most that of equal ones.
                counts, trials = _sum_in_bins(counts, chances), trials * len(chances)
                chances = (_sum_in_bins(chances, chances) / len(chances)).clip(0, 1)
            p_values.append(_binomial_test(counts, trials, chances).ravel())
        return np.concatenate(p_values)

    def two_sample_p_values(self, bits: Bits, reference: Bits) -> Floats:
        """Test that two samples have the same distribution, and return a p-value for each bin.

        Outcomes are counted in bins of like probability, and Fisher's exact test compares the
        counts. So the samples may share noise whose exact probabilities are unknown.
        """
        p_values = []
        for pieces, chances in self.groups:
            counts = _sum_in_bins(_count_outcomes(pieces, bits), chances)
            totals = counts + _sum_in_bins(_count_outcomes(pieces, reference), chances)
            trials = bits.shape[1] * len(chances)
            share = stats.hypergeom(2 * trials, totals.astype(int), trials)
            p_values.append(np.minimum(1, 2 * np.minimum(share.cdf(counts), share.sf(counts - 1))))
        return np.concatenate(p_values)

    def error_p_value(self, bits: Bits, noiseless: "ExactDistribution") -> float:
        """Test the total count of the outcomes that only noise can give, and return the p-value.

        An error rate that is a little off shows here long before it does in any one outcome.
        `noiseless` is the distribution of the same batch without noise.
        """
        errors, error_chances = 0, []
        for (pieces, chances), (_, ideal) in zip(self.groups, noiseless.groups, strict=True):
            is_error = ideal < _CERTAIN
            errors += np.take_along_axis(is_error, _piece_outcomes(pieces, bits), axis=1).sum()
            error_chances += (chances * is_error).sum(axis=1)[is_error.any(axis=1)].tolist()
        chance = np.clip(np.mean(error_chances or 0), 0, 1)
        return float(_binomial_test(np.array(errors), len(error_chances) * bits.shape[1], chance))

    def independence_p_values(self, bits: Bits) -> Floats:
        """Return p-values that qubits q and q + 1 are independent where no gate joins them."""
        apart = self._piece[:, 1:] != self._piece[:, :-1]
        both_one = (bits[..., 1:] & bits[..., :-1]).sum(axis=1)
        p_both_one = self._p_one[:, 1:] * self._p_one[:, :-1]
        return _binomial_test(both_one[apart], bits.shape[1], p_both_one[apart])

    def repeat_p_value(self, first: Bits, second: Bits) -> float:
        """Test that two one-shot samples are independent draws, and return the p-value.

        The test counts the subcircuits that gave the same outcome both times.
        """
        agreements = sum(
            np.sum(_piece_outcomes(pieces, first) == _piece_outcomes(pieces, second))
            for pieces, _ in self.groups
        )
        p_agree = np.concatenate([np.sum(chances**2, axis=1) for _, chances in self.groups])
        # The spread of a sum of unequal coins is at most that of equal ones with the same mean.
        return float(_binomial_test(np.array(agreements), len(p_agree), p_agree.mean().clip(0, 1)))

    def count_flips(self, bits: Bits) -> tuple[int, int]:
        """Count the bits whose value is certain, and return (the wrong ones, all of them)."""
        certain = np.minimum(self._p_one, 1 - self._p_one) < _CERTAIN
        wrong = (bits != (self._p_one > 0.5)[:, None]).sum(axis=1)
        return int(wrong[certain].sum()), int(certain.sum()) * bits.shape[1]


def _piece_outcomes(pieces: Pieces, bits: Bits) -> Ints:
    """Read each subcircuit's bits as a binary number, with shape (subcircuits, shots)."""
    weights = bit_masks(pieces.batch.width)
    return np.asarray(weights @ bits[pieces.circuits[:, None], :, pieces.qubits])


def _count_outcomes(pieces: Pieces, bits: Bits) -> Floats:
    """Count how often each subcircuit gave each outcome, with shape (subcircuits, 2**width)."""
    outcomes = 2**pieces.batch.width
    rows = [np.bincount(row, minlength=outcomes) for row in _piece_outcomes(pieces, bits)]
    return np.array(rows, float)


def _sum_in_bins(values: Floats, chances: Floats) -> Floats:
    """Sort outcomes into bins by their probability, and return the sum of `values` in each bin.

    Both arrays have the shape (subcircuits, outcomes). `chances` holds the probabilities.
    """
    bins = np.digitize(chances * chances.shape[1], _BIN_EDGES)
    return np.asarray(np.bincount(bins.ravel(), values.ravel(), _BINS), float)


def _binomial_test(counts: Ints | Floats, trials: int, chances: Floats) -> Floats:
    """Return exact two-sided p-values of binomial counts, as twice the smaller tail."""
    below = stats.binom.cdf(counts, trials, chances)
    above = stats.binom.sf(counts - 1, trials, chances)
    return np.asarray(np.minimum(1, 2 * np.minimum(below, above)))


# How much of the circuits survives.


class Signal(NamedTuple):
    """How closely some samples follow the noiseless probabilities of their circuits.

    Attributes:
        value: the linear cross-entropy, normalised: 1 for exact samples, and 0 for fair coins.
        error: its standard error.
        exact: the mean relative probability of the outcomes in each bin, in rising order.
        measured: the relative frequency that was measured for those outcomes.
        measured_errors: the standard error of each such frequency.
    """

    value: float
    error: float
    exact: Floats
    measured: Floats
    measured_errors: Floats

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {math.ceil(1000 * self.error) / 1000:.3f}"  # never ± 0.000

    @property
    def is_weak(self) -> bool:
        """True if under half survives, and chance cannot explain the loss."""
        return self.value < 0.5 and self.value + 4 * self.error < 1


def measure_signal(samples: Iterable[tuple[ExactDistribution, Bits]]) -> Signal | None:
    """Measure how much of some circuits survives in their samples, over all their pieces.

    `samples` pairs each batch's noiseless probabilities with its measured bits. A shot scores its
    outcome's relative probability, less 1, so fair coins score 0 on average. The signal is the sum
    of the scores, divided by the sum that exact samples would be expected to give. The result is
    None if the circuits are themselves fair coins.
    """
    scores, ideal_scores, totals = [], [], np.zeros((4, _BINS))
    groups = [(*group, bits) for distribution, bits in samples for group in distribution.groups]
    for pieces, chances, bits in groups:
        outcomes, shots = chances.shape[1], bits.shape[1]
        drawn = np.take_along_axis(chances, _piece_outcomes(pieces, bits), axis=1)
        scores.append((outcomes * drawn - 1).ravel())
        ideal_scores.append((outcomes * (chances**2).sum(axis=1) - 1).repeat(shots))
        frequencies = _count_outcomes(pieces, bits) * outcomes / shots
        variances = frequencies * outcomes / shots  # as of a Poisson count
        columns = np.ones(chances.shape), outcomes * chances, frequencies, variances
        totals += [_sum_in_bins(column, chances) for column in columns]
    score, ideal = np.concatenate(scores), np.concatenate(ideal_scores)
    if ideal.max() < _CERTAIN:
        return None
    value = float(score.sum() / ideal.sum())
    error = math.sqrt(np.sum((score - value * ideal) ** 2)) / float(ideal.sum())
    sizes, exact, measured, variances = totals[:, totals[0] > 0]
    return Signal(value, error, exact / sizes, measured / sizes, np.sqrt(variances) / sizes)
