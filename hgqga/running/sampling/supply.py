"""Tells backends of work before its first job, and opens a sampler for each call."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from hgqga.backends import Backend, Ledger
from hgqga.backends.base import Plan
from hgqga.backends.spending import Unaffordable
from hgqga.ir import Workload
from hgqga.running.call import Call
from hgqga.running.journal import Journal, JournalError, finished_batches
from hgqga.running.sampling.bank import Bank
from hgqga.running.sampling.rehearsal import Rehearsals
from hgqga.running.sampling.sampler import BANK, BankSampler, Sampler, Watch
from hgqga.running.settings import Settings

T = TypeVar("T")
log = logging.getLogger(__name__)


class DryRun(Exception):
    """The plan has been printed, and nothing is to be sent."""


class Supply:
    """The source of bits for one call, or for all the calls of a task.

    The announced calls that ask for a bank share one for each backend. It has a journal of its own
    beside theirs, unless there is just one call, whose journal then holds the bank as well.
    """

    def __init__(self, dry_run: bool = False) -> None:
        self._dry_run, self._announced = dry_run, False
        self._rehearsals = Rehearsals()
        self._customers: dict[Backend, list[Call]] = {}
        self._approved: dict[Backend, int] = {}  # of a bank that is not open yet
        self._banks: dict[Backend, Bank] = {}
        self._journals: list[Journal] = []

    def announce(
        self, calls: Sequence[Call], other: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Tell each backend of all its work, so that it can refuse before anything is spent.

        A task that learns its calls' true settings only later may announce them again.
        """
        self.close()
        self._announced = True
        for backend in dict.fromkeys([*(c.backend for c in calls), *(b for b, _ in other)]):
            own = [call for call in calls if call.backend is backend]
            self._announce(backend, own, [work for to, work in other if to is backend], not other)
        if self._dry_run:
            raise DryRun

    def _announce(
        self, backend: Backend, calls: list[Call], other: list[Workload], bankable: bool
    ) -> None:
        banked, orders = [call for call in calls if call.settings.bank], []
        if banked:
            stored = _read(_bank_path(banked))
            bank = self._bank(backend, banked, stored.ledger(BANK) if stored else Ledger())
            orders = bank.workloads()
            self._customers[backend] = banked
            self._approved[backend] = sum(order.batches for order in orders)

        def workloads() -> list[Workload]:
            plain = [
                self._left(c.settings, backend, finished_batches(c.journal, c.settings), journal)
                for c in calls
                if not c.settings.bank
                for journal in [_read(c.journal)]
            ]
            return [*(work for own in plain for work in own), *orders, *other]

        def unbanked() -> list[Settings]:
            begun = any(finished_batches(call.journal) for call in calls)
            return [call.settings for call in calls if bankable and not banked and not begun]

        self._approve(backend, workloads, unbanked)

    def sampler(
        self, settings: Settings, backend: Backend, journal: Journal | None, watch: Watch | None
    ) -> Sampler:
        """The sampler of a call whose seed is settled. A call on its own is announced here."""
        assert settings.seed is not None
        if settings.bank:
            bank, place = self._bank_for(settings, backend, journal)
            return BankSampler(backend, settings.seed, journal, watch, bank, place)
        if not self._announced:
            finished = journal.finished_batches if journal else 0
            self._approve(
                backend,
                lambda: self._left(settings, backend, finished, journal),
                lambda: [] if finished else [settings],
            )
        return Sampler(backend, settings.seed, journal, watch)

    def close(self) -> None:
        """Let go of whatever the calls shared."""
        self._banks.clear()
        while self._journals:
            self._journals.pop().close()

    def _bank(self, backend: Backend, calls: Sequence[Call], ledger: Ledger) -> Bank:
        return Bank(backend, [call.settings for call in calls], ledger, self._rehearsals)

    def _bank_for(
        self, settings: Settings, backend: Backend, journal: Journal | None
    ) -> tuple[Bank, int]:
        """The bank that a call draws on, and the call's place among its customers."""
        calls, path = self._customers.get(backend, []), journal.path if journal else None
        known = [(call.settings.seed, call.journal) for call in calls]
        if len(calls) < 2 or (settings.seed, path) not in known:
            ledger = journal.ledger(BANK) if journal else Ledger()
            bank = Bank(backend, [settings], ledger, self._rehearsals)
            if len(calls) == 1:
                bank.approved = self._approved.pop(backend, 0)
            else:
                orders = bank.workloads()
                backend.reserve(lambda: orders)
                bank.approved = sum(order.batches for order in orders)
            return bank, 0
        if backend not in self._banks:
            ledger = Ledger()
            if (shared := _bank_path(calls)) is not None:
                self._journals.append(Journal(shared, {"bank": True, "seed": known[0][0]}))
                ledger = self._journals[-1].ledger(BANK)
            self._banks[backend] = self._bank(backend, calls, ledger)
            self._banks[backend].approved = self._approved.pop(backend, 0)
        bank, place = self._banks[backend], known.index((settings.seed, path))
        bank.calls[place] = settings
        return bank, place

    def _left(
        self, settings: Settings, backend: Backend, finished: int, journal: Journal | None
    ) -> list[Workload]:
        """What a call without a bank has yet to send. A job that is out only has to be fetched."""
        noted = {entry["batch"] for entry in journal.stored("job")} if journal else ()
        out = journal and any(not journal.has_bits(n) and journal.ledger(n).sent for n in noted)
        work = settings.workloads(finished + bool(out))
        if backend.paid and work:
            pieces = _if_possible(lambda: self._rehearsals.forecast(settings, 1).pieces)
            work = [dataclasses.replace(own, pieces=pieces) for own in work]
        return work

    def _approve(
        self,
        backend: Backend,
        workloads: Callable[[], list[Workload]],
        unbanked: Callable[[], list[Settings]],
    ) -> None:
        """Have the plan printed and checked, with what a bank would save the `unbanked` calls."""
        planned: list[Workload] = []  # stays empty for a simulator, which makes no plan

        def asked() -> list[Workload]:
            planned[:] = workloads()
            return planned

        def saving() -> str | None:
            if not planned or not (calls := unbanked()):
                return None
            bank = Bank(backend, calls, Ledger(), self._rehearsals)
            return _if_possible(lambda: _saving(*map(backend.plan, (planned, bank.workloads()))))

        try:
            if self._dry_run:
                print(*backend.plan(asked()), sep="\n")
            else:
                backend.reserve(asked)
        except Unaffordable as error:
            if words := saving():
                raise Unaffordable(f"{error}. {words}") from None
            raise
        if words := saving():
            print(words, flush=True)


def _saving(without: Sequence[Plan], banked: Sequence[Plan]) -> str:
    jobs, fewer = (sum(plan.jobs for plan in plans) for plans in (without, banked))
    if fewer >= jobs:
        return "With bank=true it would take no fewer jobs"
    words = f"With bank=true it would take {fewer:,} job{'s' * (fewer != 1)} instead of {jobs:,}"
    seconds, less = (sum(plan.seconds or 0 for plan in plans) for plans in (without, banked))
    return words + (f", and about {less:,.1f} s instead of {seconds:,.1f} s" if seconds else "")


def _if_possible(advice: Callable[[], T]) -> T | None:
    """A user's algorithm may fail on made-up values, which must not stop a run without a bank."""
    try:
        return advice()
    except Exception:
        log.debug("No rehearsal was possible", exc_info=True)
        return None


def _bank_path(calls: Sequence[Call]) -> Path | None:
    first = calls[0].journal
    return first.with_name(f"bank-{first.name}") if first and len(calls) > 1 else first


def _read(path: Path | None) -> Journal | None:
    """The journal as it stands, if there is one. Its call will say what is wrong with a bad one."""
    try:
        return None if path is None else Journal(path, None)
    except JournalError:
        return None
