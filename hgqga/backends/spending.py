"""The caps of a backend whose jobs cost something, and what it has spent of them."""

import math

from hgqga import checks
from hgqga.backends.base import BackendError, Plan

DEFAULT_MAX_JOBS = 250  # admits ten default calls of 24 jobs; a tuning study needs 10,752


class Spending:
    """Counts one backend object's jobs and estimated QPU seconds against its caps."""

    def __init__(self, max_jobs: int = DEFAULT_MAX_JOBS, max_seconds: float | None = None) -> None:
        self.max_jobs = checks.whole("max_jobs", max_jobs, 0)
        self.max_seconds = None
        if max_seconds is not None:
            self.max_seconds = checks.real("max_seconds", max_seconds, 0)
        self.jobs, self.seconds = 0, 0.0

    def approve(self, plan: Plan) -> None:
        """Print the plan, and refuse it if it passes a cap."""
        print(plan, flush=True)
        if (jobs := self.jobs + plan.jobs) > self.max_jobs:
            sent = f", on top of the {self.jobs:,} already sent" if self.jobs else ""
            raise checks.BadValue(
                f"the plan needs {plan.jobs:,} jobs{sent}, but max_jobs is {self.max_jobs:,}. "
                f"To spend that much, set backend.max_jobs={jobs}"
            )
        seconds = self.seconds + (plan.seconds or 0.0)
        if self.max_seconds is not None and seconds > self.max_seconds:
            spent = f", on top of the {self.seconds:,.1f} s already spent" if self.seconds else ""
            raise checks.BadValue(
                f"the plan needs about {plan.seconds:,.1f} s of QPU time{spent}, but max_seconds "
                f"is {self.max_seconds:g}. To spend that much, set "
                f"backend.max_seconds={math.ceil(seconds)}"
            )

    def spend(self, seconds: float = 0.0) -> None:
        """Count a job that is about to be sent. Work that had no plan is stopped here."""
        if self.jobs >= self.max_jobs:
            raise BackendError(f"max_jobs is {self.max_jobs:,}, and that many have been sent")
        self.jobs, self.seconds = self.jobs + 1, self.seconds + seconds
