"""The journal: what a call has paid for, on disk."""

from hgqga.running.journal.entries import Journal, finished_batches
from hgqga.running.journal.file import JournalError

__all__ = ["Journal", "JournalError", "finished_batches"]
