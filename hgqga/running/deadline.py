"""`max_time`: the moment after which no evaluation starts and no circuit is sent."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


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

    def guarded(self, task: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """The task, which gives None once it is too late. A user's map starts all its items."""
        return task if self == NEVER else lambda item: None if self.passed else task(item)


NEVER = Deadline()
