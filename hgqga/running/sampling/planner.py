"""Tells backends of work before its first hardware job, and opens a sampler for each call."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from hgqga.backends import Backend, Ledger
from hgqga.backends.base import Plan, money
from hgqga.backends.hardware.spending import Unaffordable
from hgqga.ir import Workload
from hgqga.running.call import Call, Settings
from hgqga.running.journal import CallJournal, Journal
from hgqga.running.sampling.bank import Bank
from hgqga.running.sampling.rehearsal import Rehearsals
from hgqga.running.sampling.sampler import BANK, BankSampler, Sampler, Watch

T = TypeVar("T")
Stored = Mapping[Call, CallJournal | None]  # calls, each with its journal if it has begun one

log = logging.getLogger(__name__)


class Planner:
    """The plan and the banks of one call, or of all the calls of a task.

    The calls that ask for a bank share one for each backend. It has a journal of its own beside
    theirs, unless there is just one call, whose journal then holds the bank as well.
    """

    def __init__(self, dry_run: bool = False) -> None:
        self._dry_run = dry_run
        self._rehearsals = Rehearsals()
        self._banked: dict[Backend, list[Call]] = {}
        self._approved: dict[Backend, int] = {}  # the orders that the plan has covered
        self._banks: dict[Backend, Bank] = {}
        self._journals: list[Journal] = []

    def announce(self, calls: Stored, other: Sequence[tuple[Backend, Workload]] = ()) -> None:
        """Tell each backend of all its work, so that it can refuse before anything is spent.

        A task that learns its calls' true settings only later may announce them again.
        """
        self.close()
        for backend in dict.fromkeys([*(c.backend for c in calls), *(b for b, _ in other)]):
            own = {call: journal for call, journal in calls.items() if call.backend is backend}
            self._announce(backend, own, [work for to, work in other if to is backend], not other)

    def _announce(
        self, backend: Backend, calls: Stored, other: list[Workload], bankable: bool
    ) -> None:
        banked, orders = [call for call in calls if call.settings.bank], []
        if banked:
            path = _bank_path(banked)
            journal = Journal(path) if path else calls[banked[0]]
            if journal:
                journal.remind(backend)
            orders = self._bank(backend, banked, journal).workloads()
            self._banked[backend] = banked
            self._approved[backend] = sum(order.batches for order in orders)

        def workloads() -> list[Workload]:
            plain = [self._unsent(*each) for each in calls.items() if not each[0].settings.bank]
            return [*(work for own in plain for work in own), *orders, *other]

        begun = any(journal and journal.has_bits(0) for journal in calls.values())
        self._approve(backend, workloads, list(calls) * (bankable and not banked and not begun))

    def _unsent(self, call: Call, journal: CallJournal | None) -> list[Workload]:
        """The most that a call without a bank has yet to send."""
        work = journal.workloads() if journal else call.settings.workloads()
        if call.backend.paid and work:
            pieces = _if_possible(lambda: self._rehearsals.forecast(call.settings, 1).pieces)
            work = [dataclasses.replace(own, pieces=pieces) for own in work]
        return work

    def _approve(
        self, backend: Backend, workloads: Callable[[], list[Workload]], unbanked: list[Call]
    ) -> None:
        """Have the plan printed and checked, with what a bank would save the `unbanked` calls."""
        planned: list[Workload] = []  # stays empty for a simulator, which makes no plan

        def asked() -> list[Workload]:
            planned[:] = workloads()
            return planned

        def saving() -> str | None:
            if not (planned and unbanked):
                return None
            bank = self._bank(backend, unbanked, None)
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

    def sampler(
        self, call: Call, settings: Settings, journal: Journal | None, watch: Watch | None
    ) -> Sampler:
        """The sampler of a call. `settings` are its own, with their seed settled."""
        assert settings.seed is not None
        backend = call.backend
        if not settings.bank:
            return Sampler(backend, settings.seed, journal, watch)
        calls = self._banked[backend]
        if backend not in self._banks:
            keeper = journal
            if path := _bank_path(calls):
                self._journals.append(keeper := Journal(path, writing=True))
                keeper.claim({"bank": True, "seed": calls[0].settings.seed})
            self._banks[backend] = self._bank(backend, calls, keeper)
            self._banks[backend].approved = self._approved[backend]
        bank, place = self._banks[backend], calls.index(call)
        bank.calls[place] = settings
        return BankSampler(backend, settings.seed, journal, watch, bank, place)

    def _bank(self, backend: Backend, calls: Sequence[Call], journal: Journal | None) -> Bank:
        ledger = journal.ledger(BANK) if journal else Ledger()
        return Bank(backend, [call.settings for call in calls], ledger, self._rehearsals)

    def close(self) -> None:
        """Let go of the banks and their journals."""
        self._banks.clear()
        while self._journals:
            self._journals.pop().close()


def _saving(without: Sequence[Plan], banked: Sequence[Plan]) -> str:
    jobs, fewer = (sum(plan.jobs for plan in plans) for plans in (without, banked))
    cost, lower = (sum(plan.cost or 0 for plan in plans) for plans in (without, banked))
    if fewer >= jobs and lower >= cost:
        return "With bank=true it would take no fewer jobs"
    words = f"With bank=true it would take {fewer:,} job{'s' * (fewer != 1)} instead of {jobs:,}"
    seconds, less = (sum(plan.seconds or 0 for plan in plans) for plans in (without, banked))
    words += f", and about {less:,.1f} s instead of {seconds:,.1f} s" if seconds else ""
    return words + (f", and cost {money(lower)} instead of {money(cost)}" if cost else "")


def _if_possible(advice: Callable[[], T]) -> T | None:
    """A user's algorithm may fail on made-up values, which must not stop a run without a bank."""
    try:
        return advice()
    except Exception:
        log.debug("No rehearsal was possible", exc_info=True)
        return None


def _bank_path(calls: Sequence[Call]) -> Path | None:
    """The journal of a bank that several calls share, named after the first journal of theirs."""
    if len(calls) < 2 or calls[0].journal is None:
        return None
    first = min([calls[0].journal, *calls[0].superseded], key=lambda path: len(path.name))
    return first.with_name(f"bank-{first.name}")
