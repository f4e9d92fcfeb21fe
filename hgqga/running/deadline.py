"""`max_time`: the moment after which no evaluation starts and no circuit is sent."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Deadline:
    """A time on the wall clock, which worker processes share."""

    at: float = math.inf

    @classmethod
    def after(cls, seconds: float | None) -> "Deadline":
        """So many seconds from now, or never."""
        return cls() if seconds is None else cls(time.time() + seconds)

    @property
    def passed(self) -> bool:
        """Whether the time is up."""
        return time.time() >= self.at


NEVER = Deadline()
