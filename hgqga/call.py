"""A call: some runs of one algorithm on one problem and one backend."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.algorithms.base import workloads_of
from hgqga.algorithms.domain import Domain
from hgqga.arrays import Floats, Ints
from hgqga.backends import Backend
from hgqga.ir import Workload
from hgqga.ir.batch import MAX_QUBITS
from hgqga.problems.constraints import DomainConstraintsOfSpace
from hgqga.problems.prior import Prior
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space

MAX_RUNS = 10**7
MAX_EVALUATIONS = 10**7  # in one run
MAX_HISTORY = 10**8  # runs × evaluations × variables

# Cached and rejected points cost no budget, so these end a run that proposes nothing else.
_POINTS_PER_EVALUATION = 10
_REJECTED_AT_FIRST, _REJECTED_PER_EVALUATION = 5000, 100

# The fields of `Settings` that are also keywords of `minimize` and keys of the command.
SETTING_KEYWORDS = ("seed", "maxfev", "target", "x0", "cache", "bank", "prior")


@dataclass(frozen=True, eq=False)
class Settings:
    """A problem and an algorithm, with the options of `minimize` such as `seed` and `maxfev`.

    The fields are checked when the object is made.
    """

    problem: Problem
    algorithm: Algorithm
    runs: int = 1
    seed: int | None = None
    maxfev: int | None = None
    target: float | None = None
    x0: Floats | None = None
    cache: bool = False
    bank: bool = False
    prior: Prior | None = None

    def __post_init__(self) -> None:
        for name, value in self._checked_fields().items():
            object.__setattr__(self, name, value)
        self._check_algorithm_fits()
        self._check_size()

    def _checked_fields(self) -> dict[str, Any]:
        """Check the fields as the user gave them, and return them in their declared types."""
        checked: dict[str, Any] = {
            "runs": checks.whole("runs", self.runs, 1, MAX_RUNS),
            "cache": checks.flag("cache", self.cache),
            "bank": checks.flag("bank", self.bank),
        }
        if self.seed is not None:
            checked["seed"] = checks.whole("seed", self.seed, 0)
        if self.maxfev is not None:
            checked["maxfev"] = checks.whole("maxfev", self.maxfev, 1)
        if self.target is not None:
            checked["target"] = checks.real("target", self.target)
        if self.x0 is not None:
            checked["x0"] = x0 = self.problem.space.check_point("x0", self.x0)
            constraints = self.problem.constraints
            if constraints and (violation := constraints.violation(x0[None])[0]):
                checks.warn(f"x0 violates the constraints by {violation:g}, so it is not evaluated")
                checked["x0"] = None
        if self.prior is not None:
            if not self.algorithm.observes:
                raise checks.BadValue(
                    f"{self.algorithm.name} cannot use prior, since it learns only from its own "
                    "points. The algorithm adaptive can"
                )
            checked["prior"] = Prior.of(self.prior, self.problem)
        return checked

    def _check_algorithm_fits(self) -> None:
        """Refuse a cache or an equality constraint that the algorithm cannot work with."""
        if self.cache and self.algorithm.expects_noise:
            raise checks.BadValue(
                "cache cannot go with noisy: under noise a repeat is worth making"
            )
        constraints = self.problem.constraints
        has_equality = constraints is not None and constraints.equality.any()
        if has_equality and not (
            self.algorithm.models_constraints or self.problem.space.is_discrete
        ):
            raise checks.BadValue(
                f"{self.algorithm.name} cannot keep an equality constraint, which its points would "
                "meet only by chance. Choose adaptive, or solve the equality for one variable"
            )

    def _check_size(self) -> None:
        """Refuse runs whose histories or circuits would not fit in memory."""
        checks.whole("the number of evaluations in a run", self.budget, 1, MAX_EVALUATIONS)
        history = self.runs * self.budget * len(self.problem.space.low)
        checks.whole("runs × evaluations × variables", history, 1, MAX_HISTORY)
        if self.problem.space.has_free_variables:
            if self.cache:  # repeats are free, so maxfev no longer bounds the generations
                points = self.algorithm.budget(self.domain, None, 0)
                checks.whole("the algorithm's own number of points", points, 1, MAX_EVALUATIONS)
            qubits = self.runs * self.algorithm.qubits(self.domain, self.budget)
            checks.whole("runs × qubits × shots", qubits, 0, MAX_QUBITS)

    @cached_property
    def domain(self) -> Domain:
        """The problem as the algorithm sees it: the free variables and their constraints."""
        problem, space = self.problem, self.problem.space
        constraints = None
        if problem.constraints is not None:
            constraints = DomainConstraintsOfSpace(problem.constraints, space)
        return Domain(*space.domain, space.unordered, constraints, len(problem.limits.ends))

    @cached_property
    def budget(self) -> int:
        """The largest number of evaluations that one run may make."""
        return self.budget_for(self.maxfev)

    def budget_for(self, maxfev: int | None) -> int:
        """Return the largest number of evaluations that a run would make under `maxfev`."""
        if not self.problem.space.has_free_variables:
            return 1
        return self.algorithm.budget(self.domain, maxfev, int(self.x0 is not None))

    @cached_property
    def uses_cache(self) -> bool:
        """True if a repeated point gets its earlier value, and is not evaluated again.

        That is so if the user sets `cache`. It is also so for an algorithm that avoids repeats by
        itself, if a variable is a log-scaled integer. Rounding then makes repeats that the
        algorithm cannot foresee.
        """
        space, algorithm = self.problem.space, self.algorithm
        avoids_repeats = algorithm.observes and not algorithm.expects_noise
        return self.cache or (avoids_repeats and bool((space.log & space.whole).any()))

    @property
    def has_free_points(self) -> bool:
        """True if some points use up no evaluation, because they are cached or infeasible."""
        return self.uses_cache or self.problem.constraints is not None

    @cached_property
    def max_points(self) -> int:
        """The number of proposed points, repeats included, after which a run with a cache ends."""
        return max(self.budget_for(None), _POINTS_PER_EVALUATION * self.budget)

    @cached_property
    def first_point(self) -> Floats | None:
        """The point that every run evaluates before its first generation, if there is one."""
        return first_point(self.problem.space, self.x0, self.prior)

    def workload(self, runs: int) -> Workload:
        """Return an upper bound on the batches of circuits that `runs` runs will send."""
        return self.algorithm.workload(self.domain, runs, self._most_points, self.uses_cache)

    def workloads(self, sent: int = 0) -> list[Workload]:
        """Return upper bounds on the batches that remain once `sent` batches have been sent.

        The list is empty if no batch remains.
        """
        if not self.problem.space.has_free_variables:
            return []
        workloads = workloads_of(
            self.algorithm, self.domain, self.runs, self._most_points, self.uses_cache
        )
        if sent >= sum(work.batches for work in workloads):
            return []
        remaining = []
        for work in sorted(workloads, key=lambda work: work.example.size * work.shots):
            done = min(sent, work.batches)  # the smallest count as sent, so that the bound holds
            remaining.append(dataclasses.replace(work, batches=work.batches - done))
            sent -= done
        return remaining

    @property
    def _most_points(self) -> int:
        """The most points that a run proposes, with those that violate a constraint."""
        if self.problem.constraints is None or self.algorithm.models_constraints:
            return self.budget
        points = self.max_points if self.uses_cache else self.budget
        return points + int(max_rejected(self.budget))

    def describe(self) -> dict[str, Any]:
        """Return the settings as plain data, in the form that journals and results store."""
        problem, space = self.problem, self.problem.space
        described = {
            "bounds": [list(pair) for pair in space.bounds],
            "integrality": space.whole.tolist(),
            "maximize": problem.maximize,
            "algorithm": self.algorithm.settings(),
            "runs": self.runs,
            "seed": self.seed,
            "maxfev": self.maxfev,
            "target": self.target,
            "x0": None if self.x0 is None else self.x0.tolist(),
            "cache": self.cache,
            **space.kind_settings(),
        }
        # These are left out when unused, so that the journals of earlier releases still match.
        if self.prior:
            described["prior"] = self.prior.summary
        if self.bank:
            described["bank"] = True
        if problem.constraints:
            described["constraints"] = problem.constraints.summary
        if problem.limits:
            described["limits"] = problem.limits.describe()
        return described


def first_point(space: Space, x0: Floats | None, prior: Prior | None) -> Floats | None:
    """Return the point to evaluate before the first generation, or None.

    That is `x0`, unless it is among the user's earlier evaluations, `prior`. If every variable is
    fixed, it is the only point of the space.
    """
    if not space.has_free_variables:
        return space.low
    if prior is not None and (prior.x == x0).all(axis=1).any():
        return None
    return x0


def max_rejected(evaluations: Ints | int) -> Ints | int:
    """Return how many points may violate the constraints before a run gives up.

    The allowance grows with the `evaluations` that the run has made.
    """
    return _REJECTED_AT_FIRST + _REJECTED_PER_EVALUATION * evaluations


@dataclass(frozen=True, eq=False)
class Call:
    """Some runs of one algorithm on one problem, with the backend and journal that they use.

    `minimize` and every task of the command make calls, and hand them to a `Runner`.
    """

    settings: Settings
    backend: Backend
    journal: Path | None = None
    callback: Callable[[Any], object] | None = None  # gets the results after each generation
    superseded: tuple[Path, ...] = ()  # earlier journals whose evaluations the call may reuse

    @property
    def problem(self) -> Problem:
        """The problem that the call solves."""
        return self.settings.problem
