"""`load`: the results that a journal holds, by a replay that evaluates and sends nothing."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NoReturn

from hgqga import checks
from hgqga.algorithms import Algorithm, get_algorithm
from hgqga.algorithms.search import Search
from hgqga.backends import Backend
from hgqga.genetics.granule import Granule
from hgqga.problems.space import Space
from hgqga.running.call import Settings
from hgqga.running.journal import CallJournal, JournalError, Parted
from hgqga.running.loop import Loop
from hgqga.running.result import Result, Results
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
    keys = "runs", "seed", "target", "x0", "cache", "maximize", "bank"
    options = {"maxfev": latest["maxfev"], **{key: given[key] for key in keys if key in given}}

    def results(algorithm: Algorithm) -> Results:
        stored.follow(Settings(space, algorithm, **options))
        return replay(stored).results()

    # The algorithm may be a user's own, which is not at hand or has changed.
    with contextlib.suppress(checks.InputError):
        return results(get_algorithm(**given["algorithm"]))
    return results(_AbsentAlgorithm(given["algorithm"], stored.budget, path))


def replay(journal: CallJournal) -> Loop:
    """The loop, taken as far as a journal that is open for reading goes."""
    settings, stored = journal.settings, journal.header["settings"]
    loop = Loop(
        settings, Sampler(_AbsentBackend(stored["backend"]), stored["seed"], journal), journal
    )
    with contextlib.suppress(_EndOfJournal):
        _ = loop.done
    return loop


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

    def budget(self, domain: Granule, maxfev: int | None, given: int) -> int:
        return self.most or self.described["evaluations"]

    def start(self, domain: Granule, runs: int, seed: int, budget: int) -> Search:
        return _PartingSearch(self.path)


class _PartingSearch(Search):
    """A search that parts from the journal at once."""

    done = False

    def __init__(self, path: Path) -> None:
        self._path = path

    def circuits(self, *_: Any, **__: Any) -> NoReturn:
        raise Parted(self._path, "the points")

    propose = learn = circuits
