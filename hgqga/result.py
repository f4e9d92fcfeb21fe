"""What a call returns: a `Result` for each run, with its history and its generations."""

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
from hgqga.arrays import Floats, Ints, Mask, Outputs, select_outputs
from hgqga.fitness import best_index
from hgqga.history import Histories, Step
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space

# The status of a call is one of these four messages.
FINISHED = "The search ran to its end."
RUNNING = "The search has not ended yet."
CALLBACK = "The callback stopped the search."
TIMED_OUT = "The search stopped at max_time. With a journal, resuming goes on from here."

ALL_FIXED = (
    "Every variable is fixed, so there is nothing to search. Bounds are a (low, high) pair for "
    "each variable, not the lows and then the highs."
)
_MAXFEV = "The search spent maxfev."
_TARGET = "The search reached the target."
_ONLY_NAN = "Every value of the objective was NaN."
_ONLY_PENALTIES = "No value of the objective was finite, so no usable point was found."
_INFEASIBLE = "No feasible point was found."
_LENGTH_SETTINGS = ("iterations", "levels")  # an algorithm's settings that lengthen its run


@dataclass(frozen=True, eq=False)
class History:
    """Every evaluation of one run, in order.

    Attributes:
        x: the points, with shape (nfev, variables).
        fun: the objective values, with shape (nfev,).
        outputs: the objective's further outputs by name, with NaN where one is missing.
        maxcv: how far each evaluation's outputs lie past their limits, or 0 within them.
    """

    x: Floats
    fun: Floats
    outputs: dict[str, Floats] = field(default_factory=dict)
    maxcv: Floats = field(default_factory=lambda: np.empty(0))
    _space: Space | None = field(default=None, repr=False)

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Each variable's values by its name, with choices as they were given."""
        assert self._space is not None  # a result's history has it
        return self._space.columns(self.x)


