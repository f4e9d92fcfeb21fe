"""`load`: the results that a journal holds, by a replay that evaluates and sends nothing."""

import contextlib
import dataclasses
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
from hgqga.running.journal import Course, Journal, JournalError, Parted
from hgqga.running.journal.file import Entry
from hgqga.running.loop import Loop
from hgqga.running.result import Result, Results
from hgqga.running.sampling import Supply
from hgqga.running.settings import Settings


def load(journal: str | os.PathLike[str]) -> Sequence[Result]:
    """The results so far of a journal's runs, even while they are live. It is left as it is.

    A job's folder stands for the journal in it.
    """
    path = checks.path("journal", journal)
    path = path / "journal.jsonl" if path.is_dir() else path
    stored = Journal(path, None)
    if "bounds" not in stored.header["settings"]:
        raise JournalError(f"the journal {path} holds measured bits, but no run")
    latest = [{**stored.header["settings"], **stored.header}, *stored.stored("leg")][-1]
    described, budget = stored.header["settings"]["algorithm"], latest.get("budget")
    # The algorithm may be a user's own, which is not at hand or has changed.
    with contextlib.suppress(checks.InputError):
        return _replay(path, stored.header, latest["maxfev"], get_algorithm(**described))
    return _replay(path, stored.header, latest["maxfev"], _Absent(described, budget, path))


def _replay(path: Path, header: Entry, maxfev: int | None, algorithm: Algorithm) -> Results:
    stored = header["settings"]
    settings = Settings(
        Space.of(
            stored["bounds"], stored["integrality"], header.get("variables"), stored.get("log")
        ),
        algorithm,
        maxfev=maxfev,
        **{key: stored[key] for key in ("runs", "seed", "target", "x0", "cache", "maximize")},
    )
    loop = Loop(settings, _Stored(stored["backend"]), Supply(), journal=Course(path, settings))
    with contextlib.suppress(_End):
        _ = loop.done
    results = loop.results()
    # The replay needs no bank, since the journal holds each batch's bits.
    results.settings = dataclasses.replace(results.settings, bank=stored.get("bank", False))
    return results


class _End(Exception):
    """The replay needs more than the journal holds."""


class _Stored(Backend):
    """Stands for the backend that a journal names."""

    def __init__(self, described: dict[str, Any]) -> None:
        self._described = described

    def settings(self) -> dict[str, Any]:
        return self._described

    def sample(self, *_: Any, **__: Any) -> NoReturn:
        raise _End


@dataclass(frozen=True)
class _Absent(Algorithm):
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

    def qubits(self, domain: Granule, budget: int) -> int:
        return 0

    def workload(self, *_: Any, **__: Any) -> NoReturn:
        raise _End

    def start(self, domain: Granule, runs: int, seed: int, budget: int) -> Search:
        return _Parting(self.path)


class _Parting(Search):
    done = False

    def __init__(self, path: Path) -> None:
        self._path = path

    def circuits(self, *_: Any, **__: Any) -> NoReturn:
        raise Parted(self._path, "the points")

    propose = learn = circuits
