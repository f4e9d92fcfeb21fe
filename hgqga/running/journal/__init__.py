"""The journal: what a call has paid for, on disk."""

from hgqga.running.journal.calls import CallJournal
from hgqga.running.journal.entries import Journal, Parted
from hgqga.running.journal.file import JournalError

__all__ = ["CallJournal", "Journal", "JournalError", "Parted"]