@dataclass(frozen=True, eq=False)
class Generation:
    """One generation of one run. Its k points include any that came from the cache.

    Attributes:
        level: the level that the generation belongs to, counted from 1.
        number: the generation's number within its level, counted from 0.
        granule: the box that was searched, as a (low, high) row for each variable.
        x: the points, with shape (k, variables).
        fun: the objective values, with shape (k,).
        chromosomes: each point's measured bits as text, or "" if it was not decoded from bits.
        sampled: True for each point that came from a circuit.
        evaluation: each point's index in the run's history.
    """

    level: int
    number: int
    granule: Floats
    x: Floats
    fun: Floats
    chromosomes: tuple[str, ...]
    sampled: Mask
    evaluation: Ints


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of one run. The first six attributes are those of SciPy's results.

    Attributes:
        x: the answer, which is the best point that was evaluated. Under noise it is the point
            that the algorithm recommends.
        fun: the objective value at `x`, in the function's own sign.
        nfev: the number of evaluations.
        nit: the number of generations.
        success: True if the run came to its end with a usable, feasible answer.
        message: why the run ended, or why it has no usable answer.
        seed: the seed that repeats the call.
        run: the index of this run in its call, counted from 0.
        fun_error: the standard error of `fun` if that is an estimate under noise, or else None.
    """

    x: Floats
    fun: float
    nfev: int
    nit: int
    success: bool
    message: str
    seed: int
    run: int
    fun_error: float | None
    _results: "Results" = field(repr=False)

    @cached_property
    def history(self) -> History:
        """Every evaluation of the run, in order."""
        histories, problem = self._results.histories, self._results.problem
        filled = self.run, slice(self.nfev)
        x, fun = histories.x[filled].copy(), histories.fun[filled].copy()
        outputs = {name: output[filled].copy() for name, output in histories.outputs.items()}
        return History(x, fun, outputs, problem.violations(fun, outputs), problem.space)

    @property
    def params(self) -> dict[str, Any]:
        """The answer by the variables' names, with integers as `int` and choices as given."""
        return self._results.problem.space.params(self.x)

    @property
    def outputs(self) -> dict[str, float]:
        """The objective's further outputs at the answer, averaged over its repeats under noise."""
        return {name: output.item(self.run) for name, output in self._results.outputs.items()}

    @property
    def maxcv(self) -> float:
        """The largest amount by which the answer's outputs exceed their limits, or 0."""
        return self._results.maxcv.item(self.run)

    @cached_property
    def generations(self) -> list[Generation]:
        """The points, values, measured bits and search box of each generation, in order."""
        generations: list[Generation] = []
        for _, step, proposal in _generation_steps(self):
            same_level = generations and generations[-1].level == proposal.level[self.run]
            number = generations[-1].number + 1 if same_level else 0
            generations.append(self._generation(step, proposal, number))
        return generations

    @property
    def settings(self) -> dict[str, Any]:
        """The call's settings as plain data, with the variables' names and the backend."""
        results = self._results
        return {
            "variables": list(results.problem.space.names),
            **copy.deepcopy(results.call.settings),
            "backend": results.backend,
        }

    @property
    def jobs(self) -> list[dict[str, Any]]:
        """The hardware jobs that this result needed, with their ids and reported usage."""
        return self._results.jobs

    def _generation(self, step: Step, proposal: Proposal, number: int) -> Generation:
        """Build this run's `Generation`, with the given `number`, from arrays that cover all runs.

        `step` says where its points are in the history, and `proposal` has its level, box and bits.
        """
        used, space = step.used[self.run], self._results.problem.space
        slots = step.slots[self.run, used]
        edges = np.vstack([proposal.granule.low[self.run], proposal.granule.high[self.run]])
        sampled = used[used] if proposal.sampled is None else proposal.sampled[self.run, used]
        chromosomes = [""] * len(slots)
        if proposal.chromosomes is not None:
            digits = np.where(proposal.chromosomes[self.run, used], "1", "0")
            chromosomes = [
                "".join(row) if is_sampled else ""
                for row, is_sampled in zip(digits, sampled, strict=True)
            ]
        return Generation(
            level=int(proposal.level[self.run]),
            number=number,
            granule=np.sort(space.embed(edges).T),  # choices need not be in order
            x=self._results.histories.x[self.run, slots],
            fun=self._results.histories.fun[self.run, slots],
            chromosomes=tuple(chromosomes),
            sampled=sampled,
            evaluation=slots,
        )


def problem_of(result: Result) -> Problem:
    """Return the problem that a result belongs to."""
    return result._results.problem


def generation_indices(result: Result) -> dict[int, int]:
    """Map the number of each step in which a run had points to its index in `generations`."""
    return {number: index for index, (number, _, _) in enumerate(_generation_steps(result))}


def _generation_steps(result: Result) -> Iterator[tuple[int, Step, Proposal]]:
    """Yield each step of the loop in which the algorithm gave this run points, with its number."""
    for number, step in enumerate(result._results.steps):
        if step.proposal is not None and step.used[result.run].any():
            yield number, step, step.proposal


def answer_is_from_prior(result: Result) -> bool:
    """Return True if a result's best value came from the user's earlier evaluations."""
    return not np.isnan(result.fun) and result.fun not in result.history.fun


def detach(result: Result) -> Result:
    """Return a copy of a result that does not hold the histories of its call's other runs."""
    results = copy.copy(result._results)
    del results.histories
    detached = replace(result, _results=results)
    vars(detached).update(history=result.history, generations=result.generations)
    return detached


@dataclass(frozen=True, eq=False)
class LevelSummary:
    """All the points of one level of a run: the generations that search one box (granule)."""

    number: int
    granule: Floats  # (variables, 2); if the granule moved, the box around all its positions
    x: Floats
    fun: Floats
    maxcv: Floats
    best: int  # the index of the level's best point


