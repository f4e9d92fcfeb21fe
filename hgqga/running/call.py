"""A call: some runs of one algorithm on one problem and backend."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga.backends import Backend
from hgqga.problems.problem import Problem
from hgqga.running.settings import Settings


@dataclass(frozen=True, eq=False)
class Call:
    """What `minimize` and each task hand to a `Runner`. `callback` gets the results so far."""

    problem: Problem
    settings: Settings
    backend: Backend
    journal: Path | None = None
    callback: Callable[[Any], object] | None = None
