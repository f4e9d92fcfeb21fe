"""The bank: it measures pieces in advance, many times in one job, and hands each shot out once."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Bits
from hgqga.backends import Backend, Ledger
from hgqga.backends.hardware.spending import Billed
from hgqga.bank.forecast import Forecast, Forecaster
from hgqga.bank.orders import Demand, Draw, Order, Stock, weighed_order
from hgqga.call import Settings
from hgqga.ir import Batch, Workload
from hgqga.ir.pieces import Kind, group_by_kind

# Without a tariff. At IBM a job costs as much as 5,700 executions, so spare shots are cheap.
_MARGIN, _DEVIATIONS, _SPARE = 1.5, 5, 30
_DOUBT = 0.1  # by what share a real function's use may differ from the made-up ones'
_EFFORTS = (1, 4, 16)  # of the rehearsals before the first order, the second, and the later ones
MAX_ORDER = 2 * 10**7  # qubits × shots, beyond what the batch at hand needs; it bounds memory

_Ahead = list[tuple[Settings, Forecast, int]]  # calls, their forecasts, and their batches to come


@dataclass
class _Outlook:
    """The use that a kind has ahead of it. `plenty` covers it almost surely."""

    mean: float = 0.0
    variance: float = 0.0
    plenty: float = 0.0

    def demand(self, orders: int, now: int, in_stock: int) -> Demand:
        """Its share in one of several orders. Unless it is certain, the mean may be off as well."""
        mean = self.mean / orders
        variance = self.variance and self.variance / orders + (_DOUBT * mean) ** 2
        return Demand(mean, variance, now, in_stock)


class Bank:
    """The stock of one backend, for the `calls` that share it, which may be replaced.

    What it orders depends on the ledger, the calls and the tariff alone, so a resumed task orders
    the same.
    """

    def __init__(
        self, backend: Backend, calls: Sequence[Settings], ledger: Ledger, rehearsals: Forecaster
    ) -> None:
        self._backend, self._rehearsals = backend, rehearsals
        self.calls, self.stock = list(calls), Stock(ledger)
        self.approved = 0  # orders that a printed plan has covered, and that are still to come

    def workloads(self) -> list[Workload]:
        """The orders that can be foreseen. A top-up that cannot gets its own plan when it comes."""
        stock, ahead = self.stock, self._ahead(None)
        work = []
        if (pending := stock.pending) is not None:
            work = [] if stock.notes.sent else [pending.workload()]
        elif not stock.orders or self._runs_dry(ahead):
            order, orders = self._order(ahead, {})
            work = [order.workload(orders)] if order else []
        # An algorithm that keeps making new pieces needs a job for each batch, as without a bank.
        first = sum(own.batches for own in work) if not stock.orders else 0
        for call, forecast, batches in ahead:
            if forecast.endless:
                work += call.workloads(forecast.batches - batches + first)
                first = 0
        return work

    def draw(self, call: int, number: int, batch: Batch, shots: int) -> Bits:
        """The bits (circuits, shots, width) of a call's batch with that number."""
        own, draw = group_by_kind(batch), Draw(call, self.calls[call].budget, number)
        need: dict[Kind, int] = {}
        for lot in own:
            need[lot.kind] = need.get(lot.kind, 0) + len(lot) * shots
        if (pending := self.stock.pending) is not None:
            self.approved += self.stock.notes.sent  # no plan has counted a job that is out
            self._buy(pending)
        if not self.stock.holds(draw, need):
            order, _ = self._order(self._ahead(call), need)
            assert order is not None  # the batch at hand lacks something
            self._buy(order)
        outcomes = self.stock.take(draw, need)
        bits = np.empty((batch.size, shots, batch.width), bool)
        for lot in own:
            shelf, count = outcomes[lot.kind], len(lot) * shots
            lot.put(shelf[:count], bits)
            outcomes[lot.kind] = shelf[count:]
        return bits

    def _buy(self, order: Order) -> None:
        if self.approved:
            self.approved -= 1
        else:
            self._backend.reserve(lambda: [order.workload()])
        seed = self.calls[0].seed
        assert seed is not None  # it is settled before any batch
        self.stock.buy(order, self._backend, seed)

    def _ahead(self, drawing: int | None) -> _Ahead:
        """The calls that have not ended, while the one at this place is drawing, or none is."""
        draws = self.stock.draws
        effort = _EFFORTS[min(self.stock.orders, len(_EFFORTS) - 1)]
        latest = draws[-1].call if draws and drawing is None else drawing
        done = Counter((draw.call, draw.budget) for draw in draws)
        ahead = []
        for place, call in enumerate(self.calls):
            had = done[place, call.budget]
            if had and place != latest:  # calls run one after another
                continue
            forecast = self._rehearsals.forecast(call, 1 if drawing is None else effort)
            left = forecast.batches - had
            if left <= 0 and place == drawing:  # it has parted from its journal, and begun again
                left = forecast.batches
            if left > 0:
                ahead.append((call, forecast, left))
        return ahead

    def _runs_dry(self, ahead: _Ahead) -> bool:
        """Whether the stock is plainly too small, as when a call goes on with a larger budget."""
        expected = sum(
            use.mean * _shots(call) * call.runs * left / forecast.batches
            for call, forecast, left in ahead
            for use in forecast.uses.values()
        )
        return round(expected) > self.stock.size

    def _order(self, ahead: _Ahead, need: Mapping[Kind, int]) -> tuple[Order | None, int]:
        """The next order, if anything is low, and how many such orders the work takes."""
        outlooks, stock = self._outlooks(ahead, need), self.stock
        qubits = sum(kind.width * own.plenty for kind, own in outlooks.items())
        orders = max(math.ceil(qubits / MAX_ORDER), 1)
        widest = max((kind.width for kind in outlooks), default=0)
        if (
            widest
            and isinstance(self._backend, Billed)
            and (tariff := self._backend.tariff(widest))
        ):
            demands = {
                kind: own.demand(orders, need.get(kind, 0), stock.left(kind))
                for kind, own in outlooks.items()
            }
            return weighed_order(demands, tariff), orders
        amounts = {}
        for kind, own in outlooks.items():
            enough, left = max(math.ceil(own.plenty / orders), need.get(kind, 0)), stock.left(kind)
            if left < max(need.get(kind, 0), enough * 2 / 3):
                amounts[kind] = enough - left
        return Order.of(amounts) if amounts else None, orders

    def _outlooks(self, ahead: _Ahead, need: Mapping[Kind, int]) -> dict[Kind, _Outlook]:
        """How many shots of each kind the calls will still use."""
        outlooks: dict[Kind, _Outlook] = defaultdict(_Outlook)
        spare: dict[Kind, int] = defaultdict(int)
        expected = 0.0
        for call, forecast, left in ahead:
            shots, runs = _shots(call), call.runs * left / forecast.batches
            for kind, use in forecast.uses.items():
                expected += shots * runs * use.mean
                own = outlooks[kind]
                own.mean += shots * runs * use.most
                own.variance += shots**2 * runs * use.variance
                own.plenty += shots * runs * use.most * (1 if forecast.exact else _MARGIN)
                spare[kind] = max(spare[kind], 0 if forecast.exact else _SPARE * shots)
        for kind, own in outlooks.items():
            own.plenty += _DEVIATIONS * math.sqrt(own.variance) + spare[kind]
        if not need:
            return outlooks
        # A rehearsal can be wrong, so the pace at which kinds have really gone counts as well.
        seen = self.stock.used + Counter(need)
        endless, scale = any(forecast.endless for _, forecast, _ in ahead), expected / seen.total()
        shots = max((_shots(call) for call, _, _ in ahead), default=1)
        for kind, count in seen.items():
            if kind in spare and not self.stock.draws:
                continue  # a first batch says little about the later ones
            own, now = outlooks[kind], need.get(kind, 0)
            if endless and self.stock.asked[kind] < 2:
                own.plenty = max(own.plenty, now)  # it may never come again
                continue
            own.plenty = max(own.plenty, now + _MARGIN * count * scale + _SPARE * shots)
            if now + count * scale > own.mean:
                own.mean = now + count * scale
                own.variance = max(own.variance, shots * own.mean)
        return outlooks


def _shots(call: Settings) -> int:
    return call.algorithm.shots_per_circuit
