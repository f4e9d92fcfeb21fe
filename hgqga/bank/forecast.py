"""Forecasts which circuit pieces an algorithm will ask for, so that a bank can stock them.

The algorithm is rehearsed on the NumPy simulator, with made-up objectives. A *kind* is a piece's
gates and angles, and a batch's pieces are grouped by kind.
"""

import dataclasses
import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hgqga import seeds
from hgqga.algorithms.domain import Granule
from hgqga.algorithms.rehearsal import rehearse
from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends.numpy import NumpyBackend
from hgqga.call import Settings
from hgqga.ir import Batch, Workload
from hgqga.ir.batch import shots_of
from hgqga.ir.pieces import Kind, PiecesOfKind, group_by_kind

_LANDSCAPES = 4  # run i of a rehearsal gets landscape i % 4 of `_Landscapes`
_RUNS, _FEWEST_RUNS = 128, 8  # in a rehearsal
_QUBITS = 200_000  # that one rehearsal measures, over all its runs and batches
_GENERATIONS = 200  # a longer run is assumed to go on as it began
_LONGER = 40  # times as many generations are rehearsed if new kinds are still appearing
_PILOT_GENERATIONS, _PILOT_BATCHES = 24, 3
_MAX_KINDS = 5_000
_MAX_WIDTH = 10  # a wider piece is too slow to simulate here, so it gets random bits


class Use(NamedTuple):
    """Statistics of how many times one run measures one particular subcircuit."""

    mean: float
    most: float  # the mean on the landscape that uses the kind most
    variance: float


@dataclass(frozen=True)
class Forecast:
    """A prediction of the subcircuits that one run will measure.

    `uses` has the expected number of copies of each subcircuit over the whole run, and `batches` is
    the most batches that the run sends. Each shot of `run.sample` counts as a copy.
    """

    uses: dict[Kind, Use]
    batches: int
    pieces: int | None = None  # the most kinds in one batch of many runs, if they are few
    exact: bool = False  # every batch is the same, so `uses` is an upper bound
    endless: bool = False  # new kinds keep appearing, so no stock can hold them all


class Forecaster:
    """Predicts and caches which subcircuits an algorithm will measure, from simulated runs.

    No forecast depends on the seed, the function or its bounds.
    """

    def __init__(self) -> None:
        self._forecasts: dict[Any, Forecast] = {}
        self._makes_new_wide_pieces: dict[Any, bool] = {}

    def forecast(self, settings: Settings, effort: int) -> Forecast:
        """Predict the subcircuits that one run measures. More `effort` simulates more runs.

        More runs find rarer subcircuits.
        """
        if effort > 1 and ((first := self.forecast(settings, 1)).exact or first.endless):
            return first
        key = _cache_key(settings), effort
        if key not in self._forecasts:
            self._forecasts[key] = _forecast(_without_constraints(settings), effort)
        return self._forecasts[key]

    def makes_new_wide_pieces(self, settings: Settings) -> bool:
        """Return True if a run's first circuits have pieces of over two qubits that seldom repeat.

        A bank cannot serve those. Finding out takes a few simulated batches, where a forecast would
        take hundreds.
        """
        key = _cache_key(settings)
        if key not in self._makes_new_wide_pieces:
            self._makes_new_wide_pieces[key] = _wide_pieces_differ(_without_constraints(settings))
        return self._makes_new_wide_pieces[key]


def _cache_key(settings: Settings) -> tuple[Any, ...]:
    """Return all that a run's circuits depend on, when its objective is made up."""
    algorithm, domain = settings.algorithm, settings.domain
    spans = np.where(domain.whole, domain.high - domain.low, -1).tobytes()
    return type(algorithm), repr(algorithm.settings()), spans, settings.budget, settings.uses_cache


def _without_constraints(settings: Settings) -> Settings:
    """Return the settings with no constraints, for a simulated run.

    The shots for points that violate a constraint are bought only when they are needed, since
    stocking for the worst case would take a hundred times as much.
    """
    return dataclasses.replace(settings, problem=settings.problem.without_constraints())


