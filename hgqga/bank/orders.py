"""A bank's orders: how many shots of each kind of piece to buy, and in which circuits.

A *kind* is a circuit piece's gates and angles. An *order* is one batch that holds copies of many
kinds side by side, and a *top-up* is a further order, which is needed if a kind runs out.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.arrays import Floats, Ints
from hgqga.backends.hardware.spending import Tariff
from hgqga.ir import Batch, Workload
from hgqga.ir.pieces import Capacity, Kind, PiecesOfKind, assign_to_circuits, batch_of_kinds

_MIN_COPIES = 4  # of a piece in an order, so that no single qubit's errors decide its outcomes
_MAX_OVERSHOOT = 1.25  # the factor by which rounding up to whole copies may enlarge an order

# For orders that are chosen by price.
_RISKS = np.geomspace(0.2, 1e-4, 12)  # chances that a kind runs out; each gives a candidate order
_TOP_UP_PENALTY = 4  # times a top-up's price, since it waits in a queue and exceeds the plan
_MIN_CIRCUIT_COST = 10  # in shots; if circuits counted as free, an order would have countless ones


@dataclass(frozen=True, eq=False)
class Order:
    """One batch of circuits that is measured in advance, to stock up on shots of `kinds`.

    A kind is an independent subcircuit, and each circuit holds several side by side.
    """

    kinds: list[Kind]
    rows: list[list[int]]  # for each circuit, the indices into `kinds` of the pieces that it holds
    shots: int

    @classmethod
    def for_amounts(cls, amounts: Mapping[Kind, int]) -> "Order":
        """Lay out circuits that yield at least the given number of shots of each subcircuit."""
        kinds = sorted(amounts)
        wanted, widths = np.array([[amounts[kind], kind.width] for kind in kinds]).T
        # Fewer shots mean more copies, which spread a piece over more qubits, but each circuit has
        # to be compiled.
        shots = math.ceil(math.sqrt(wanted.sum()) / 8)
        while True:
            copies = np.maximum(_divide_up(wanted, shots), np.minimum(wanted, _MIN_COPIES))
            if copies.sum() * shots <= _MAX_OVERSHOOT * wanted.sum():
                break
            shots = shots * 3 // 4
        # A device assigns pieces to its qubits in order, so shuffling them spreads each kind.
        rng, rows = seeds.generator(0, seeds.Stream.BANK), []
        for width in np.unique(widths).tolist():
            pieces = np.repeat(np.arange(len(kinds)), np.where(widths == width, copies, 0))
            per_row = widths.max() // width  # so no circuit is wider than the algorithm's own
            shape = math.ceil(len(pieces) / per_row), per_row
            rows += np.resize(rng.permutation(pieces), shape).tolist()
        return cls(kinds, [rows[row] for row in rng.permutation(len(rows))], shots)

    @cached_property
    def layout(self) -> tuple[Batch, list[PiecesOfKind]]:
        """The batch of circuits to run, and the positions in it of each subcircuit's copies."""
        return batch_of_kinds(self.kinds, self.rows)

    def workload(self, times: int = 1) -> Workload:
        """Return the circuits and shots of sending this batch `times` times, for pricing."""
        batch, _ = self.layout
        return Workload(batch, self.shots, times, len(self.kinds))


class Demand(NamedTuple):
    """The expected further use of one subcircuit's shots, and how many of them are stored."""

    mean: float
    variance: float
    needed_now: int  # by the batch that is waiting
    in_stock: int


class _DemandModel:
    """Models the future use of each subcircuit's shots as a gamma distribution.

    That distribution is never negative, and has a long tail. The arrays have an entry for each of
    `kinds`, which are sorted widest first.
    """

    def __init__(self, demands: Mapping[Kind, Demand]) -> None:
        self.kinds = sorted(demands, reverse=True)
        self.widths = np.array([kind.width for kind in self.kinds])
        table = np.array([demands[kind] for kind in self.kinds])
        mean, variance, self._needed_now, self._in_stock = table.T
        mean, variance = mean.clip(1e-9), variance.clip(1e-9)
        self._shape, self._scale = mean**2 / variance, variance / mean

    def shots_to_buy(self, risk: float) -> Ints:
        """Return how many shots of each subcircuit to buy, to run short with chance `risk`."""
        from scipy.special import gammainccinv  # late: SciPy is slow to load

        quantile = gammainccinv(self._shape, risk) * self._scale
        enough = np.maximum(quantile, self._needed_now).round()
        return np.asarray((enough - self._in_stock).clip(0), np.int64)

    def risks(self, bought: Ints) -> Floats:
        """Return the chance that each subcircuit's shots run out, if this many more are bought."""
        from scipy.special import gammaincc

        return np.asarray(gammaincc(self._shape, (self._in_stock + bought + 0.5) / self._scale))


