"""What a call returns."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray

from hgqga.algorithms.search import Proposal
from hgqga.arrays import Floats, Ints, Mask
from hgqga.genetics.selection import best_place
from hgqga.problems.constraints import Constraints
from hgqga.problems.space import Space
from hgqga.running import answers, order
from hgqga.running.answers import Estimates
from hgqga.running.call import Settings
from hgqga.running.history import Histories, Step, taken
from hgqga.running.outputs import unmet

FINISHED = "The search ran to its end."
RUNNING = "The search has not ended yet."
CALLBACK = "The callback stopped the search."
TIMED_OUT = "The search stopped at max_time. With a journal, resuming goes on from here."
_MAXFEV = "The search spent maxfev."
_TARGET = "The search reached the target."
_LENGTHENING = ("iterations", "levels")  # settings
ALL_FIXED = (
    "Every variable is fixed, so there is nothing to search. Bounds are a (low, high) pair for "
    "each variable, not the lows and then the highs."
)
_ONLY_NAN = "Every value of the objective was NaN."
_ONLY_PENALTIES = "No value of the objective was finite, so no usable point was found."
_INFEASIBLE = "No feasible point was found."


@dataclass(frozen=True, eq=False)
class History:
    """Every evaluation, in order: `x` is (nfev, d), and the other arrays are (nfev,)."""

    x: Floats
    fun: Floats
    outputs: dict[str, Floats] = field(default_factory=dict)  # NaN where one is missing
    maxcv: Floats = field(default_factory=lambda: np.empty(0))  # 0 within the limits
    _space: Space | None = field(default=None, repr=False)

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Each variable's values by its name, with choices as they were given."""
        assert self._space is not None  # a result's history has it
        return self._space.columns(self.x)


@dataclass(frozen=True, eq=False)
class Generation:
    """One generation of one run, including any points that came from the cache."""

    level: int  # from 1
    number: int  # within its level, from 0
    granule: Floats  # (d, 2): low and high
    x: Floats  # (k, d)
    fun: Floats  # (k,)
    chromosomes: tuple[str, ...]  # the measured bits; "" for a point not decoded from any
    sampled: Mask  # (k,): which points came from circuits
    evaluation: Ints  # (k,): each point's place in the history


@dataclass(frozen=True, eq=False)
class Result:
    """One run: SciPy's fields, the seed, and the history. `fun` is in the user's own sign."""

    x: Floats
    fun: float
    nfev: int
    nit: int
    success: bool
    message: str
    seed: int
    run: int
    fun_error: float | None  # the standard error of `fun`, which under noise is an estimate
    _results: "Results" = field(repr=False)

    @cached_property
    def history(self) -> History:
        """Every evaluation, in order."""
        histories, settings = self._results.histories, self._results.settings
        own = self.run, slice(self.nfev)
        x, fun = histories.x[own].copy(), histories.fun[own].copy()
        outputs = {name: output[own].copy() for name, output in histories.outputs.items()}
        return History(x, fun, outputs, order.violations(settings, fun, outputs), settings.space)

    @property
    def params(self) -> dict[str, Any]:
        """The answer by the variables' names, with integers as `int` and choices as given."""
        return self._results.settings.space.params(self.x)

    @property
    def outputs(self) -> dict[str, float]:
        """The objective's further outputs at the answer. Under noise, the means of its repeats."""
        return {name: output.item(self.run) for name, output in self._results.outputs.items()}

    @property
    def maxcv(self) -> float:
        """How far the answer's outputs lie past their limits at most: 0 if it is feasible."""
        return self._results.maxcv.item(self.run)

    @cached_property
    def generations(self) -> list[Generation]:
        """The granule, points and chromosomes of each generation."""
        generations: list[Generation] = []
        for step in self._results.steps:
            if step.proposal is not None and step.used[self.run].any():
                goes_on = generations and generations[-1].level == step.proposal.level[self.run]
                number = generations[-1].number + 1 if goes_on else 0
                generations.append(self._generation(step, step.proposal, number))
        return generations

    @property
    def settings(self) -> dict[str, Any]:
        """The call's settings as plain data, with the variables' names and the backend."""
        settings, backend = self._results.settings, self._results.backend
        return {"variables": list(settings.space.names), **settings.describe(), "backend": backend}

    @property
    def jobs(self) -> list[dict[str, Any]]:
        """The hardware jobs behind the call, with their ids and the usage that was reported."""
        return self._results.jobs

    def _generation(self, step: Step, proposal: Proposal, number: int) -> Generation:
        used, level = step.used[self.run], int(proposal.level[self.run])
        slots, space = step.slots[self.run, used], self._results.settings.space
        edges = np.vstack([proposal.granule.low[self.run], proposal.granule.high[self.run]])
        sampled = used[used] if proposal.sampled is None else proposal.sampled[self.run, used]
        chromosomes = [""] * len(slots)
        if proposal.chromosomes is not None:
            digits = np.where(proposal.chromosomes[self.run, used], "1", "0")
            chromosomes = [
                "".join(row) if on else "" for row, on in zip(digits, sampled, strict=True)
            ]
        return Generation(
            level=level,
            number=number,
            granule=np.sort(space.embed(edges).T),  # choices need not be in order
            x=self._results.histories.x[self.run, slots],
            fun=self._results.histories.fun[self.run, slots],
            chromosomes=tuple(chromosomes),
            sampled=sampled,
            evaluation=slots,
        )


