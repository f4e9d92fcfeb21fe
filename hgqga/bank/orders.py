"""A bank's stock: the shots that it has bought, and which of them it has handed out.

Every change is a note in a ledger before it takes effect, and the notes alone rebuild the stock.
"""

import base64
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends import Backend, Ledger
from hgqga.backends.hardware.spending import Tariff
from hgqga.ir import Batch, Workload
from hgqga.ir.pieces import Capacity, Kind, PiecesOfKind, assign_to_circuits, batch_of_kinds

# A bank's stock: the shots that it has bought, and which of them it has handed out.


_FEWEST_COPIES = 4  # of a piece, so that no one qubit decides what it gives
_MOST_WASTE = 1.25  # what whole copies may add to an order


@dataclass(frozen=True, eq=False)
class Order:
    """One batch for the backend. Each row is a circuit: the numbers of the kinds that it holds."""

    kinds: list[Kind]
    rows: list[list[int]]
    shots: int

    @classmethod
    def of(cls, amounts: Mapping[Kind, int]) -> "Order":
        """An order for at least these shots of each kind."""
        kinds = sorted(amounts)
        wanted, widths = np.array([[amounts[kind], kind.width] for kind in kinds]).T
        # More copies spread a piece over more qubits, but each circuit has to be compiled.
        shots = math.ceil(math.sqrt(wanted.sum()) / 8)
        while True:
            copies = np.maximum(-(-wanted // shots), np.minimum(wanted, _FEWEST_COPIES))
            if copies.sum() * shots <= _MOST_WASTE * wanted.sum():
                break
            shots = shots * 3 // 4
        # A device deals pieces to its qubits in order, so mixing them spreads each kind.
        rng, rows = seeds.generator(0, seeds.Stream.BANK), []
        for width in np.unique(widths).tolist():
            own = rng.permutation(np.repeat(np.arange(len(kinds)), copies * (widths == width)))
            abreast = widths.max() // width  # no circuit is wider than the algorithm's own
            rows += np.resize(own, (-(-len(own) // abreast), abreast)).tolist()
        return cls(kinds, [rows[row] for row in rng.permutation(len(rows))], shots)

    @cached_property
    def layout(self) -> tuple[Batch, list[PiecesOfKind]]:
        """The batch, and where each kind stands in it."""
        return batch_of_kinds(self.kinds, self.rows)

    def workload(self, times: int = 1) -> Workload:
        """What the order asks of a backend."""
        return Workload(self.layout[0], self.shots, times, len(self.kinds))


class Draw(NamedTuple):
    """One taking from the stock: a call's place in its task, its budget and its batch's number."""

    call: int
    budget: int
    batch: int


class Stock:
    """A shelf of shuffled outcomes for each kind, which is handed out from the front."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._shelves: dict[Kind, Bits] = {}
        self.used: Counter[Kind] = Counter()  # shots handed out
        self.asked: Counter[Kind] = Counter()  # draws that took any
        self.draws: list[Draw] = []
        self.orders = 0  # that have been delivered
        self.job_notes: list[dict[str, Any]] = []
        while (note := ledger.get(f"stock {self.orders}")) is not None:
            self._shelve(note)
        kinds, taken = list(self._shelves), {}
        while (note := ledger.get(f"draw {len(self.draws)}")) is not None:
            taken = {kinds[shelf]: count for shelf, count in note["taken"]}
            self._count(Draw(*note["for"]), taken)
        # A crash may have come between this draw and its bits' arrival in the call's journal.
        self._last = (self.draws[-1], taken) if self.draws else None

    def left(self, kind: Kind) -> int:
        """The number of unused shots of one kind of piece."""
        return len(self._shelves.get(kind, ())) - self.used[kind]

    @property
    def size(self) -> int:
        """The number of unused shots, over all pieces."""
        return sum(map(self.left, self._shelves))

    @property
    def pending(self) -> Order | None:
        """The order that has been placed and not delivered, if there is one."""
        note = self._ledger.get(f"order {self.orders}")
        if note is None:
            return None
        return Order([Kind.from_json(kind) for kind in note["kinds"]], note["rows"], note["shots"])

    @property
    def notes(self) -> Ledger:
        """The backend's notes on the next order."""
        return self._ledger.section(f"order {self.orders}")

    def buy(self, order: Order, backend: Backend, seed: int) -> None:
        """Place the order unless it is the pending one, and shelve what comes back."""
        number = self.orders
        if self._ledger.get(f"order {number}") is None:
            note = {"kinds": order.kinds, "rows": order.rows, "shots": order.shots}
            self._ledger.put(f"order {number}", note)
        batch, lots = order.layout
        seed = seeds.derive(seed, seeds.Stream.BANK, number)
        bits, rng = backend.run(batch, order.shots, seed, self.notes), seeds.generator(seed, 0)
        # Shuffled, so that neighbours on a shelf come from different qubits and shots.
        outcomes = [own[rng.permutation(len(own))] for own in (lot.get(bits) for lot in lots)]
        packed = np.packbits(np.concatenate([own.ravel() for own in outcomes]))
        note = {
            "shots": [len(own) for own in outcomes],
            "bits": base64.b64encode(packed.tobytes()).decode(),
        }
        self._ledger.put(f"stock {number}", note)
        self._shelve(note)

    def holds(self, draw: Draw, need: Mapping[Kind, int]) -> bool:
        """Whether `take` can meet this need."""
        return self._last == (draw, need) or all(self.left(k) >= n for k, n in need.items())

    def take(self, draw: Draw, need: Mapping[Kind, int]) -> dict[Kind, Bits]:
        """Outcomes (shots, width) of each kind, which no other batch will ever get."""
        if self._last != (draw, need):
            shelves = dict(zip(self._shelves, itertools.count()))
            taken = [[shelves[kind], count] for kind, count in need.items()]
            self._ledger.put(f"draw {len(self.draws)}", {"for": draw, "taken": taken})
            self._count(draw, need)
        self._last = None
        return {k: self._shelves[k][self.used[k] - n : self.used[k]] for k, n in need.items()}

    def _count(self, draw: Draw, taken: Mapping[Kind, int]) -> None:
        self.draws.append(draw)
        self.used.update(taken)
        self.asked.update(taken.keys())

    def _shelve(self, note: Mapping[str, Any]) -> None:
        kinds: Sequence[Any] = self._ledger.get(f"order {self.orders}")["kinds"]
        bits = np.unpackbits(np.frombuffer(base64.b64decode(note["bits"]), np.uint8)).view(bool)
        for kind, shots in zip(map(Kind.from_json, kinds), note["shots"], strict=True):
            new, bits = np.split(bits, [shots * kind.width])
            old = self._shelves.get(kind, new[:0])
            self._shelves[kind] = np.append(old, new).reshape(-1, kind.width)
        self.job_notes += self.notes.jobs()
        self.orders += 1


# A bank's order on a device with prices: spare shots weighed against the risk of a top-up.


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
    rows = [pieces[own].tolist() for own in assign_to_circuits(widths[pieces].tolist(), capacity)]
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
