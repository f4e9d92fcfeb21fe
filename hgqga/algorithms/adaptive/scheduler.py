"""The rounds of a run, and the scheduler that decides which round comes next.

A round samples a box, tries any points that the samples suggest, and then runs one search method.
A *global* round samples the whole cube, and searches a basin that has not been searched yet. A
*nearby* round samples around the incumbent, where a rugged function tends to hide a better point.
CMA-ES gets rounds too, soon if the function is rough, and so does a coordinate search if it is
separable. Under noise, the method of every round is the same `BasinRace`.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, Self

import numpy as np

from hgqga.algorithms.adaptive.archive import Archive, Evaluation, StartCandidates
from hgqga.algorithms.adaptive.cma_es import CMAES
from hgqga.algorithms.adaptive.coordinate_search import CoordinateSearch, crossover, is_additive
from hgqga.algorithms.adaptive.latin_hypercube import SET_SIZE
from hgqga.algorithms.adaptive.local_search import LocalSearch
from hgqga.algorithms.adaptive.noisy import BasinRace
from hgqga.algorithms.adaptive.quadratic import fit_trend_model, trend_model_points
from hgqga.algorithms.adaptive.space import Box, Reservations, Subspace
from hgqga.algorithms.adaptive.trust_region import TrustRegion
from hgqga.algorithms.adaptive.warm_start import WarmStart
from hgqga.arrays import Floats

# The order of the rounds, counted in rounds that take samples.
_CYCLE = 3  # the second round of each cycle is nearby, and the others are global
_CMA_ES_AFTER = 9
_CMA_ES_AFTER_IF_ROUGH = 2

# Half the side of a box in the unit cube, or of the box whose corners a trust region touches.
_WHOLE_CUBE_WIDTH = 0.5
_NEARBY_WIDTHS = (0.2, 0.1, 0.05)  # used in turn
_CMA_ES_WIDTHS = (0.15, 0.05)  # used in turn
_FIRST_DESCENT_WIDTH = 0.1  # wide, to step over ripples
_GLOBAL_DESCENT_WIDTH = 0.04  # narrow, to stay in the start's basin
_POLISH_WIDTH = 1e-3  # for a descent that refines the result of another method
_NEARBY_DESCENT_SHARE = 0.35  # of the round's own width

# A sample with a better point within the clearance is taken to lie in a known basin.
_CLEARANCE = 0.08  # of the cube's diagonal
_CLEARANCE_IN_SPACINGS = 1.3  # of the samples' spacing, which is less once they are dense
_CLEARANCE_UNDER_NOISE = 0.12

_TWO_SETS_FROM = 40  # evaluations; a smaller budget opens with one sample set, to afford a descent
_PARENT_CANDIDATES = 4  # the first parent of the separability test is among this many best samples
_TREND_RADIUS = 0.4  # of the distance to the corners of the round's box


class Method(Protocol):
    """A search method. Calls of `ask` and `learn` alternate until `ask` returns no point."""

    @property
    def best(self) -> Evaluation:
        """The best evaluation that the method has made or started from."""

    def granule(self) -> Box:
        """Return the box in the unit cube that the method is searching."""

    def ask(self, room: int) -> list[Floats]:
        """Return the next points to evaluate, or none if the method has ended.

        The method must reserve them, so that no other method proposes them too. `room` is how many
        can be evaluated at once. Any more wait for later generations.
        """

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Update the search with the evaluations of the points that `ask` last returned.

        They come in the same order as the points.
        """


