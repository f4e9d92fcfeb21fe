"""Tells backends of all their work before the first hardware job, and makes each call's sampler."""

import dataclasses
import logging
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from hgqga.backends import Backend, Ledger
from hgqga.backends.base import Plan, format_money
from hgqga.backends.hardware.spending import Unaffordable
from hgqga.bank.bank import Bank
from hgqga.bank.forecast import Forecaster
from hgqga.call import Call, Settings
from hgqga.engine.sampler import BackendSampler, BankSampler, Sampler
from hgqga.ir import Workload
from hgqga.journal import CallJournal, Journal

T = TypeVar("T")
Journals = Mapping[Call, CallJournal | None]  # each call's journal, or None if it has not begun one

BANK = "bank"  # the name under which a journal keeps a bank's ledger

log = logging.getLogger(__name__)


class Planner:
    """Has the backends approve the cost of all planned runs, and makes their samplers.

    A sampler supplies measured bits to a call, which is some runs of one algorithm on one problem.
    Calls with `bank=true` share one store of advance shots for each backend. A shared store has its
    own journal. A store that serves only one call is kept in that call's journal.
    """

    def __init__(self, dry_run: bool = False) -> None:
        self._dry_run = dry_run
        self._forecaster = Forecaster()
        self._calls_with_bank: dict[Backend, list[Call]] = {}
        self._approved_orders: dict[Backend, int] = {}  # how many bank orders the plan covered
        self._banks: dict[Backend, Bank] = {}
        self._bank_journals: list[Journal] = []

    def announce(
        self, journals: Journals, other_work: Sequence[tuple[Backend, Workload]] = ()
    ) -> None:
        """Tell each backend of all the circuits to come, so that it can refuse before any is sent.

        `journals` maps each call to the journal that it resumes, or to None. `other_work` is any
        circuits that belong to no call. A study may announce its calls again once it knows their
        final settings.
        """
        self.close()  # a second announcement reads the banks' journals again
        backends = [call.backend for call in journals] + [backend for backend, _ in other_work]
        for backend in dict.fromkeys(backends):
            self._announce_to(
                backend,
                {call: journal for call, journal in journals.items() if call.backend is backend},
                [workload for receiver, workload in other_work if receiver is backend],
                may_suggest_bank=not other_work,
            )

    def _announce_to(
        self,
        backend: Backend,
        journals: Journals,
        other_work: list[Workload],
        may_suggest_bank: bool,
    ) -> None:
        with_bank = [call for call in journals if call.settings.bank]
        orders = self._plan_bank(backend, with_bank, journals) if with_bank else []

        def workloads() -> list[Workload]:
            direct = [
                workload
                for call, journal in journals.items()
                if not call.settings.bank
                for workload in self._unsent_work(call, journal)
            ]
            return [*direct, *orders, *other_work]

        has_begun = any(journal and journal.has_bits(0) for journal in journals.values())
        suggests_bank = may_suggest_bank and not with_bank and not has_begun
        self._approve(backend, workloads, list(journals) if suggests_bank else [])

    def _plan_bank(self, backend: Backend, calls: list[Call], journals: Journals) -> list[Workload]:
        """Return the batches to measure in advance for some calls that have `bank=true`.

        The calls are remembered, so that they later share those shots.
        """
        path = _shared_bank_path(calls)
        journal = Journal(path) if path else journals[calls[0]]
        if journal:
            journal.report_spending(backend)
        orders = self._new_bank(backend, calls, journal).workloads()
        self._calls_with_bank[backend] = calls
        self._approved_orders[backend] = sum(order.batches for order in orders)
        return orders

    def _unsent_work(self, call: Call, journal: CallJournal | None) -> list[Workload]:
        """Return an upper bound on the circuits that a call has yet to send to its backend."""
        workloads = journal.workloads() if journal else call.settings.workloads()
        if call.backend.paid and workloads:
            pieces = _try_rehearsal(lambda: self._most_distinct_pieces(call.settings))
            workloads = [dataclasses.replace(workload, pieces=pieces) for workload in workloads]
        return workloads

    def _most_distinct_pieces(self, settings: Settings) -> int | None:
        """Return a bound on the distinct subcircuits in one batch, or None if there is none."""
        if self._forecaster.makes_new_wide_pieces(settings):
            return None
        return self._forecaster.forecast(settings, 1).pieces

    def _approve(
        self, backend: Backend, workloads: Callable[[], list[Workload]], could_use_bank: list[Call]
    ) -> None:
        """Have the backend print the cost of the `workloads`, and refuse a cost over its limits.

        A dry run only prints. For any runs in `could_use_bank`, also print how much the option
        `bank=true` would save, unless a first look shows that it cannot help.
        """
        planned: list[Workload] = []  # stays empty for a simulator, which asks for no workloads

        def note_workloads() -> list[Workload]:
            planned[:] = workloads()
            return planned

        def bank_advice() -> str | None:
            if not (planned and could_use_bank):
                return None
            return _try_rehearsal(lambda: self._bank_advice(backend, planned, could_use_bank))

        try:
            if self._dry_run:
                print(*backend.plan(note_workloads()), sep="\n")
            else:
                backend.reserve(note_workloads)
        except Unaffordable as error:
            if advice := bank_advice():
                raise Unaffordable(f"{error}. {advice}") from None
            raise
        if advice := bank_advice():
            print(advice, flush=True)

    def _bank_advice(
        self, backend: Backend, planned: list[Workload], calls: list[Call]
    ) -> str | None:
        """Say what a bank would save on the `planned` work, or return None if it cannot help."""
        one_of_each_class = {type(call.settings.algorithm): call.settings for call in calls}
        if any(map(self._forecaster.makes_new_wide_pieces, one_of_each_class.values())):
            return None
        bank = self._new_bank(backend, calls, None)
        return _describe_saving(backend.plan(planned), backend.plan(bank.workloads()))

    def sampler(self, call: Call, settings: Settings, journal: Journal | None) -> Sampler:
        """Make the object that supplies a call's measured bits, live or from stored shots.

        The call must have been passed to `announce`. `settings` are its settings with a seed filled
        in.
        """
        assert settings.seed is not None
        backend = call.backend
        if not settings.bank:
            return BackendSampler(backend, settings.seed, journal)
        calls = self._calls_with_bank[backend]
        if backend not in self._banks:
            bank_journal = journal
            if path := _shared_bank_path(calls):
                bank_journal = Journal(path, writing=True)
                self._bank_journals.append(bank_journal)
                bank_journal.claim({"bank": True, "seed": calls[0].settings.seed})
            self._banks[backend] = self._new_bank(backend, calls, bank_journal)
            self._banks[backend].approved = self._approved_orders[backend]
        bank, index = self._banks[backend], calls.index(call)
        bank.calls[index] = settings
        return BankSampler(backend, settings.seed, journal, bank, index)

    def _new_bank(self, backend: Backend, calls: Sequence[Call], journal: Journal | None) -> Bank:
        ledger = journal.ledger(BANK) if journal else Ledger()
        return Bank(backend, [call.settings for call in calls], ledger, self._forecaster)

    def close(self) -> None:
        """Drop the banks of measured shots from memory, and close their journal files."""
        self._banks.clear()
        while self._bank_journals:
            self._bank_journals.pop().close()


