"""Tells backends of work before its first job, and opens a sampler for each call."""

import functools
from collections.abc import Sequence

from hgqga.backends import Backend
from hgqga.ir import Workload
from hgqga.running.call import Call
from hgqga.running.journal import Journal, finished_batches
from hgqga.running.sampling.sampler import Sampler, Watch
from hgqga.running.settings import Settings


class DryRun(Exception):
    """The plan has been printed, and nothing is to be sent."""


class Supply:
    """The source of bits for one call, or for all the calls of a task."""

    def __init__(self, dry_run: bool = False) -> None:
        self._dry_run, self._announced = dry_run, False

    def announce(
        self, calls: Sequence[Call], other: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Tell each backend of all its work, so that it can refuse before anything is spent."""

        def workloads(backend: Backend) -> list[Workload]:
            own = [call for call in calls if call.backend is backend]
            work = [w for c in own for w in c.settings.workloads(finished_batches(c.journal))]
            return work + [work for receiver, work in other if receiver is backend]

        self._announced = True
        for backend in dict.fromkeys([*(c.backend for c in calls), *(b for b, _ in other)]):
            if self._dry_run:
                print(*backend.plan(workloads(backend)), sep="\n")
            else:
                backend.reserve(functools.partial(workloads, backend))
        if self._dry_run:
            raise DryRun

    def sampler(
        self, settings: Settings, backend: Backend, journal: Journal | None, watch: Watch | None
    ) -> Sampler:
        """The sampler of a call whose seed is settled. A call on its own is announced here."""
        assert settings.seed is not None
        if not self._announced:
            backend.reserve(lambda: settings.workloads(journal.finished_batches if journal else 0))
        return Sampler(backend, settings.seed, journal, watch)

    def close(self) -> None:
        """Let go of whatever the calls shared."""
