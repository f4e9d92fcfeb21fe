"""`Bank`, which measures circuit pieces in advance, and `Stock`, which holds the unused shots.

Circuits fall into independent pieces, and an algorithm uses the same few *kinds* of piece again and
again. A bank measures each kind many times in one job, called an *order*. It then assembles each
batch's bits from that stock, which is called a *draw*. No shot is handed out twice.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.arrays import Bits, bits_from_text, bits_to_text
from hgqga.backends import Backend, Ledger
from hgqga.backends.hardware.spending import Billed
from hgqga.bank.forecast import Forecast, Forecaster
from hgqga.bank.orders import Demand, Order, cheapest_order
from hgqga.call import Settings
from hgqga.ir import Batch, Workload
from hgqga.ir.pieces import Kind, group_by_kind

# An ample stock is this factor times the expected use, plus so many standard deviations and spare
# pieces. At IBM a job costs as much as 8,000 executions, so spare shots are cheap.
_MARGIN, _DEVIATIONS, _SPARE_PIECES = 1.5, 5, 30
_FORECAST_ERROR = 0.1  # the share by which a real objective's use may differ from the forecast
_EFFORTS = (1, 4, 16)  # of the forecasts before the first order, the second, and the later ones


class Draw(NamedTuple):
    """Identifies one request for stored shots: which runs asked, and for which batch."""

    call: int  # the index of the call among those that share the bank
    budget: int  # that call's budget, which may grow when it is resumed
    batch: int  # the number of the batch within the call


class Stock:
    """The shots that have been measured in advance, kept by the subcircuit that gave them.

    Each kind of subcircuit has a shuffled array of shots, which is used from the front. Every
    change is saved in the ledger before it takes effect, and those records alone rebuild the stock
    when a journal is resumed.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._shelves: dict[Kind, Bits] = {}  # (shots, width), the used shots included
        self.used_shots: Counter[Kind] = Counter()
        self.draws_by_kind: Counter[Kind] = Counter()  # how many draws took any shot of a kind
        self.draws: list[Draw] = []
        self.delivered_orders = 0
        self.job_notes: list[dict[str, Any]] = []
        while (note := ledger.get(f"stock {self.delivered_orders}")) is not None:
            self._shelve(note)
        kinds, taken = list(self._shelves), {}
        while (note := ledger.get(f"draw {len(self.draws)}")) is not None:
            taken = {kinds[shelf]: count for shelf, count in note["taken"]}
            self._count_draw(Draw(*note["for"]), taken)
        # A crash may have come before the last draw's bits reached the call's journal. If that
        # draw is asked for again, it gets the same shots.
        self._repeatable_draw = (self.draws[-1], taken) if self.draws else None

    def shots_left(self, kind: Kind) -> int:
        """Return the number of unused shots of the subcircuit with these gates."""
        return len(self._shelves.get(kind, ())) - self.used_shots[kind]

    def total_shots_left(self) -> int:
        """Return the number of unused shots of all subcircuits together."""
        return sum(map(self.shots_left, self._shelves))

    def pending_order(self) -> Order | None:
        """Return the batch of circuits that has been ordered but not measured yet, or None."""
        note = self._ledger.get(f"order {self.delivered_orders}")
        if note is None:
            return None
        return Order([Kind.from_json(kind) for kind in note["kinds"]], note["rows"], note["shots"])

    def order_ledger(self) -> Ledger:
        """Return the store in which the backend records the jobs of the next batch to measure."""
        return self._ledger.section(f"order {self.delivered_orders}")

    def buy(self, order: Order, backend: Backend, seed: int) -> None:
        """Run a batch of subcircuits on the backend, and store their shots for later use."""
        number = self.delivered_orders
        if self._ledger.get(f"order {number}") is None:
            note = {"kinds": order.kinds, "rows": order.rows, "shots": order.shots}
            self._ledger.put(f"order {number}", note)
        batch, groups = order.layout
        seed = seeds.derive(seed, seeds.Stream.BANK, number)
        bits = backend.run(batch, order.shots, seed, self.order_ledger())
        # Shuffled, so that neighbours on a shelf come from different qubits and shots.
        rng = seeds.generator(seed, 0)
        by_kind = (group.get(bits) for group in groups)
        shuffled = [outcomes[rng.permutation(len(outcomes))] for outcomes in by_kind]
        note = {"shots": [len(outcomes) for outcomes in shuffled], "bits": bits_to_text(shuffled)}
        self._ledger.put(f"stock {number}", note)
        self._shelve(note)

    def can_supply(self, draw: Draw, need: Mapping[Kind, int]) -> bool:
        """Return True if `need[kind]` unused shots are stored for every kind of subcircuit.

        It is also True if `draw` repeats the last request before a crash, whose shots are kept.
        """
        if self._repeatable_draw == (draw, need):
            return True
        return all(self.shots_left(kind) >= shots for kind, shots in need.items())

    def take(self, draw: Draw, need: Mapping[Kind, int]) -> dict[Kind, Bits]:
        """Return `need[kind]` stored outcomes (shots, width) of each subcircuit, and use them up.

        `draw` identifies the request. If a resumed run repeats the last request that it made before
        it was stopped, it gets the same outcomes again.
        """
        if self._repeatable_draw != (draw, need):
            shelf_numbers = {kind: number for number, kind in enumerate(self._shelves)}
            taken = [[shelf_numbers[kind], shots] for kind, shots in need.items()]
            self._ledger.put(f"draw {len(self.draws)}", {"for": draw, "taken": taken})
            self._count_draw(draw, need)
        self._repeatable_draw = None
        return {
            kind: self._shelves[kind][self.used_shots[kind] - shots : self.used_shots[kind]]
            for kind, shots in need.items()
        }

    def _count_draw(self, draw: Draw, taken: Mapping[Kind, int]) -> None:
        self.draws.append(draw)
        self.used_shots.update(taken)
        self.draws_by_kind.update(taken.keys())

    def _shelve(self, note: Mapping[str, Any]) -> None:
        """Unpack a measured batch's bits from its journal record, and store them by subcircuit."""
        kinds: Sequence[Any] = self._ledger.get(f"order {self.delivered_orders}")["kinds"]
        bits = bits_from_text(note["bits"])
        for kind, shots in zip(map(Kind.from_json, kinds), note["shots"], strict=True):
            new, bits = np.split(bits, [shots * kind.width])
            old = self._shelves.get(kind, new[:0])
            self._shelves[kind] = np.append(old, new).reshape(-1, kind.width)
        self.job_notes += self.order_ledger().jobs()
        self.delivered_orders += 1