def settings_of(result: Result) -> Settings:
    """The checked settings of a result's call, of which `result.settings` is the plain data."""
    return result._results.settings


def detached(result: Result) -> Result:
    """The result without the histories of its call's other runs, to be kept or sent elsewhere."""
    results = copy.copy(result._results)
    del results.histories
    twin = replace(result, _results=results)
    vars(twin).update(history=result.history, generations=result.generations)
    return twin


@dataclass(frozen=True, eq=False)
class LevelSummary:
    """The generations of one level of a run, together."""

    number: int
    granule: Floats  # (d, 2); for a granule that moved, the box around all its places
    x: Floats
    fun: Floats
    maxcv: Floats
    best: int  # the index of the level's best point


def levels_of(result: Result) -> list[LevelSummary]:
    """The run's levels, in order."""
    history, levels = result.history, []
    fitness = order.fitness(result._results.settings, history.fun, history.outputs)
    for number, group in itertools.groupby(result.generations, lambda each: each.level):
        generations = list(group)
        x = np.vstack([each.x for each in generations])
        fun = np.concatenate([each.fun for each in generations])
        corners = np.vstack([x, *(each.granule.T for each in generations)])
        granule = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        slots = np.concatenate([each.evaluation for each in generations])
        best = best_place(fitness[slots])
        levels.append(LevelSummary(number, granule, x, fun, history.maxcv[slots], best))
    return levels


class Origins(NamedTuple):
    """Where each evaluation came from, as arrays (runs, slots)."""

    level: Ints  # 0 if it belongs to no generation
    generation: Ints  # within its level
    chromosome: NDArray[np.bytes_]  # its measured bits as digits, or empty