class Round:
    """A part of a run that proposes random points of a box, and then a search method's points.

    The box extends `width` to each side of `centre`, whose categorical values it keeps. By default
    it is the whole unit cube. The evaluated random points are added to `starts`, a pool of starting
    points that several rounds may share. The round then calls `choose_method` to get its search
    method, and ends at once if that returns None.
    """

    def __init__(
        self,
        archive: Archive,
        reservations: Reservations,
        choose_method: Callable[["Round"], Method | None] | None,
        samples: int = 0,
        centre: Floats | None = None,
        width: float = _WHOLE_CUBE_WIDTH,
        starts: StartCandidates | None = None,
    ) -> None:
        cube = reservations.cube
        self.samples_due, self.takes_samples, self.width = samples, samples > 0, width
        self.starts = StartCandidates(archive) if starts is None else starts
        self.method: Method | None = None
        self.queue: deque[Floats] = deque()  # points that are reserved but not yet proposed
        self._archive, self._reservations = archive, reservations
        self._choose_method = choose_method
        self._centre = np.full(cube.size, 0.5) if centre is None else centre
        # The box always includes an integer variable's neighbouring values.
        self._box = cube.box(self._centre, np.maximum(width, cube.step) * cube.ordered)
        self._has_suggested = False
        self._evaluations: list[Evaluation] = []  # of the points that were last queued

    @classmethod
    def without_samples(cls, archive: Archive, reservations: Reservations, method: Method) -> Self:
        """Return a `Round` that skips the random points, and at once runs the search `method`."""
        round_ = cls(archive, reservations, None)
        round_.method = method
        return round_

    @property
    def has_incumbent(self) -> bool:
        """True if the search method that this round runs has found the run's best evaluation."""
        return self.method is not None and self._archive.is_best(self.method.best)

    def granule(self) -> Box:
        """Return the box in the unit cube that the round is sampling or searching."""
        return self._box if self.method is None else self.method.granule()

    def fill_queue(self, room: int) -> int:
        """Return the number of queued points, after refilling the queue if it was empty.

        The points come from this round's search method, which is told that `room` can be evaluated
        at once. Call this only after the round's random points have been evaluated. A result of 0
        means that the round is over.
        """
        if not self._has_suggested:
            self._has_suggested, self._evaluations = True, []
            self.queue.extend(self._suggest_points())
        if not self.queue:
            if self.method is None and self._choose_method is not None:
                self.method = self._choose_method(self)
            if self.method is not None:
                self._evaluations = []
                self.queue.extend(self.method.ask(room))
        return len(self.queue)

    def take(self, count: int) -> list[Floats]:
        """Remove and return the first `count` points of the queue."""
        return [self.queue.popleft() for _ in range(count)]

    def learn(self, evaluations: list[Evaluation]) -> None:
        """Record the evaluations of this round's points.

        Random points become candidates for the start of a local search. The points of a search
        method are passed to that method, once all that it asked for have been evaluated.
        """
        self._evaluations += evaluations
        if self.method is None:
            self.samples_due = max(0, self.samples_due - len(evaluations))
            for evaluation in evaluations:
                self._archive.add_sample(evaluation)
                self.starts.add(evaluation)
        elif not self.queue:
            self.method.learn(self._evaluations)

    def _suggest_points(self) -> list[Floats]:
        """Return extra points to evaluate between sampling and searching. By default, none."""
        return []


class TrendRound(Round):
    """A `Round` that also evaluates the minimum of a quadratic fitted to its random points."""

    def _suggest_points(self) -> list[Floats]:
        if not self.takes_samples:  # a run resumed for one batch at a time would try nothing else
            return []
        archive, reservations, cube = self._archive, self._reservations, self._reservations.cube
        samples = np.array(archive.samples, np.int64)
        z = (archive.normalised[samples] - self._centre) / self.width
        by_distance = np.square(z).sum(axis=1).argsort(kind="stable")
        nearest = by_distance[: trend_model_points(cube.variables)]
        values = archive.values[samples[nearest]]
        deltas = values - values.min(initial=math.inf)
        if not deltas.any():
            return []
        radius = _TREND_RADIUS * math.sqrt(cube.variables)
        model = fit_trend_model(z[nearest], deltas).substitute(radius * np.eye(cube.size))
        minimum = TrustRegion.ball(self._centre, radius * self.width).minimise(model)
        return reservations.reserve(reservations.make_feasible(cube.denormalise(minimum)))


class SeparabilityRound(TrendRound):
    """A run's first `Round`, which tests whether the function is a sum of one-variable terms.

    It swaps coordinates between two good points. For such a function, the two new points' values
    have the same sum as the old ones'. If a previous run began this test, set `parents` to the two
    points that it used.
    """

    parents: tuple[Floats, Floats] | None = None

    def is_separable(self) -> bool:
        """Return True if the test suggests that the objective is a sum of one-variable terms."""
        family = [self._archive.find(member) for member in self._parents_and_children()]
        return bool(family) and is_additive(family)

    def _suggest_points(self) -> list[Floats]:
        points = super()._suggest_points()
        archive, cube = self._archive, self._reservations.cube
        self.parents = self.parents or self._choose_parents()
        for member in self._parents_and_children():
            if archive.find(member) is None:
                points += self._reservations.reserve(cube.denormalise(member))
        return points

    def _choose_parents(self) -> tuple[Floats, Floats] | None:
        """Return the best two random points that differ in every numeric variable, or None.

        Binary and categorical variables are copied from the first point to the second.
        """
        archive, graded = self._archive, self._reservations.cube.graded
        ranked = archive.normalised[archive.sort_best_first(archive.samples)]
        for first, second in itertools.product(ranked[:_PARENT_CANDIDATES], ranked):
            if (first != second)[graded].all():
                return first, np.where(graded, second, first)  # with the same choices and bits
        return None

    def _parents_and_children(self) -> list[Floats]:
        if self.parents is None:
            return []
        return [*self.parents, *crossover(*self.parents, self._reservations.cube.graded)]


