"""What a backend has spent, against its caps."""

import dataclasses
import math
from collections.abc import Iterable, Sequence

from hgqga import checks
from hgqga.backends.base import BackendError, Plan, money
from hgqga.backends.hardware.adapter import Note
from hgqga.backends.hardware.options import HardwareOptions

_ROUNDING = 1e-6  # a sum of many jobs rounds otherwise than the plan that was approved


class Unaffordable(checks.BadValue):
    """A plan passes a cap or the allowance. None of it has been sent."""


class Spending:
    """Counts one backend object's jobs and QPU seconds, and the money of its journals too."""

    def __init__(self, options: HardwareOptions) -> None:
        self._options = options
        self.jobs, self.seconds = 0, 0.0
        self._costs: dict[str, float] = {}  # by a job's tag

    def recall(self, notes: Iterable[Note]) -> None:
        """Count what earlier attempts have cost, or may have."""
        self._costs |= {note["tag"]: note["cost"] for note in notes if "cost" in note}

    def approve(self, plan: Plan) -> None:
        """Print the plan, and refuse it if it passes a cap or the allowance."""
        print(plan, flush=True)
        if obstacles := self._obstacles("the plan", plan):
            raise Unaffordable(obstacles)

    def spend(self, job: Plan, tag: str) -> None:
        """Count a job that is about to be sent. Work that no plan has covered is stopped here."""
        if obstacles := self._obstacles("the next job", job):
            raise BackendError(obstacles)
        self.jobs, self.seconds = self.jobs + 1, self.seconds + (job.seconds or 0.0)
        self._costs[tag] = job.cost or 0.0

    def _obstacles(self, work: str, plan: Plan) -> str:
        """Every obstacle at once, so that nobody raises one cap only to meet the next."""
        caps, found = self._options, []

        def passed(cap: str, limit: str, need: str, spent: str, total: object) -> str:
            on_top = f", on top of the {spent}" if spent else ""
            return (
                f"{work} needs {need}{on_top}, but {cap} is {limit}. "
                f"To spend that much, set backend.{cap}={total}"
            )

        if (jobs := self.jobs + plan.jobs) > caps.max_jobs:
            need = f"{plan.jobs:,} job{'s' * (plan.jobs != 1)}"
            spent = f"{self.jobs:,} already sent" * bool(self.jobs)
            found.append(passed("max_jobs", f"{caps.max_jobs:,}", need, spent, jobs))
        if caps.max_seconds is not None:
            if plan.seconds is None:
                found.append(f"{plan.device} gives no estimate of its time to hold max_seconds to")
            elif (seconds := self.seconds + plan.seconds) > caps.max_seconds + _ROUNDING:
                need = f"about {plan.seconds:,.1f} s of QPU time"
                spent = f"{self.seconds:,.1f} s already spent" * bool(self.seconds)
                limit = f"{caps.max_seconds:g}"
                found.append(passed("max_seconds", limit, need, spent, math.ceil(seconds)))
        if caps.max_cost is not None:
            paid = sum(self._costs.values())
            if plan.cost is None:
                found.append(
                    "max_cost needs prices: set backend.circuit_price or backend.shot_price"
                )
            elif (cost := paid + plan.cost) > caps.max_cost + _ROUNDING:
                spent = f"{money(paid)} already spent" * bool(paid)
                total = math.ceil((cost - _ROUNDING) * 100) / 100
                limit = f"{caps.max_cost:g}"
                found.append(passed("max_cost", limit, money(plan.cost), spent, total))
        return ". Also, ".join(filter(None, [*found, _past_allowance(plan)]))


def _past_allowance(plan: Plan) -> str | None:
    """Why the plan does not fit what its instance has left, or None if it fits."""
    if plan.allowance is None or (plan.seconds or 0.0) <= plan.allowance:
        return None
    return (
        f"the work needs about {plan.seconds:,.1f} s of QPU time, but instance {plan.instance} has "
        f"{plan.allowance:,.0f} s of its allowance left. Ask for fewer generations or runs, name "
        "another backend.instance, or wait until the allowance is renewed"
    )


def refuse_together(plans: Sequence[Plan]) -> None:
    """Refuse plans that each fit an allowance, but not all of them."""
    for plan in plans:
        seconds = sum(other.seconds or 0.0 for other in plans if other.instance == plan.instance)
        if beyond := _past_allowance(dataclasses.replace(plan, seconds=seconds)):
            raise Unaffordable(beyond)
