"""The journal: what a call has paid for, on disk."""

from hgqga.running.journal.course import Course, finished_batches
from hgqga.running.journal.entries import Journal, Parted
from hgqga.running.journal.file import JournalError

__all__ = ["Course", "Journal", "JournalError", "Parted", "finished_batches"]
