"""A call: some runs of one algorithm on one problem and backend, and their checked settings."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.algorithms.domain import Domain
from hgqga.arrays import Floats, Ints
from hgqga.backends import Backend
from hgqga.ir import Workload
from hgqga.problems.constraints import Constraints, EmbeddedConstraints
from hgqga.problems.limits import Limits
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.running.prior import Prior

MAX_RUNS = 10**7
MAX_EVALUATIONS = 10**7  # in one run
MAX_HISTORY = 10**8  # runs × evaluations × variables
MAX_QUBITS = 5 * 10**7  # runs × qubits × shots, in one generation
_POINTS_PER_EVALUATION = 10
_BARRED_AT_FIRST, _BARRED_PER_EVALUATION = 5000, 100  # points that violate the constraints

# The settings that are keywords of `minimize` and keys of the command under the same name.
CHOSEN = ("seed", "maxfev", "target", "x0", "cache", "bank", "prior")


@dataclass(frozen=True, eq=False)
class Settings:
    """All that decides where the runs go, but for the function and the backend."""

    space: Space
    algorithm: Algorithm
    runs: int = 1
    seed: int | None = None
    maxfev: int | None = None
    target: float | None = None
    x0: Floats | None = None
    cache: bool = False
    maximize: bool = False
    bank: bool = False
    prior: Prior | None = None
    constraints: Constraints | None = None
    limits: Any = None  # once checked, always `Limits`

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "runs": checks.whole("runs", self.runs, 1, MAX_RUNS),
            "cache": checks.flag("cache", self.cache),
            "bank": checks.flag("bank", self.bank),
            "maximize": checks.flag("maximize", self.maximize),
            "limits": Limits(self.limits),
            "constraints": (constraints := Constraints.of(self.constraints, self.space)),
        }
        if self.seed is not None:
            checked["seed"] = checks.whole("seed", self.seed, 0)
        if self.maxfev is not None:
            checked["maxfev"] = checks.whole("maxfev", self.maxfev, 1)
        if self.target is not None:
            checked["target"] = checks.real("target", self.target)
        if self.x0 is not None:
            checked["x0"] = x0 = self.space.point("x0", self.x0)
            if constraints and (violation := constraints.violation(x0[None])[0]):
                checks.warn(f"x0 violates the constraints by {violation:g}, so it is not evaluated")
                checked["x0"] = None
        if self.prior is not None:
            if not self.algorithm.observes:
                raise checks.BadValue(
                    f"{self.algorithm.name} cannot use prior, since it learns only from its own "
                    "points. The algorithm adaptive can"
                )
            checked["prior"] = Prior.of(self.prior, self.space, constraints, checked["limits"])
        if checked["cache"] and self.algorithm.expects_noise:
            raise checks.BadValue(
                "cache cannot go with noisy: under noise a repeat is worth making"
            )
        can_meet_equality = self.algorithm.models_constraints or self.space.is_discrete
        if constraints and constraints.equality.any() and not can_meet_equality:
            raise checks.BadValue(
                f"{self.algorithm.name} cannot keep an equality constraint, which its points would "
                "meet only by chance. Choose adaptive, or solve the equality for one variable"
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._refuse_past_the_limits()

    def _refuse_past_the_limits(self) -> None:
        checks.whole("the number of evaluations in a run", self.budget, 1, MAX_EVALUATIONS)
        history = self.runs * self.budget * len(self.space.low)
        checks.whole("runs × evaluations × variables", history, 1, MAX_HISTORY)
        if self.searches:
            own_budget = self.algorithm.budget(self.domain, None, 0)
            if self.cache:  # repeats are free, so maxfev no longer bounds the generations
                checks.whole("the algorithm's own number of points", own_budget, 1, MAX_EVALUATIONS)
            qubits = self.runs * self.algorithm.qubits(self.domain, self.budget)
            checks.whole("runs × qubits × shots", qubits, 0, MAX_QUBITS)

    @cached_property
    def domain(self) -> Domain:
        """The free variables and their constraints, which is all that the algorithm sees."""
        space, ends = self.space, len(self.limits.ends)
        known = EmbeddedConstraints(self.constraints, space) if self.constraints else None
        return Domain(*space.domain, space.unordered, known, ends)

    @cached_property
    def constrained(self) -> bool:
        """Whether there are constraints or limits."""
        return bool(self.constraints or self.limits)

    @cached_property
    def sign(self) -> float:
        """The factor, 1 or −1, after which a lower value is the better one."""
        return -1.0 if self.maximize else 1.0

    @property
    def searches(self) -> bool:
        """False if every variable is fixed, which leaves one point to evaluate."""
        return len(self.domain.low) > 0

    @cached_property
    def budget(self) -> int:
        """The most evaluations in one run."""
        return self.budget_for(self.maxfev)

    def budget_for(self, maxfev: int | None) -> int:
        """What the budget would be with this `maxfev`."""
        if not self.searches:
            return 1
        return self.algorithm.budget(self.domain, maxfev, int(self.x0 is not None))

    @cached_property
    def caches(self) -> bool:
        """Whether repeats are free. A search cannot foresee those that rounding a power makes."""
        rounded = bool((self.space.log & self.space.whole).any())
        return self.cache or (
            rounded and self.algorithm.observes and not self.algorithm.expects_noise
        )

    @cached_property
    def most_points(self) -> int:
        """The most points of a run, counting free repeats, of which there may be no end."""
        return max(self.budget_for(None), _POINTS_PER_EVALUATION * self.budget)

    @cached_property
    def has_free_points(self) -> bool:
        """Whether a point may cost no budget: as a repeat, or since it violates a constraint."""
        return self.caches or self.constraints is not None

    @cached_property
    def first_point(self) -> Floats | None:
        """What is evaluated before any generation, unless the prior has it."""
        point = self.x0 if self.searches else self.space.low
        known = self.prior is not None and (self.prior.x == point).all(axis=1).any()
        return None if known and self.searches else point

    @cached_property
    def planned_points(self) -> int:
        """The points that a plan allows a run: its budget, and all that may be barred."""
        if self.constraints is None or self.algorithm.models_constraints:
            return self.budget
        return (self.most_points if self.caches else self.budget) + int(most_barred(self.budget))

    def workload(self, runs: int) -> Workload:
        """The most that so many runs can ask of a backend."""
        return self.algorithm.workload(self.domain, runs, self.planned_points, self.caches)

    def workloads(self, sent: int = 0) -> list[Workload]:
        """What the runs may still ask of a backend, after `sent` batches."""
        if not self.searches:
            return []
        work = self.workload(self.runs)
        left = work.batches - sent
        return [dataclasses.replace(work, batches=left)] if left > 0 else []

    def describe(self) -> dict[str, Any]:
        """The settings as plain data."""
        return {
            "bounds": [list(pair) for pair in self.space.bounds],
            "integrality": self.space.whole.tolist(),
            "maximize": self.maximize,
            "algorithm": self.algorithm.settings(),
            "runs": self.runs,
            "seed": self.seed,
            "maxfev": self.maxfev,
            "target": self.target,
            "x0": None if self.x0 is None else self.x0.tolist(),
            "cache": self.cache,
            **self.space.kinds(),
            **({"prior": self.prior.summary} if self.prior else {}),
            **({"bank": True} if self.bank else {}),
            **({"constraints": self.constraints.summary} if self.constraints else {}),
            **({"limits": self.limits.describe()} if self.limits else {}),
        }


def most_barred(evaluations: Ints | int) -> Ints | int:
    """After how many violating points a run gives up, given the evaluations that it has made."""
    return _BARRED_AT_FIRST + _BARRED_PER_EVALUATION * evaluations


@dataclass(frozen=True, eq=False)
class Call:
    """What `minimize` and each task hand to a `Runner`. `callback` gets the results so far."""

    problem: Problem
    settings: Settings
    backend: Backend
    journal: Path | None = None
    callback: Callable[[Any], object] | None = None
    superseded: tuple[Path, ...] = ()  # earlier journals, whose evaluations it may reuse
