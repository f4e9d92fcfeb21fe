"""`load`: the results that a journal holds, by a replay that evaluates and sends nothing."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NoReturn

import numpy as np

from hgqga import checks
from hgqga.algorithms import Algorithm, get_algorithm
from hgqga.algorithms.domain import Domain
from hgqga.algorithms.search import Search
from hgqga.backends import Backend
from hgqga.problems.constraints import Constraints
from hgqga.problems.space import Space
from hgqga.running.call import Settings
from hgqga.running.journal import CallJournal, JournalError, Parted
from hgqga.running.loop import Loop
from hgqga.running.result import Result
from hgqga.running.sampling import Sampler


def load(journal: str | os.PathLike[str]) -> Sequence[Result]:
    """The results so far of a journal's runs, even while they are live. It is left as it is.

    A job's folder stands for the journal in it.
    """
    path = checks.path("journal", journal)
    path = path / "journal.jsonl" if path.is_dir() else path
    stored = CallJournal(path)
    if not stored.header:
        raise JournalError(f"there is no journal at {path}")
    given = stored.header["settings"]
    if "bounds" not in given:
        raise JournalError(f"the journal {path} holds measured bits, but no run")
    latest = [given, *stored.stored("leg")][-1]
    space = Space.described(given, stored.header.get("variables"))
    keys = "runs", "seed", "target", "x0", "cache", "maximize", "bank", "limits"
    options = {"maxfev": latest["maxfev"], **{key: given[key] for key in keys if key in given}}
    if given["x0"] is not None:  # as an array, since a list may hold choices
        options["x0"] = np.array(given["x0"], float)

    # The algorithm may be a user's own, which is not at hand or has changed. Nor are constraints
    # at hand, without which no search takes its course again.
    if "constraints" in given:
        options["constraints"] = Constraints.absent(given["constraints"], space)
    else:
        with contextlib.suppress(checks.InputError):
            stored.follow(Settings(space, get_algorithm(**given["algorithm"]), **options))
            return replay(stored).results()
    algorithm = _AbsentAlgorithm(given["algorithm"], stored.budget, path)
    stored.follow(Settings(space, algorithm, **options))
    loop = _loop(stored)
    loop.catch_up()
    return loop.results()


def replay(journal: CallJournal) -> Loop:
    """The loop, taken as far as a journal that is open for reading goes."""
    loop = _loop(journal)
    with contextlib.suppress(_EndOfJournal):
        _ = loop.done
    return loop


def _loop(journal: CallJournal) -> Loop:
    stored = journal.header["settings"]
    sampler = Sampler(_AbsentBackend(stored["backend"]), stored["seed"], journal)
    return Loop(journal.settings, sampler, journal)


class _EndOfJournal(Exception):
    """The replay needs more than the journal holds."""


class _AbsentBackend(Backend):
    """Stands for the backend that a journal names."""

    def __init__(self, described: dict[str, Any]) -> None:
        self._described = described

    def settings(self) -> dict[str, Any]:
        return self._described

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise _EndOfJournal


@dataclass(frozen=True)
class _AbsentAlgorithm(Algorithm):
    """Stands for an algorithm that cannot be replayed, so that its evaluations are adopted."""

    name: ClassVar[str] = "absent"
    observes: ClassVar[bool] = True

    described: dict[str, Any]
    most: int | None
    path: Path

    def settings(self) -> dict[str, Any]:
        return self.described

    def budget(self, domain: Domain, maxfev: int | None, given: int) -> int:
        return self.most or self.described["evaluations"]

    def start(self, domain: Domain, runs: int, seed: int, budget: int) -> Search:
        return _PartingSearch(self.path)


class _PartingSearch(Search):
    """A search that parts from the journal at once."""

    done = False

    def __init__(self, path: Path) -> None:
        self._path = path

    def circuits(self, *_: Any, **__: Any) -> NoReturn:
        raise Parted(self._path, "the points")

    propose = learn = circuits