def _wide_pieces_differ(settings: Settings) -> bool:
    """Return True if, in a few batches, over half of the pieces of over two qubits are distinct."""
    if not settings.problem.space.has_free_variables:
        return False
    copies: Counter[Kind] = Counter()
    batches = _rehearse_batches(settings, 2, 1, _PILOT_GENERATIONS)
    for _, groups in itertools.islice(batches, _PILOT_BATCHES):
        for group in groups:
            if group.kind.width > 2:
                copies[group.kind] += len(group)
    return 2 * len(copies) > copies.total()


def _forecast(settings: Settings, effort: int) -> Forecast:
    if not settings.problem.space.has_free_variables:
        return Forecast({}, 0)
    workload = settings.workload(2)
    if not workload.batches:
        return Forecast({}, 0)
    # A pilot of two runs spares a costly algorithm the full rehearsal if its circuits never change.
    example, pilot, never_changes = group_by_kind(workload.example), [], True
    pilot_batches = _rehearse_batches(settings, 2, 1, _PILOT_GENERATIONS)
    copies = workload.shots // settings.algorithm.shots_per_circuit
    for batch, groups in itertools.islice(pilot_batches, workload.batches):
        pilot += groups
        never_changes &= _layout(groups) == _layout(example) and shots_of(batch, 1) == copies
        if not never_changes and sum(map(len, pilot)) > _PILOT_BATCHES * sum(map(len, example)):
            break
    if not (never_changes and pilot):
        return _statistical_forecast(settings, workload, pilot, effort)
    counts: dict[Kind, float] = defaultdict(float)
    for group in example:
        counts[group.kind] += len(group) * copies * workload.batches / 2
    uses = {kind: Use(count, count, 0) for kind, count in counts.items()}
    return Forecast(uses, workload.batches, len(example), exact=True)