class _OpenCall(NamedTuple):
    """The settings of runs that still need shots, and a forecast of what one run uses."""

    settings: Settings
    forecast: Forecast
    batches_left: int

    @property
    def shots(self) -> int:
        """The number of shots that these runs take of each circuit."""
        return self.settings.algorithm.shots_per_circuit


@dataclass
class _FutureUse:
    """An estimate of how many more shots of one subcircuit all unfinished runs will use."""

    mean: float = 0.0
    variance: float = 0.0
    ample: float = 0.0  # almost surely enough

    def demand(self, orders: int, needed_now: int, in_stock: int) -> Demand:
        """Return a `Demand` for an equal share of this use, when it is bought in `orders` parts.

        `needed_now` and `in_stock` are copied into the result.
        """
        mean, variance = self.mean / orders, 0.0
        if self.variance:  # unless the use is certain, the forecast of its mean may be off too
            variance = self.variance / orders + (_FORECAST_ERROR * mean) ** 2
        return Demand(mean, variance, needed_now, in_stock)


class Bank:
    """Measures many shots of each subcircuit in advance, and serves later circuits from them.

    That takes far fewer hardware jobs. An order is one such batch of subcircuits, and another is
    placed when the stored shots run out. Orders depend only on the stored records in `ledger`, the
    runs' settings and the backend's prices, so a resumed task places the same ones.

    Attributes:
        calls: the settings of the calls that share the bank, in the order in which they run. An
            entry is replaced once its seed is known.
        stock: the shots that have been bought.
        approved: how many more orders a printed plan covers. Any other needs a plan of its own.
        max_order: the most qubits × shots in one order, unless the waiting batch alone needs more.
            It bounds the memory in use, and larger needs are bought in several orders.
    """

    max_order = 2 * 10**7

    def __init__(
        self, backend: Backend, calls: Sequence[Settings], ledger: Ledger, forecaster: Forecaster
    ) -> None:
        self._backend, self._forecaster = backend, forecaster
        self.calls, self.stock = list(calls), Stock(ledger)
        self.approved = 0

    def workloads(self) -> list[Workload]:
        """Return the batches that will be measured in advance, for the backend to price."""
        stock, open_calls = self.stock, self._open_calls(None)
        workloads = []
        if (pending := stock.pending_order()) is not None:
            workloads = [] if stock.order_ledger().sent else [pending.workload()]
        elif not stock.delivered_orders or self._is_understocked(open_calls):
            order, orders = self._next_order(open_calls, {})
            workloads = [order.workload(orders)] if order else []
        # An algorithm that keeps making new pieces needs a job for each batch, as without a bank.
        # The first orders, which are counted above, serve its first batches.
        covered = 0 if stock.delivered_orders else sum(work.batches for work in workloads)
        for settings, forecast, batches_left in open_calls:
            if forecast.endless:
                workloads += settings.workloads(forecast.batches - batches_left + covered)
                covered = 0
        return workloads

    def draw(self, call: int, number: int, batch: Batch, shots: int) -> Bits:
        """Return a batch's bits (circuits, shots, width), assembled from stored shots.

        More shots are measured first if too few are left. `call` is an index into `calls`, and
        `number` is the batch's index within that call.
        """
        groups, draw = group_by_kind(batch), Draw(call, self.calls[call].budget, number)
        need: dict[Kind, int] = {}
        for group in groups:
            need[group.kind] = need.get(group.kind, 0) + len(group) * shots
        if (pending := self.stock.pending_order()) is not None:
            self.approved += self.stock.order_ledger().sent  # a job that is out needs no new plan
            self._buy(pending)
        if not self.stock.can_supply(draw, need):
            order, _ = self._next_order(self._open_calls(call), need)
            assert order is not None  # this batch lacks something
            self._buy(order)
        outcomes = self.stock.take(draw, need)
        bits = np.empty((batch.size, shots, batch.width), bool)
        for group in groups:
            unplaced, count = outcomes[group.kind], len(group) * shots
            group.put(unplaced[:count], bits)
            outcomes[group.kind] = unplaced[count:]
        return bits

    def _buy(self, order: Order) -> None:
        """Measure a batch of subcircuits for the stock, within the backend's spending limits.

        The limits are checked now, unless the plan that was printed at the start included this
        batch.
        """
        if self.approved:
            self.approved -= 1
        else:
            self._backend.reserve(lambda: [order.workload()])
        seed = self.calls[0].seed
        assert seed is not None  # it is settled before any batch
        self.stock.buy(order, self._backend, seed)

    def _open_calls(self, drawing: int | None) -> list[_OpenCall]:
        """Return the settings and the forecast of each group of runs that will need more shots.

        `drawing` is the index in `calls` of the group that is asking for shots now, if one is.
        """
        draws, effort, current = self.stock.draws, 1, drawing
        if drawing is not None:
            effort = _EFFORTS[min(self.stock.delivered_orders, len(_EFFORTS) - 1)]
        elif draws:
            current = draws[-1].call
        draw_counts = Counter((draw.call, draw.budget) for draw in draws)
        open_calls = []
        for index, settings in enumerate(self.calls):
            batches_drawn = draw_counts[index, settings.budget]
            if batches_drawn and index != current:  # it has ended, since calls run one at a time
                continue
            forecast = self._forecaster.forecast(settings, effort)
            batches_left = forecast.batches - batches_drawn
            if batches_left <= 0 and index == drawing:  # it restarted after a replay mismatch
                batches_left = forecast.batches
            if batches_left > 0:
                open_calls.append(_OpenCall(settings, forecast, batches_left))
        return open_calls

    def _is_understocked(self, open_calls: Sequence[_OpenCall]) -> bool:
        """Return True if the unfinished runs are expected to use more shots than are stored."""
        expected = sum(
            use.mean * call.shots * call.settings.runs * call.batches_left / call.forecast.batches
            for call in open_calls
            for use in call.forecast.uses.values()
        )
        return round(expected) > self.stock.total_shots_left()

    def _next_order(
        self, open_calls: Sequence[_OpenCall], need: Mapping[Kind, int]
    ) -> tuple[Order | None, int]:
        """Return the next batch to measure in advance, and how many like it will be needed in all.

        The batch is None if enough shots are stored. `need` holds the shots of each subcircuit that
        are being asked for right now, if any.
        """
        uses, stock = self._future_uses(open_calls, need), self.stock
        qubits = sum(kind.width * use.ample for kind, use in uses.items())
        orders = max(math.ceil(qubits / self.max_order), 1)
        widest = max((kind.width for kind in uses), default=0)
        tariff = None
        if widest and isinstance(self._backend, Billed):
            tariff = self._backend.tariff(widest)
        if tariff:
            demands = {
                kind: use.demand(orders, need.get(kind, 0), stock.shots_left(kind))
                for kind, use in uses.items()
            }
            return cheapest_order(demands, tariff), orders

        # Spare shots are cheap here, so refill every kind that is under two thirds of ample.
        amounts = {}
        for kind, use in uses.items():
            needed_now, in_stock = need.get(kind, 0), stock.shots_left(kind)
            enough = max(math.ceil(use.ample / orders), needed_now)
            if in_stock < max(needed_now, enough * 2 / 3):
                amounts[kind] = enough - in_stock
        order = Order.for_amounts(amounts) if amounts else None
        return order, orders

    def _future_uses(
        self, open_calls: Sequence[_OpenCall], need: Mapping[Kind, int]
    ) -> dict[Kind, _FutureUse]:
        """Estimate how many more shots of each subcircuit the unfinished runs will use.

        It takes the larger of what simulated runs predict, and what the real use so far suggests.
        `need` holds the shots that are being asked for right now.
        """
        uses, expected_total = _forecast_uses(open_calls)
        if not need:
            return uses
        # A forecast can be wrong, so the rate at which each kind has really been used counts too.
        forecast_kinds, observed = set(uses), self.stock.used_shots + Counter(need)
        scale = expected_total / observed.total()  # from the use so far to the use to come
        is_endless = any(call.forecast.endless for call in open_calls)
        shots = max((call.shots for call in open_calls), default=1)
        for kind, count in observed.items():
            if kind in forecast_kinds and not self.stock.draws:
                continue  # a first batch says little about the later ones
            use, needed_now = uses.setdefault(kind, _FutureUse()), need.get(kind, 0)
            if is_endless and self.stock.draws_by_kind[kind] < 2:
                use.ample = max(use.ample, needed_now)  # the kind may never come again
                continue
            use.ample = max(use.ample, needed_now + _MARGIN * count * scale + _SPARE_PIECES * shots)
            if needed_now + count * scale > use.mean:
                use.mean = needed_now + count * scale
                use.variance = max(use.variance, shots * use.mean)
        return uses


