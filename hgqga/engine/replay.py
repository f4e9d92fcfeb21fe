"""Resumes a call by running its search again from the start, on the journal's bits and values.

A journal stores no state of the algorithm. The same seed, bits and values lead the search through
the same steps, so nothing is sampled or evaluated twice.
"""

from hgqga.arrays import Bits, Floats, Mask, Outputs
from hgqga.engine.leg import LegSearch
from hgqga.engine.sampler import Sampler
from hgqga.history import Histories, PendingStep, Step
from hgqga.ir import Batch
from hgqga.ir.batch import shots_of
from hgqga.journal import CallJournal, ReplayMismatch


class Replay:
    """A search that first repeats the generations which a journal has stored, and then goes on.

    It runs the algorithm from the start, and gives it the stored values. If the algorithm proposes
    other points than the journal holds, as it may after an upgrade, the stored evaluations are
    adopted as they are, and the algorithm starts anew from them. It also starts anew when the
    stored runs have ended and the budget has grown.
    """

    def __init__(
        self, journal: CallJournal, sampler: Sampler, histories: Histories, at_target: Mask
    ) -> None:
        self._journal, self._sampler, self._histories = journal, sampler, histories
        self._search: LegSearch | None = None  # None from a mismatch until the next leg
        self._is_over = False
        self._prepare_next_step(at_target)

    def is_over(self) -> bool:
        """Return True if the runs have ended, and no larger budget is left to continue them."""
        return self._is_over

    def circuits(self) -> Batch | None:
        """Return the next step's circuits, or None if it needs none."""
        return None if self._search is None else self._search.circuits()

    def propose(self, bits: Bits | None) -> PendingStep:
        """Return the next generation's points, with any values that the journal holds for them.

        `bits` are the outcomes of `circuits()`, or None if there were no circuits.
        """
        journal, number = self._journal, self._step_number
        if self._search is None:
            return self._stored_step()
        pending = self._search.propose(bits)
        if journal.holds_step(number):
            try:
                journal.fill_in_values(number, pending)
            except ReplayMismatch as mismatch:
                self._on_replay_mismatch(mismatch)
                return self._stored_step()
            if not pending.is_complete() and journal.leg_at(number + 1):
                # A new leg began before the other points were evaluated, so they never were.
                return self._histories.cut_short(pending)
        return pending

    def learn(self, step: Step, fun: Floats, outputs: Outputs, at_target: Mask) -> None:
        """Give the algorithm a generation's values, and restart it if the journal says so."""
        if self._search is not None:
            self._search.learn(step, fun, outputs, at_target)
        self._prepare_next_step(at_target)

    @property
    def _step_number(self) -> int:
        return len(self._histories.steps)

    def _stored_step(self) -> PendingStep:
        """Return the next generation as the journal has stored it, without asking the algorithm."""
        stored = self._journal.evaluations(self._step_number)
        return self._histories.step_from_evaluations(
            stored.run, stored.x, stored.fun, stored.outputs
        )

    def _prepare_next_step(self, at_target: Mask) -> None:
        """Restart the algorithm before the next generation if need be, or end the runs.

        There are three reasons to restart: the journal records a restart here, the algorithm does
        not match the journal, or the algorithm has ended and the budget has grown. `at_target`
        marks the runs that need not go on.
        """
        journal, number = self._journal, self._step_number
        has_ended = journal.ends_at(number)
        if not has_ended and (leg := journal.leg_at(number)):
            self._sampler.next_batch = leg.batch
            self._search = LegSearch(journal.settings, leg, self._histories, at_target)
        leg_is_over = has_ended or (self._search is not None and self._search.is_over())
        if not leg_is_over:
            self._check_circuits()

        if journal.holds_step(number):
            if leg_is_over:
                self._on_replay_mismatch(ReplayMismatch(journal.path, "the lengths of its runs"))
        elif leg_is_over and not journal.needs_another_leg():
            self._is_over = True
        elif leg_is_over or self._search is None:
            journal.add_leg(number, self._sampler.next_batch)
            self._prepare_next_step(at_target)

    def _check_circuits(self) -> None:
        """Check that the next generation's circuits match the shape of their stored bits.

        If not, restart the algorithm from the stored evaluations, or raise if it cannot restart.
        """
        journal, batch = self._journal, self._sampler.next_batch
        is_stored = journal.holds_step(self._step_number) or journal.has_bits(batch)
        if not is_stored or (circuits := self.circuits()) is None:
            return
        shots = shots_of(circuits, journal.settings.algorithm.shots_per_circuit)
        shape = circuits.size, shots, circuits.width
        if not journal.has_bits(batch):
            what = f"the circuits of step {self._step_number}"
            self._on_replay_mismatch(ReplayMismatch(journal.path, what))
        elif journal.shape_of_bits(batch) != shape:
            self._on_replay_mismatch(ReplayMismatch(journal.path, f"the circuits of batch {batch}"))

    def _on_replay_mismatch(self, mismatch: ReplayMismatch) -> None:
        """Restart the algorithm from the stored evaluations, or raise if it cannot restart."""
        if not self._journal.settings.algorithm.can_restart:
            raise mismatch
        self._search = None