class Scheduler:
    """Plans a run as a series of `Round`s, each of some random points and one search method.

    Rounds over the whole cube alternate with rounds near the best point. CMA-ES is added if the
    function seems rough, and a coordinate search if it seems separable. `budget` is the run's
    remaining evaluations, and `batch` the number in a generation.
    """

    def __init__(
        self, archive: Archive, reservations: Reservations, budget: int, batch: int, noisy: bool
    ) -> None:
        cube, repair = reservations.cube, reservations.repair
        self.methods_started = 0
        self._archive, self._reservations, self._budget = archive, reservations, budget
        self._ordered_variables = max(1, int(cube.ordered.sum()))
        self._race = BasinRace(archive, reservations, budget, batch) if noisy else None
        self._round_class = Round if noisy else TrendRound
        needs_more_than_descents = cube.graded.sum() > 1 and not noisy
        self._uses_cma_es = needs_more_than_descents and not (repair and repair.equality.any())
        self._tests_separability = needs_more_than_descents and not (repair or cube.domain.limits)
        # The rounds that come before the usual cycle goes on. Each is given the generation's room.
        self._due: deque[Callable[[int], Round]] = deque([self._first_round])
        self._open_rounds = self._cycle_rounds = self._cma_es_rounds = 0
        # The value of `_cycle_rounds` when CMA-ES last ended, or infinity while it is running.
        self._cma_es_ended_at: float = -_CMA_ES_AFTER_IF_ROUGH
        self._global_starts = StartCandidates(archive)
        self._best_region: TrustRegion | None = None  # has the shape of the incumbent's basin
        self._coordinate_search: CoordinateSearch | None = None
        self._warm = (
            WarmStart(archive, reservations, self._global_starts) if archive.count else None
        )
        self._unfinished = None if self._warm is None or noisy else self._warm.find_descent()
        if self._unfinished and self._warm and not self._warm.ends_in_coordinate_search:
            self._due.appendleft(self._resume_descent)

    def open_round(self, room: int) -> Round | None:
        """Begin and return the run's next round: some random points, and then a search method.

        Under noise, return None while another round is under way. A round that draws random points
        draws at least `room`, which fills the generation.
        """
        if self._race and self._open_rounds:
            return None
        self._open_rounds += 1
        if self._due:
            return self._due.popleft()(room)
        wait = _CMA_ES_AFTER_IF_ROUGH if self._archive.seems_rough else _CMA_ES_AFTER
        best = self._archive.best
        cma_es_is_due = self._uses_cma_es and self._cycle_rounds >= self._cma_es_ended_at + wait
        if cma_es_is_due and best is not None:
            return self._cma_es_round(best)
        return self._cycle_round(room)

    def close_round(self, finished: Round) -> None:
        """Record that a round has ended, and queue the rounds that follow from it."""
        self._open_rounds -= 1
        method = finished.method
        if isinstance(method, LocalSearch) and finished.has_incumbent:
            self._best_region = method.broad_region or self._best_region
        elif isinstance(method, CMAES):
            self._cma_es_ended_at = self._cycle_rounds
            if finished.has_incumbent and not self._reservations.cube.real.all():
                self._due.append(self._polish_round)
        elif isinstance(method, CoordinateSearch):
            # Other rounds come before it resumes: the function may be separable only in places.
            if method.resumed:
                self._due += [self._cycle_round] * _CYCLE
            else:
                self._due.append(self._polish_round)
            if not method.found_inseparable:
                self._due.append(self._resume_coordinate_search)

    # The kinds of round.

    def _first_round(self, room: int) -> Round:
        """Return the opening round, which samples the whole cube and then starts a search.

        It draws fewer points if earlier runs have supplied some. Otherwise it draws at least
        `room`.
        """
        if self._race:
            samples = self._race.first_samples
        else:
            wanted = SET_SIZE * (2 if self._budget >= _TWO_SETS_FROM else 1)
            sets = math.ceil((wanted - self._archive.sample_count) / SET_SIZE)
            samples = max(sets * SET_SIZE, room) if sets > 0 else 0
        round_class = SeparabilityRound if self._tests_separability else self._round_class
        round_ = round_class(
            self._archive,
            self._reservations,
            self._first_method,
            samples,
            starts=self._global_starts,
        )
        if isinstance(round_, SeparabilityRound) and self._warm is not None:
            round_.parents = self._warm.find_parents()
        return round_

    def _cycle_round(self, room: int) -> Round:
        """Return a round that samples the whole cube or, every third time, near the best point.

        `room` is how many points the generation can still take.
        """
        archive, reservations, race = self._archive, self._reservations, self._race
        samples = race.later_samples if race else max(SET_SIZE, room)
        best = race.best if race and race.basins else archive.best
        cycles, position = divmod(self._cycle_rounds, _CYCLE)
        self._cycle_rounds += 1
        if best is not None and position == 1:
            width = _NEARBY_WIDTHS[cycles % len(_NEARBY_WIDTHS)]
            return self._round_class(
                archive, reservations, self._nearby_method, samples, best.normalised, width
            )
        return self._round_class(
            archive, reservations, self._global_method, samples, starts=self._global_starts
        )

    def _cma_es_round(self, best: Evaluation) -> Round:
        subspace = self._graded_subspace(best)
        width = _CMA_ES_WIDTHS[self._cma_es_rounds % len(_CMA_ES_WIDTHS)]
        centre = subspace.project(best.normalised)
        region = TrustRegion.ball(centre, width * math.sqrt(subspace.size))
        if self._warm is not None and not self._cma_es_rounds:
            earlier = self._warm.find_population(subspace, best)
            if earlier is not None and earlier.radius < region.radius:
                region = earlier
        self._cma_es_rounds += 1
        self._cma_es_ended_at = math.inf
        return self._round_of(CMAES(self._archive, subspace, best, region))

    def _resume_descent(self, _room: int) -> Round:
        """Return a `Round` that continues the local search in which a previous run was stopped."""
        assert self._unfinished is not None
        centre, region, by_bfgs = self._unfinished
        search = LocalSearch(self._archive, self._reservations, centre, region)
        # A gradient costs an evaluation for each variable, which a small budget cannot repay.
        if by_bfgs and self._budget > 3 * self._ordered_variables:
            search.switch_to_bfgs(centre, region, trust_shape=True)
        elif region.radius < _POLISH_WIDTH:
            search.restore_trials()
        return self._round_of(search)

    def _polish_round(self, _room: int) -> Round:
        """Return a round that refines the run's best point, from a very small trust region."""
        best = self._archive.best
        assert best is not None
        region = self._ball(best, _POLISH_WIDTH)
        return self._round_of(LocalSearch(self._archive, self._reservations, best, region))

    def _resume_coordinate_search(self, _room: int) -> Round:
        assert self._coordinate_search is not None
        self._coordinate_search.resume()
        return self._round_of(self._coordinate_search)

    def _round_of(self, method: Method) -> Round:
        self.methods_started += 1
        return Round.without_samples(self._archive, self._reservations, method)

    # The method that follows a round's samples.

    def _first_method(self, round_: Round) -> Method | None:
        archive, best, warm = self._archive, self._archive.best, self._warm
        if isinstance(round_, SeparabilityRound) and round_.is_separable() and best is not None:
            self.methods_started += 1
            earlier_rows = None if warm is None else warm.latest_rows
            subspace = self._graded_subspace(best)
            self._coordinate_search = CoordinateSearch(archive, subspace, best, earlier_rows)
            return self._coordinate_search
        if not (self._unfinished and warm):
            return self._start_search(round_, 0.0, _FIRST_DESCENT_WIDTH)
        if warm.ends_in_coordinate_search:  # the descent has waited for the separability test
            self._due.appendleft(self._resume_descent)
        elif round_.takes_samples or warm.ends_in_samples():
            return self._global_method(round_)
        return None

    def _global_method(self, round_: Round) -> Method | None:
        diagonal = math.sqrt(self._ordered_variables)
        if self._race:
            clearance = _CLEARANCE_UNDER_NOISE * diagonal
        else:
            spacing = max(1, self._archive.sample_count) ** (-1 / self._ordered_variables)
            clearance = min(_CLEARANCE * diagonal, _CLEARANCE_IN_SPACINGS * spacing)
        return self._start_search(round_, clearance, _GLOBAL_DESCENT_WIDTH)

    def _nearby_method(self, round_: Round) -> Method | None:
        # No clearance is asked for, since all of its samples lie close to the incumbent.
        return self._start_search(round_, 0.0, _NEARBY_DESCENT_SHARE * round_.width, nearby=True)

    def _start_search(
        self, round_: Round, clearance: float, width: float, *, nearby: bool = False
    ) -> Method | None:
        """Return a local search from the best of a round's random points, or None if it has none.

        Points with no better one within `clearance` are preferred. `width` sizes the first trust
        region, and `nearby` says that the points were drawn around the run's best one.
        """
        start = round_.starts.take(clearance)
        if self._race and self._archive.best:
            self.methods_started += 1
            self._race.add_basin(start, nearby)
            return self._race
        if start is None:
            return None
        self.methods_started += 1
        region = self._ball(start, width)
        if nearby and self._best_region is not None:
            region = replace(self._best_region, centre=region.centre, radius=region.radius)
        return LocalSearch(self._archive, self._reservations, start, region)

    def _ball(self, centre: Evaluation, width: float) -> TrustRegion:
        return TrustRegion.ball(centre.normalised, width * math.sqrt(self._ordered_variables))

    def _graded_subspace(self, base: Evaluation) -> Subspace:
        return Subspace(self._reservations, base.normalised, self._reservations.cube.graded)
