"""The journal: a file that keeps the bits and values that a call has paid for.

`file` reads and appends lines, `entries` says what any journal holds, and `steps` what a call's
holds. `changes` is the rule for what may differ on resuming. The replay itself is in the engine.
"""

from hgqga.journal.entries import Journal, ReplayMismatch
from hgqga.journal.file import JournalError
from hgqga.journal.steps import CallJournal, Leg

__all__ = ["CallJournal", "Journal", "JournalError", "Leg", "ReplayMismatch"]