def _describe_saving(without_bank: Sequence[Plan], with_bank: Sequence[Plan]) -> str:
    """Say in a sentence how many jobs, seconds and money measuring in advance would save."""
    both = without_bank, with_bank
    jobs, bank_jobs = (sum(plan.jobs for plan in plans) for plans in both)
    cost, bank_cost = (sum(plan.cost or 0 for plan in plans) for plans in both)
    seconds, bank_seconds = (sum(plan.seconds or 0 for plan in plans) for plans in both)
    if bank_jobs >= jobs and bank_cost >= cost:
        return "With bank=true it would take no fewer jobs"
    noun = "job" if bank_jobs == 1 else "jobs"
    sentence = f"With bank=true it would take {bank_jobs:,} {noun} instead of {jobs:,}"
    if seconds:
        sentence += f", and about {bank_seconds:,.1f} s instead of {seconds:,.1f} s"
    if cost:
        sentence += f", and cost {format_money(bank_cost)} instead of {format_money(cost)}"
    return sentence


def _try_rehearsal(rehearsal: Callable[[], T]) -> T | None:
    """Return the result of a trial run on made-up objective values, or None if it raises.

    A user's algorithm may fail on such values. The trial only improves an estimate of the cost, so
    that must not stop the real run.
    """
    try:
        return rehearsal()
    except Exception:
        log.debug("No rehearsal was possible", exc_info=True)
        return None


def _shared_bank_path(calls: Sequence[Call]) -> Path | None:
    """Return the path of the file for shots that are measured in advance for several calls.

    It is None for a single call, and for calls without journals. It is named after the first call's
    earliest journal, since resuming with a larger budget may give that call a new one.
    """
    if len(calls) < 2 or calls[0].journal is None:
        return None
    earliest = min([calls[0].journal, *calls[0].superseded], key=lambda path: len(path.name))
    return earliest.with_name(f"bank-{earliest.name}")