def _forecast_uses(open_calls: Sequence[_OpenCall]) -> tuple[dict[Kind, _FutureUse], float]:
    """Predict how many more shots the unfinished runs will use, from simulated runs.

    Returns a mean, a variance and a safe upper bound for each subcircuit, each from the invented
    objective that uses it most. Also returns the expected shots of all subcircuits together,
    averaged over the objectives.
    """
    uses: dict[Kind, _FutureUse] = defaultdict(_FutureUse)
    spare_shots: dict[Kind, int] = defaultdict(int)
    expected_total = 0.0
    for call in open_calls:
        forecast, shots = call.forecast, call.shots
        runs_left = call.settings.runs * call.batches_left / forecast.batches
        for kind, per_run in forecast.uses.items():
            expected_total += shots * runs_left * per_run.mean
            use = uses[kind]
            use.mean += shots * runs_left * per_run.most
            use.variance += shots**2 * runs_left * per_run.variance
            use.ample += shots * runs_left * per_run.most * (1 if forecast.exact else _MARGIN)
            if not forecast.exact:
                spare_shots[kind] = max(spare_shots[kind], _SPARE_PIECES * shots)
    for kind, use in uses.items():
        use.ample += _DEVIATIONS * math.sqrt(use.variance) + spare_shots[kind]
    return uses, expected_total