def levels_of(result: Result) -> list[LevelSummary]:
    """Group a run's generations by level, and return each level's box and points."""
    history, levels = result.history, []
    fitness = problem_of(result).fitness(history.fun, history.outputs)
    for number, group in itertools.groupby(result.generations, lambda generation: generation.level):
        generations = list(group)
        x = np.vstack([generation.x for generation in generations])
        fun = np.concatenate([generation.fun for generation in generations])
        corners = np.vstack([x, *(generation.granule.T for generation in generations)])
        granule = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        slots = np.concatenate([generation.evaluation for generation in generations])
        best = best_index(fitness[slots])
        levels.append(LevelSummary(number, granule, x, fun, history.maxcv[slots], best))
    return levels


class CallRecord(NamedTuple):
    """The problem, settings and budget that some results were made with.

    A journal holds all of it, so results can be read without their algorithm.
    """

    problem: Problem
    settings: dict[str, Any]  # as `Settings.describe` returns them, with the seed that was used
    budget: int
    models_constraints: bool  # of the algorithm


class RunAnswers(NamedTuple):
    """The point that each run reports, with its value, outputs and standard error.

    The runs are the first axis, and NaN marks a run that found no point.
    """

    x: Floats
    fun: Floats
    outputs: Outputs
    fun_error: list[float | None]


class Origins(NamedTuple):
    """The generation and the chromosome that each evaluation came from, as arrays (runs, slots)."""

    level: Ints  # 0 for an evaluation that belongs to no generation
    generation: Ints  # within its level
    chromosome: NDArray[np.bytes_]  # the measured bits as digits, or empty


