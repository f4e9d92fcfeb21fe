"""The caps of a backend whose jobs cost something, and what it has spent of them."""

import dataclasses
import math
from collections.abc import Sequence

from hgqga import checks
from hgqga.backends.base import BackendError, Plan

DEFAULT_MAX_JOBS = 250  # admits ten default calls of 24 jobs; a tuning study needs 10,752


class Unaffordable(checks.BadValue):
    """A plan passes a cap or the allowance. None of it has been sent."""


class Spending:
    """Counts one backend object's jobs and estimated QPU seconds against its caps."""

    def __init__(self, max_jobs: int = DEFAULT_MAX_JOBS, max_seconds: float | None = None) -> None:
        self.max_jobs = checks.whole("max_jobs", max_jobs, 0)
        self.max_seconds = math.inf
        if max_seconds not in (None, math.inf):
            self.max_seconds = checks.real("max_seconds", max_seconds, 0)
        self.jobs, self.seconds = 0, 0.0

    def approve(self, plan: Plan) -> None:
        """Print the plan, and refuse it if it passes a cap or the allowance."""
        print(plan, flush=True)
        # Every obstacle at once, so that nobody raises one cap only to meet the next.
        obstacles = []
        if (jobs := self.jobs + plan.jobs) > self.max_jobs:
            sent = f", on top of the {self.jobs:,} already sent" if self.jobs else ""
            obstacles.append(
                f"the plan needs {plan.jobs:,} jobs{sent}, but max_jobs is {self.max_jobs:,}. "
                f"To spend that much, set backend.max_jobs={jobs}"
            )
        if (seconds := self.seconds + (plan.seconds or 0.0)) > self.max_seconds:
            spent = f", on top of the {self.seconds:,.1f} s already spent" if self.seconds else ""
            obstacles.append(
                f"the plan needs about {plan.seconds:,.1f} s of QPU time{spent}, but max_seconds "
                f"is {self.max_seconds:g}. To spend that much, set "
                f"backend.max_seconds={math.ceil(seconds)}"
            )
        if beyond := past_allowance(plan):
            obstacles.append(beyond)
        if obstacles:
            raise Unaffordable(". Also, ".join(obstacles))

    def spend(self, seconds: float = 0.0) -> None:
        """Count a job that is about to be sent. Work that had no plan is stopped here."""
        if self.jobs >= self.max_jobs:
            raise BackendError(f"max_jobs is {self.max_jobs:,}, and that many have been sent")
        # A sum of many jobs rounds otherwise than the plan that was approved.
        if self.seconds + seconds > self.max_seconds + 1e-6:
            raise BackendError(
                f"max_seconds is {self.max_seconds:g}, and a job of about {seconds:,.1f} s would "
                f"pass it: {self.seconds:,.1f} s have been spent"
            )
        self.jobs, self.seconds = self.jobs + 1, self.seconds + seconds


def past_allowance(plan: Plan) -> str | None:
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
        if beyond := past_allowance(dataclasses.replace(plan, seconds=seconds)):
            raise Unaffordable(beyond)