def _statistical_forecast(
    settings: Settings, workload: Workload, pilot: list[PiecesOfKind], effort: int
) -> Forecast:
    """Predict how often a run measures each subcircuit, by averaging over many simulated runs.

    A higher `effort` simulates more runs. `workload` gives the size and number of the batches.
    `pilot` holds the subcircuits of two other runs. If many of those are not found here, the
    algorithm is taken to make new subcircuits without end.
    """
    batches = workload.batches
    qubits = max(workload.example.size * workload.example.width // 2, 1)
    runs = effort * max(min(_RUNS, _QUBITS // (qubits * batches)), _FEWEST_RUNS)
    runs -= runs % _LANDSCAPES
    generations = min(max(effort * _QUBITS // (qubits * runs), _PILOT_GENERATIONS), _GENERATIONS)
    counts = _count_kinds(settings, runs, generations, batches)
    if counts.still_growing:  # QEA's angles drift, for one, so its start says little of the rest
        counts = _count_kinds(settings, runs, _LONGER * generations, batches)

    kinds, table = counts.kinds, counts.per_run
    most = table.reshape(len(kinds), runs // _LANDSCAPES, _LANDSCAPES).mean(axis=1).max(axis=1)
    figures = map(Use, table.mean(axis=1).tolist(), most.tolist(), table.var(axis=1).tolist())
    uses, runs_using = dict(zip(kinds, figures, strict=True)), np.count_nonzero(table, axis=1)
    # Many kinds that only one run made, or only the pilot, mean that new ones will keep coming.
    in_one_run = table[runs_using == 1].sum()
    only_in_pilot = sum(len(group) for group in pilot if group.kind not in uses)
    if in_one_run <= 0.01 * table.sum() and only_in_pilot <= 0.1 * sum(map(len, pilot)):
        return Forecast(uses, batches, counts.most_in_a_batch)
    pilot_kinds = {group.kind for group in pilot}
    common = {
        kind: uses[kind]
        for kind, count in zip(kinds, runs_using, strict=True)
        if count > 1 and kind in pilot_kinds
    }
    return Forecast(common, batches, endless=True)


class _KindCounts(NamedTuple):
    """How often each simulated run measured each distinct subcircuit."""

    kinds: list[Kind]
    per_run: Floats  # (kinds, runs): the pieces that each run used, scaled to a run's full length
    most_in_a_batch: int  # kinds
    still_growing: bool  # the rehearsal was cut short, and its second half brought many new kinds


def _count_kinds(settings: Settings, runs: int, generations: int, batches: int) -> _KindCounts:
    """Simulate the start of some runs, and count how often each measures each subcircuit.

    Only the first `generations` are simulated. The counts are scaled up to the `batches` batches of
    circuits that a whole run sends.
    """
    copies: dict[Kind, Ints] = defaultdict(lambda: np.zeros(runs, np.int64))  # in each run
    seen = most_in_a_batch = kinds_in_first_half = 0
    rehearsal = _rehearse_batches(settings, runs, 0, generations)
    for batch, groups in itertools.islice(rehearsal, batches):
        seen, most_in_a_batch = seen + 1, max(most_in_a_batch, len(groups))
        for group in groups:
            by_run = np.bincount(group.circuits * runs // batch.size, minlength=runs)
            copies[group.kind] += by_run * shots_of(batch, 1)
        if 2 * seen <= generations:
            kinds_in_first_half = len(copies)
        if len(copies) > _MAX_KINDS:
            break
    per_run = np.array(list(copies.values()), float).reshape(-1, runs) * (batches / max(seen, 1))
    still_growing = seen < batches and 1.1 * kinds_in_first_half < len(copies) <= _MAX_KINDS
    return _KindCounts(list(copies), per_run, most_in_a_batch, still_growing)


def _layout(groups: list[PiecesOfKind]) -> set[tuple[Kind, bytes, bytes]]:
    """Return each group's gates, circuit indices and qubits, hashable, to compare two batches."""
    return {(group.kind, group.circuits.tobytes(), group.qubits.tobytes()) for group in groups}


def _rehearse_batches(
    settings: Settings, runs: int, seed: int, generations: int
) -> Iterator[tuple[Batch, list[PiecesOfKind]]]:
    """Simulate runs on made-up objectives, and yield each batch with its grouped subcircuits."""
    search = settings.algorithm.start_checked(settings.domain, runs, seed, settings.budget)
    rng = seeds.generator(seed, seeds.Stream.BANK)
    landscapes, simulator = _Landscapes(settings.domain, runs, rng), NumpyBackend()
    groups_of = functools.lru_cache(maxsize=1)(group_by_kind)  # each batch is split only once

    def sample(batch: Batch, shots: int) -> Bits:
        if groups_of(batch)[-1].kind.width > _MAX_WIDTH:
            return rng.random((batch.size, shots, batch.width)) < 0.5
        return simulator.sample(batch, shots, int(rng.integers(2**31)))

    # With a cache, repeats are free, so only the number of batches limits a run.
    budget = math.inf if settings.uses_cache else settings.budget
    rehearsal = rehearse(search, runs, budget, sample, landscapes.values)
    for batch in itertools.islice(rehearsal, generations):
        if batch is not None:
            yield batch, groups_of(batch)


class _Landscapes:
    """Four made-up objectives for trial runs: a bowl, ripples, pure noise and a constant."""

    def __init__(self, domain: Granule, runs: int, rng: np.random.Generator) -> None:
        self._domain, self._rng = domain, rng
        # Some bowls have their bottom outside the box, and so are slopes.
        self._centres = rng.uniform(-0.25, 1.25, (runs, 1, len(domain.low)))
        self._which = np.arange(runs)[:, None] % _LANDSCAPES

    def values(self, points: Floats) -> Floats:
        """Evaluate points (runs, k, variables), each run on its own invented objective."""
        low, high = self._domain.low / 2, self._domain.high / 2  # halves never overflow
        away = (points / 2 - low) / (high - low) - self._centres
        bowl, ripples = (away**2).sum(axis=2), np.sin(1e3 * away).sum(axis=2)
        values: Floats = np.choose(self._which, [bowl, ripples, self._rng.random(bowl.shape), 0.0])
        return values