class Results(Sequence[Result]):
    """The results of all runs of a call, held as arrays. Indexing makes one run's `Result`."""

    def __init__(
        self,
        call: CallRecord,
        histories: Histories,
        answers: RunAnswers,
        *,
        nit: Ints,
        status: str,
        backend: dict[str, Any],
        jobs: list[dict[str, Any]],
        batches: int,
    ) -> None:
        self.call, self.histories = call, histories
        self.x, self.fun, self.outputs, self.fun_error = answers
        self.nfev, self._nit, self._status = histories.nfev, nit, status
        self.backend, self.jobs, self.batches = backend, jobs, batches
        self._step_count = len(histories.steps)  # a loop that goes on adds more
        self.timed_out = status == TIMED_OUT
        self.maxcv = call.problem.violations(self.fun, self.outputs)
        if call.problem.constraints:  # a run whose points all violated them has no answer
            self.maxcv[np.isnan(self.x[:, 0])] = np.inf

    @property
    def problem(self) -> Problem:
        """The problem that the runs solved."""
        return self.call.problem

    @property
    def seed(self) -> int:
        """The seed with which the same runs can be made again."""
        return int(self.call.settings["seed"])

    @property
    def steps(self) -> list[Step]:
        """The record of each generation that had been completed when these results were made."""
        return self.histories.steps[: self._step_count]

    @property
    def best(self) -> Result:
        """The run with the best answer."""
        return self[best_index(self.problem.fitness(self.fun, self.outputs))]

    def violations(self) -> Floats:
        """Return how far each evaluation's outputs lie past their limits, as (runs, budget)."""
        return self.problem.violations(self.histories.fun, self.histories.outputs)

    def origins(self) -> Origins:
        """Return the generation and the chromosome of every evaluation of all runs."""
        shape = self.histories.fun.shape
        level, generation = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        proposals = [(step, step.proposal) for step in self.steps if step.proposal is not None]
        lengths = [p.chromosomes.shape[2] for _, p in proposals if p.chromosomes is not None]
        digits = np.zeros((*shape, max(lengths, default=1)), np.uint8)
        run_level, run_generation = np.zeros(len(self), np.int64), np.zeros(len(self), np.int64)
        for step, proposal in proposals:
            took_part, (runs, slots) = step.used.any(axis=1), step.positions
            next_generation = np.where(proposal.level == run_level, run_generation + 1, 0)
            run_generation = np.where(took_part, next_generation, run_generation)
            run_level = np.where(took_part, proposal.level, run_level)
            level[runs, slots], generation[runs, slots] = run_level[runs], run_generation[runs]
            if proposal.chromosomes is not None:
                text = proposal.chromosomes[step.evaluated].astype(np.uint8) + np.uint8(ord("0"))
                if proposal.sampled is not None:
                    text[~proposal.sampled[step.evaluated]] = 0
                digits[runs, slots, : text.shape[1]] = text
        return Origins(level, generation, digits.view(f"S{digits.shape[2]}")[..., 0])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the user's functions, since pickle refuses a lambda."""
        return {**vars(self), "call": self.call._replace(problem=self.problem.without_code())}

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
        selected = range(len(self.fun))[index]
        if isinstance(selected, range):
            return [self[run] for run in selected]
        run = selected
        return self._result(run, self.fun.item(run), self.nfev.item(run), self._nit.item(run))

    def _result(self, run: int, fun: float, nfev: int, nit: int) -> Result:
        problem, settings, budget, _ = self.call
        target = settings["target"]
        may_have_failed = problem.is_constrained or not math.isfinite(fun)
        if may_have_failed and (failure := self._failure_message(run, fun, nfev)):
            was_cut_short = self.timed_out and nfev < budget
            success, message = False, f"{TIMED_OUT} {failure}" if was_cut_short else failure
        elif target is not None and problem.sign * fun <= problem.sign * target:
            success, message = True, _TARGET
        elif nfev == settings["maxfev"]:
            success, message = True, _MAXFEV
        else:
            success = self._status == FINISHED
            message = self._finished_message(nfev) if success else self._status
        x, error = self.x[run].copy(), self.fun_error[run]
        return Result(x, fun, nfev, nit, success, message, settings["seed"], run, error, self)

    def _failure_message(self, run: int, fun: float, nfev: int) -> str:
        """Say why a run has no usable answer, or return "" if it has one."""
        problem = self.call.problem
        if math.isnan(fun) and nfev:
            return _ONLY_NAN
        if problem.sign * fun == math.inf:
            return _ONLY_PENALTIES
        if not (problem.is_constrained and self.maxcv[run] > 0):
            return ""
        if math.isnan(fun):
            return self._all_rejected_message() if self._status == FINISHED else ""
        limits = problem.limits
        if missing := limits.missing_output_message(self.outputs):
            return f"{_INFEASIBLE} {missing}"
        excess = limits.excess(select_outputs(self.outputs, run), ())
        name = limits.ends[excess.argmax()][0]  # NaN counts as the greatest
        low, high = limits[name]
        miss = f"{name} is {self.outputs[name][run]:.7g} against the limit ({low:.7g}, {high:.7g})."
        if self.fun_error[run] is not None:  # single evaluations may have kept it by luck
            return f"The answer is not feasible: the mean of its {miss}"
        return f"{_INFEASIBLE} The answer is the least violating one, whose {miss}"

    def _all_rejected_message(self) -> str:
        """Say that a run evaluated nothing, because all its points violated the constraints."""
        message = f"{_INFEASIBLE} Every point that was tried violates the constraints."
        if self.call.models_constraints or not self.problem.space.has_free_variables:
            return message
        return f"{message} If the feasible ones are a sliver of the box, adaptive can find them."

    def _finished_message(self, nfev: int) -> str:
        """Return the message for a run that ended before its target and before `maxfev`."""
        problem, settings, budget, models_constraints = self.call
        if not problem.space.has_free_variables:
            return ALL_FIXED
        skips_points = problem.constraints is not None and not models_constraints
        if skips_points and nfev < budget and not settings["cache"]:
            return (
                f"{FINISHED} It made {nfev:,} of {budget:,} evaluations: points that "
                "violate the constraints are passed over. The algorithm adaptive keeps within them."
            )
        maxfev, algorithm = settings["maxfev"], settings["algorithm"]
        if maxfev is None or budget == maxfev:
            return FINISHED
        to_raise = " or ".join(key for key in _LENGTH_SETTINGS if key in algorithm)
        return (
            f"{FINISHED} With these settings {algorithm['name']} makes at most "
            f"{budget:,} evaluations, and maxfev={maxfev} can only cut it short. "
            f"For more, raise its {to_raise or 'own settings'}, or choose adaptive."
        )