def cheapest_order(demands: Mapping[Kind, Demand], tariff: Tariff) -> Order | None:
    """Choose the circuits and shots that meet the expected use of each subcircuit most cheaply.

    The cost is their price, plus the expected price of buying more if some run out. Return None if
    the stock is large enough already.
    """
    model, device = _DemandModel(demands), tariff.device
    candidates = [amounts for amounts in map(model.shots_to_buy, _RISKS) if amounts.any()]
    if not candidates:
        return None
    circuit_price = max(tariff.circuit_price, _MIN_CIRCUIT_COST * tariff.shot_price)
    top_up_cost = _TOP_UP_PENALTY * (circuit_price + tariff.shot_price * device.min_shots)

    def expected_cost(circuits: float, shots: float, bought: Ints) -> float:
        price = circuits * circuit_price + shots * tariff.shot_price
        return price + top_up_cost * float(model.risks(bought).sum())

    def unpacked_cost(amounts: Ints) -> float:
        return expected_cost(np.ceil(amounts / device.most_shots).sum(), amounts.sum(), amounts)

    if (capacity := device.capacity) is None:  # each kind is a circuit, with shots of its own
        padded = [np.where(amounts, amounts.clip(device.min_shots), 0) for amounts in candidates]
        best = zip(model.kinds, min(padded, key=unpacked_cost).tolist(), strict=True)
        return Order.for_amounts({kind: shots for kind, shots in best if shots})

    # Pieces are packed side by side and share one number of shots, so try many such numbers.
    pairs = np.array([capacity.pairs_for(width) for width in model.widths.tolist()])

    def packed_cost(choice: tuple[Ints, int]) -> float:
        copies, shots = choice
        circuits = capacity.circuits_for(copies @ model.widths, copies @ pairs)
        return expected_cost(circuits, circuits * shots, copies * shots)

    max_shots = min(max(int(candidates[-1].max()), device.min_shots), device.most_shots)
    steps = 1 + math.ceil(math.log(max_shots / device.min_shots, 1.04))  # 4% apart
    shot_counts = np.unique(np.geomspace(device.min_shots, max_shots, steps).round().astype(int))
    choices = (
        (_divide_up(amounts, shots), shots)
        for amounts in candidates
        for shots in shot_counts.tolist()
    )
    copies, shots = min(choices, key=packed_cost)
    return _packed_order(model, copies, shots, capacity)


def _packed_order(model: _DemandModel, copies: Ints, shots: int, capacity: Capacity) -> Order:
    """Pack `copies[i]` copies of subcircuit i side by side into circuits that fit a device.

    Each circuit gets `shots` shots. Spare qubits are filled with the subcircuits whose stored shots
    are likeliest to run out.
    """
    widths, pieces = model.widths, np.repeat(np.arange(len(copies)), copies)
    pairs = np.array([capacity.pairs_for(width) for width in widths.tolist()])
    circuits = assign_to_circuits(widths[pieces].tolist(), capacity)
    rows = [pieces[circuit].tolist() for circuit in circuits]
    for row in rows:
        while True:
            fits = widths <= capacity.qubits - widths[row].sum()
            fits &= (pairs <= capacity.pairs - pairs[row].sum()) & ((widths == 1) | (pairs > 0))
            if not fits.any():
                break
            risks = model.risks(copies * shots)
            riskiest = max(np.flatnonzero(fits).tolist(), key=lambda k: (risks[k], -copies[k]))
            row.append(riskiest)
            copies[riskiest] += 1
    # The order lists only the kinds that it holds.
    kinds = [kind for kind, count in zip(model.kinds, copies, strict=True) if count]
    new_indices = (np.cumsum(copies > 0) - 1).tolist()
    return Order(kinds, [[new_indices[index] for index in row] for row in rows], shots)


def _divide_up(counts: Ints, divisor: int) -> Ints:
    return -(-counts // divisor)
