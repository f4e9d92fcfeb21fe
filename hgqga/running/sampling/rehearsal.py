"""Learns which pieces an algorithm will ask for, by running it on `numpy` with made-up values."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.arrays import Floats, Ints
from hgqga.backends.numpy import NumpyBackend
from hgqga.genetics.granule import Granule
from hgqga.ir import Batch
from hgqga.ir.lots import Kind, Lot, lots
from hgqga.running.call import Settings

_LANDSCAPES = 4  # run i meets landscape i % 4 of `_Landscapes`
_RUNS, _FEWEST_RUNS = 128, 8
_QUBITS = 200_000  # that one rehearsal measures, over all its runs and batches
_GENERATIONS = 200  # after which a rehearsal is taken to go on as it began
_LONGER = 40  # times as many, if its pieces are then still changing
_PILOT_GENERATIONS, _PILOT_BATCHES = 24, 3
_MOST_KINDS = 5_000
_WIDEST = 10  # a wider piece is too slow to rehearse, and its bits are coin tosses


class Use(NamedTuple):
    """How often one run measures a kind."""

    mean: float
    most: float  # the mean on the landscape that uses it most
    variance: float


@dataclass(frozen=True)
class Forecast:
    """What one run will ask for, in at most `batches` batches."""

    uses: dict[Kind, Use]
    batches: int
    pieces: int | None = None  # the most distinct ones in a batch of many runs, if they are few
    exact: bool = False  # every batch is the same, so this is the most that it can ask
    endless: bool = False  # it keeps making new kinds, which no stock can hold


class Rehearsals:
    """Forecasts, each made once. They depend on neither the seed, the function nor its bounds."""

    def __init__(self) -> None:
        self._known: dict[Any, Forecast] = {}

    def forecast(self, settings: Settings, effort: int) -> Forecast:
        """`effort` multiplies the runs that are rehearsed, which brings out rarer kinds."""
        if effort > 1 and ((first := self.forecast(settings, 1)).exact or first.endless):
            return first
        algorithm, domain = settings.algorithm, settings.domain
        spans = np.where(domain.whole, domain.high - domain.low, -1).tobytes()
        key = type(algorithm), repr(algorithm.settings()), spans, settings.budget, settings.caches
        if (key, effort) not in self._known:
            # What barred points use comes from top-ups: the worst case would stock a hundredfold.
            plain = dataclasses.replace(settings, constraints=None, limits=None)
            self._known[key, effort] = _forecast(plain, effort)
        return self._known[key, effort]


def _forecast(settings: Settings, effort: int) -> Forecast:
    if not settings.searches:
        return Forecast({}, 0)
    work = settings.workload(2)
    if not work.batches:
        return Forecast({}, 0)
    # A pilot of two runs spares a costly algorithm the rehearsal, if its circuits never change.
    example, pilot, steady = lots(work.example), [], True
    for _, own in itertools.islice(_rehearsed(settings, 2, 1, _PILOT_GENERATIONS), work.batches):
        pilot += own
        steady &= _places(own) == _places(example)
        if not steady and sum(map(len, pilot)) > _PILOT_BATCHES * sum(map(len, example)):
            break
    if steady and pilot:
        counts: dict[Kind, float] = defaultdict(float)
        for lot in example:
            counts[lot.kind] += len(lot) * work.batches / 2
        uses = {kind: Use(count, count, 0) for kind, count in counts.items()}
        return Forecast(uses, work.batches, len(example), exact=True)
    qubits = max(work.example.size * work.example.width // 2, 1)
    runs = effort * max(min(_RUNS, _QUBITS // (qubits * work.batches)), _FEWEST_RUNS)
    runs -= runs % _LANDSCAPES
    generations = min(max(effort * _QUBITS // (qubits * runs), _PILOT_GENERATIONS), _GENERATIONS)
    kinds, table, pieces, drifts = _counted(settings, runs, generations, work.batches)
    if drifts:  # as QEA's angles do, step by step, so its beginning says little of the rest
        kinds, table, pieces, _ = _counted(settings, runs, _LONGER * generations, work.batches)
    most = table.reshape(len(kinds), runs // _LANDSCAPES, _LANDSCAPES).mean(axis=1).max(axis=1)
    figures = map(Use, table.mean(axis=1).tolist(), most.tolist(), table.var(axis=1).tolist())
    uses, users = dict(zip(kinds, figures, strict=True)), np.count_nonzero(table, axis=1)
    # Kinds that only one run made, or only the pilot's seed, foretell ever more new ones.
    strange = sum(len(lot) for lot in pilot if lot.kind not in uses)
    if table[users == 1].sum() <= 0.01 * table.sum() and strange <= 0.1 * sum(map(len, pilot)):
        return Forecast(uses, work.batches, pieces)
    met = {lot.kind for lot in pilot}
    common = {k: uses[k] for k, count in zip(kinds, users, strict=True) if count > 1 and k in met}
    return Forecast(common, work.batches, endless=True)


def _counted(
    settings: Settings, runs: int, generations: int, batches: int
) -> tuple[list[Kind], Floats, int, bool]:
    """A rehearsal's kinds, each run's use of them (kinds, runs), and its most lots in a batch.

    Last, whether it was cut short while its second half still brought many new kinds.
    """
    users: dict[Kind, list[Ints]] = defaultdict(list)
    seen = pieces = early = 0
    for batch, own in itertools.islice(_rehearsed(settings, runs, 0, generations), batches):
        seen, pieces = seen + 1, max(pieces, len(own))
        for lot in own:
            users[lot.kind].append(lot.circuits * runs // batch.size)
        early = len(users) if 2 * seen <= generations else early
        if len(users) > _MOST_KINDS:
            break
    table = np.array([np.bincount(np.concatenate(own), minlength=runs) for own in users.values()])
    drifts = seen < batches and 1.1 * early < len(users) <= _MOST_KINDS
    return list(users), table.reshape(-1, runs) * (batches / max(seen, 1)), pieces, drifts


def _places(own: list[Lot]) -> set[tuple[Kind, bytes, bytes]]:
    return {(lot.kind, lot.circuits.tobytes(), lot.qubits.tobytes()) for lot in own}


def _rehearsed(
    settings: Settings, runs: int, seed: int, generations: int
) -> Iterator[tuple[Batch, list[Lot]]]:
    """The batches of some runs, through the protocol that every algorithm has."""
    domain = settings.domain
    search = settings.algorithm.start_checked(domain, runs, seed, settings.budget)
    rng = seeds.generator(seed, seeds.Stream.BANK)
    landscapes, simulator = _Landscapes(domain, runs, rng), NumpyBackend()
    spent, running = np.zeros(runs, np.int64), np.ones(runs, bool)
    for _ in range(generations):
        bits = None
        if (batch := search.circuits()) is not None:
            own = lots(batch)
            yield batch, own
            if own[-1].kind.width > _WIDEST:
                bits = rng.random((batch.size, batch.width)) < 0.5
            else:
                bits = simulator.sample(batch, 1, int(rng.integers(2**31)))[:, 0]
        proposal = search.propose(bits)
        wanted = running[:, None].repeat(proposal.points.shape[1], axis=1)
        if proposal.wanted is not None:
            wanted &= proposal.wanted
        if not settings.caches:  # if repeats are free, the number of batches is the limit
            spent += wanted.sum(axis=1)
        running = spent < settings.budget
        if not running.any():
            return
        search.learn(np.where(wanted, landscapes.values(proposal.points), np.nan), running)
        if search.done:
            return


class _Landscapes:
    """Made-up objectives: a bowl, ripples, noise and a plain. Real ones lie somewhere between."""

    def __init__(self, domain: Granule, runs: int, rng: np.random.Generator) -> None:
        self._domain, self._rng = domain, rng
        # Some bowls have their bottom outside the box, and so are slopes.
        self._centres = rng.uniform(-0.25, 1.25, (runs, 1, len(domain.low)))
        self._which = np.arange(runs)[:, None] % _LANDSCAPES

    def values(self, points: Floats) -> Floats:
        """The values (runs, k) of points (runs, k, variables)."""
        low, high = self._domain.low / 2, self._domain.high / 2  # halves never overflow
        away = (points / 2 - low) / (high - low) - self._centres
        bowl, ripples = (away**2).sum(axis=2), np.sin(1e3 * away).sum(axis=2)
        values: Floats = np.choose(self._which, [bowl, ripples, self._rng.random(bowl.shape), 0.0])
        return values
