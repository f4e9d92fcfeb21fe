"""A bank's order on a device with prices: spare shots weighed against the risk of a top-up."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hgqga.arrays import Floats, Ints
from hgqga.backends.hardware.billing import Tariff
from hgqga.ir.lots import Kind
from hgqga.ir.packing import Capacity, deal
from hgqga.running.sampling.stock import Order

_RISKS = np.geomspace(0.2, 1e-4, 12)  # that one kind runs out; each gives an order to compare
_NUISANCE = 4  # a top-up counts at this many times its price: it waits, and passes the plan
_FEWEST_SHOTS = 10  # a circuit counts as so many shots at least, or free ones would be countless


class Demand(NamedTuple):
    """The shots of one kind that the work will still use: `least` of them are needed now."""

    mean: float
    variance: float
    least: int
    in_stock: int


class _Shelves:
    """Every kind's demand, as a gamma distribution: it is never negative, and has a long tail."""

    def __init__(self, demands: Mapping[Kind, Demand]) -> None:
        self.kinds = sorted(demands, reverse=True)  # the widest first
        self.widths = np.array([kind.width for kind in self.kinds])
        mean, variance, self._least, self._stock = np.array([demands[k] for k in self.kinds]).T
        mean, variance = mean.clip(1e-9), variance.clip(1e-9)
        self._shape, self._scale = mean**2 / variance, variance / mean

    def lacking(self, risk: float) -> Ints:
        """The shots of each kind with which it runs out at this risk."""
        from scipy.special import gammainccinv  # late: SciPy is slow to load

        enough = np.maximum(gammainccinv(self._shape, risk) * self._scale, self._least).round()
        return np.asarray((enough - self._stock).clip(0), np.int64)

    def risks(self, bought: Ints) -> Floats:
        """The chance that each kind runs out, with these shots more."""
        from scipy.special import gammaincc

        return np.asarray(gammaincc(self._shape, (self._stock + bought + 0.5) / self._scale))


def weighed_order(demands: Mapping[Kind, Demand], tariff: Tariff) -> Order | None:
    """The order with the least price plus expected price of top-ups, or None if nothing lacks."""
    shelves, device = _Shelves(demands), tariff.device
    lacking = [own for own in map(shelves.lacking, _RISKS) if own.any()]
    if not lacking:
        return None
    circuit_price = max(tariff.circuit_price, _FEWEST_SHOTS * tariff.shot_price)
    top_up = _NUISANCE * (circuit_price + tariff.shot_price * device.min_shots)

    def expense(circuits: float, shots: float, bought: Ints) -> float:
        price = circuits * circuit_price + shots * tariff.shot_price
        return price + top_up * float(shelves.risks(bought).sum())

    if (capacity := device.capacity) is None:  # each kind is a circuit, with shots of its own
        padded = [np.where(own, own.clip(device.min_shots), 0) for own in lacking]
        best = min(padded, key=lambda b: expense(np.ceil(b / device.most_shots).sum(), b.sum(), b))
        return Order.of({kind: int(n) for kind, n in zip(shelves.kinds, best, strict=True) if n})

    pairs = np.array([capacity.pairs_for(width) for width in shelves.widths.tolist()])

    def packed_expense(choice: tuple[Ints, int]) -> float:
        copies, shots = choice
        circuits = capacity.circuits_for(copies @ shelves.widths, copies @ pairs)
        return expense(circuits, circuits * shots, copies * shots)

    most = min(max(int(lacking[-1].max()), device.min_shots), device.most_shots)
    steps = 1 + math.ceil(math.log(most / device.min_shots, 1.04))
    counts = np.unique(np.geomspace(device.min_shots, most, steps).round().astype(int)).tolist()
    choices = ((-(-own // shots), shots) for own in lacking for shots in counts)
    return _filled(shelves, *min(choices, key=packed_expense), capacity)


def _filled(shelves: _Shelves, copies: Ints, shots: int, capacity: Capacity) -> Order:
    """These copies of each kind as whole circuits. Spare qubits go to the kinds most at risk."""
    widths, pieces = shelves.widths, np.repeat(np.arange(len(copies)), copies)
    pairs = np.array([capacity.pairs_for(width) for width in widths.tolist()])
    rows = [pieces[own].tolist() for own in deal(widths[pieces].tolist(), capacity)]
    for row in rows:
        while True:
            fits = widths <= capacity.qubits - widths[row].sum()
            fits &= (pairs <= capacity.pairs - pairs[row].sum()) & ((widths == 1) | (pairs > 0))
            if not fits.any():
                break
            risks = shelves.risks(copies * shots)
            row.append(max(np.flatnonzero(fits).tolist(), key=lambda k: (risks[k], -copies[k])))
            copies[row[-1]] += 1
    numbers = (np.cumsum(copies > 0) - 1).tolist()
    kinds = [kind for kind, count in zip(shelves.kinds, copies, strict=True) if count]
    return Order(kinds, [[numbers[kind] for kind in row] for row in rows], shots)