class Results(Sequence[Result]):
    """The results of a call's runs, made as they are asked for. The arrays hold all runs."""

    def __init__(
        self,
        settings: Settings,
        histories: Histories,
        nit: Ints,
        status: str,
        estimates: Estimates | None,
        backend: dict[str, Any],
        hardware_jobs: list[dict[str, Any]],
        batches: int,
    ) -> None:
        self.settings, self.histories = settings, histories
        self.backend, self.jobs, self.batches = backend, hardware_jobs, batches
        self.nfev, self._nit, self._status = histories.nfev, nit, status
        self._step_count = len(histories.steps)
        self.timed_out = status == TIMED_OUT
        self.x, self.fun, self.outputs = answers.of_runs(settings, histories, estimates)
        self.maxcv = order.violations(settings, self.fun, self.outputs)
        if settings.constraints:
            self.maxcv[np.isnan(self.x[:, 0])] = np.inf
        self.fun_error = [each and each.error for each in estimates or [None] * settings.runs]

    def violations(self) -> Floats:
        """Each evaluation's `maxcv`, shaped like `histories.fun`."""
        return order.violations(self.settings, self.histories.fun, self.histories.outputs)

    def origins(self) -> Origins:
        """The generation and chromosome of every evaluation, without making each run's own."""
        shape = self.histories.fun.shape
        level, generation = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        proposals = [(step, step.proposal) for step in self.steps if step.proposal is not None]
        lengths = [p.chromosomes.shape[2] for _, p in proposals if p.chromosomes is not None]
        digits = np.zeros((*shape, max(lengths, default=1)), np.uint8)
        latest, number = np.zeros(len(self), np.int64), np.zeros(len(self), np.int64)
        for step, proposal in proposals:
            moved, (runs, slots) = step.used.any(axis=1), step.labels
            number = np.where(moved, np.where(proposal.level == latest, number + 1, 0), number)
            latest = np.where(moved, proposal.level, latest)
            level[runs, slots], generation[runs, slots] = latest[runs], number[runs]
            if proposal.chromosomes is not None:
                own = proposal.chromosomes[step.paid].astype(np.uint8) + np.uint8(ord("0"))
                if proposal.sampled is not None:
                    own[~proposal.sampled[step.paid]] = 0
                digits[runs, slots, : own.shape[1]] = own
        return Origins(level, generation, digits.view(f"S{digits.shape[2]}")[..., 0])

    @property
    def steps(self) -> list[Step]:
        """The steps up to the moment of these results."""
        return self.histories.steps[: self._step_count]

    @property
    def best(self) -> Result:
        """The run with the best answer."""
        return self[best_place(order.fitness(self.settings, self.fun, self.outputs))]

    def __getstate__(self) -> dict[str, Any]:
        """Without the user's constraint functions, which may be lambdas that pickle refuses."""
        settings = self.settings
        if settings.constraints:
            absent = Constraints.absent(settings.constraints.summary, settings.space)
            settings = replace(settings, constraints=absent)
        return {**vars(self), "settings": settings}

    def __len__(self) -> int:
        return len(self.fun)

    def __iter__(self) -> Iterator[Result]:
        columns = self.fun.tolist(), self.nfev.tolist(), self._nit.tolist()
        return map(self._result, range(len(self)), *columns)

    def __repr__(self) -> str:
        return f"<{len(self)} results, the best of them {self.best!r}>"

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        run = range(len(self.fun))[index]
        if isinstance(run, range):
            return [self[each] for each in run]
        return self._result(run, self.fun.item(run), self.nfev.item(run), self._nit.item(run))

    def _result(self, run: int, fun: float, nfev: int, nit: int) -> Result:
        settings = self.settings
        assert settings.seed is not None  # the runner has settled it
        if failure := self._failure(run, fun, nfev):
            cut_short = self.timed_out and nfev < settings.budget
            success, message = False, f"{TIMED_OUT} {failure}" if cut_short else failure
        elif settings.target is not None and settings.sign * fun <= settings.sign * settings.target:
            success, message = True, _TARGET
        elif nfev == settings.maxfev:
            success, message = True, _MAXFEV
        else:
            success = self._status == FINISHED
            message = self._ending(nfev) if success else self._status
        x, error = self.x[run].copy(), self.fun_error[run]
        return Result(x, fun, nfev, nit, success, message, settings.seed, run, error, self)

    def _failure(self, run: int, fun: float, nfev: int) -> str:
        """Why a run has no usable answer, if it has none."""
        settings = self.settings
        if math.isnan(fun) and nfev:
            return _ONLY_NAN
        if settings.sign * fun == math.inf:
            return _ONLY_PENALTIES
        if not (settings.constrained and self.maxcv[run] > 0):
            return ""
        if math.isnan(fun):
            return self._nothing_evaluated if self._status == FINISHED else ""
        if words := unmet(settings.limits, self.outputs):
            return f"{_INFEASIBLE} {words}"
        excess = settings.limits.excess(taken(self.outputs, run), ())
        name = settings.limits.ends[excess.argmax()][0]  # NaN counts as the greatest
        low, high = settings.limits[name]
        miss = f"{name} is {self.outputs[name][run]:.7g} against the limit ({low:.7g}, {high:.7g})."
        if self.fun_error[run] is not None:  # single evaluations may have kept it by luck
            return f"The answer is not feasible: the mean of its {miss}"
        return f"{_INFEASIBLE} The answer is the least violating one, whose {miss}"

    @property
    def _name(self) -> str:
        return str(self.settings.algorithm.settings()["name"])  # `load` may have only a stand-in

    @property
    def _nothing_evaluated(self) -> str:
        words = f"{_INFEASIBLE} Every point that was tried violates the constraints."
        if self._name == "adaptive" or not self.settings.searches:
            return words
        return f"{words} If the feasible ones are a sliver of the box, adaptive can find them."

    def _ending(self, nfev: int) -> str:
        """Why a run ended that had neither reached its target nor spent `maxfev`."""
        settings = self.settings
        if not settings.searches:
            return ALL_FIXED
        passes_over = settings.constraints and self._name != "adaptive"
        if passes_over and nfev < settings.budget and not settings.cache:
            return (
                f"{FINISHED} It made {nfev:,} of {settings.budget:,} evaluations: points that "
                "violate the constraints are passed over. The algorithm adaptive keeps within them."
            )
        if settings.maxfev is None or settings.budget == settings.maxfev:
            return FINISHED
        lengthening = [key for key in _LENGTHENING if key in settings.algorithm.settings()]
        return (
            f"{FINISHED} With these settings {self._name} makes at most "
            f"{settings.budget:,} evaluations, and maxfev={settings.maxfev} can only cut it short. "
            f"For more, raise its {' or '.join(lengthening) or 'own settings'}, or choose adaptive."
        )
