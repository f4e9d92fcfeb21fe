"""Runs a task's calls: one plan for them all, a journal for each, one progress bar."""

import contextlib
import dataclasses
import functools
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga import seeds
from hgqga.backends import Backend
from hgqga.ir import Batch, Workload
from hgqga.problems.problem import Problem
from hgqga.running.driver import Driver, driving
from hgqga.running.journal import finished_batches
from hgqga.running.objective import Objective
from hgqga.running.result import Results
from hgqga.running.sampling import Watch
from hgqga.running.settings import Settings


class DryRun(Exception):
    """The plan has been printed, and nothing is to be sent."""


class _Enough(Exception):
    """The wanted circuits have been made."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One call: some runs of one algorithm on one problem and backend. `key` names its journal."""

    key: str
    problem: Problem
    settings: Settings
    backend: Backend

    def changed(self, backend: Backend | None = None, **settings: Any) -> "Trial":
        """This trial with other settings, or on another backend."""
        changed = dataclasses.replace(self.settings, **settings)
        return Trial(self.key, self.problem, changed, backend or self.backend)

    def varied(self, label: str, *, seed_key: str | None = None, **changes: Any) -> "Trial":
        """A changed trial with a journal and a seed of its own."""
        changed = self.changed(seed=self.seed_for(seed_key or label), **changes)
        return dataclasses.replace(changed, key=f"{self.key}-{label}")

    def seed_for(self, label: str) -> int:
        """A seed that depends on the problem and the label, and not on what else a study runs."""
        assert self.settings.seed is not None  # a job settles its seed before it starts
        keys = (zlib.crc32(text.encode()) for text in (self.problem.name, label))
        return seeds.derive(self.settings.seed, seeds.Stream.STUDY, *keys)


class Bench:
    """Where a task runs. Once it has a `folder`, every call keeps a journal there."""

    def __init__(self, workers: int = 1, progress: bool = False, dry_run: bool = False) -> None:
        self.folder: Path | None = None
        self._workers = workers
        self._progress, self._dry_run = progress, dry_run
        self._current: tuple[Trial, Driver] | None = None

    def journal(self, key: str) -> Path | None:
        """The journal of the call with this key. A job with one call gives it the empty key."""
        if self.folder is None:
            return None
        if not key:
            return self.folder / "journal.jsonl"
        readable = "".join(c if c.isascii() and c.isalnum() else "-" for c in key)[:80]
        return self.folder / "journals" / f"{readable}-{zlib.crc32(key.encode()):08x}.jsonl"

    def finished(self, key: str) -> int:
        """How many batches of the call with this key have been paid for."""
        journal = self.journal(key)
        return 0 if journal is None else finished_batches(journal)

    def announce(
        self, trials: Sequence[Trial], other: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Tell each backend of all its work, so that it can refuse before anything is spent."""

        def workloads(backend: Backend) -> list[Workload]:
            own = [trial for trial in trials if trial.backend is backend]
            work = [w for trial in own for w in trial.settings.workloads(self.finished(trial.key))]
            return work + [work for receiver, work in other if receiver is backend]

        for backend in dict.fromkeys([*(t.backend for t in trials), *(b for b, _ in other)]):
            if self._dry_run:
                print(*backend.plan(workloads(backend)), sep="\n")
            else:
                backend.reserve(functools.partial(workloads, backend))
        if self._dry_run:
            raise DryRun

    def run(self, trials: Sequence[Trial], watch: Watch | None = None) -> Iterator[Results]:
        """The results of announced trials, one after another."""
        evaluations = sum(trial.settings.runs * trial.settings.budget for trial in trials)
        with driving(self._workers, evaluations, self._progress) as driver:
            for trial in trials:
                self._current, problem = (trial, driver), trial.problem
                yield driver.run(
                    Objective(problem.function, problem.args, problem.vectorized),
                    trial.settings,
                    trial.backend,
                    journal=self.journal(trial.key),
                    reserved=True,
                    watch=watch,
                )

    def circuits(self, trial: Trial, count: int | None = None) -> list[Batch]:
        """The batches of an announced trial. It stops at the `count`-th, without sending it."""
        batches: list[Batch] = []

        def watch(batch: Batch) -> None:
            batches.append(batch)
            if len(batches) == count:
                raise _Enough

        with contextlib.suppress(_Enough):
            list(self.run([trial], watch))
        return batches

    def interrupted(self) -> tuple[Problem, Results] | None:
        """What the call that Ctrl-C stopped had found."""
        if self._current is None or self._current[1].interrupted is None:
            return None
        return self._current[0].problem, self._current[1].interrupted
