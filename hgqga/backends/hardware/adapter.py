"""What the hardware layer asks of a provider."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from hgqga.arrays import Bits
from hgqga.backends.hardware.device import Device

Note = dict[str, Any]  # what the journal keeps of a job: its `tag`, and once it is sent its `id`


class Adapter(ABC):
    """Describes a device, submits jobs to it and fetches their samples.

    A method makes one attempt and lets the SDK's errors pass. The layer does the retrying.
    """

    paid: bool
    keeps_jobs = False  # whether a job's id fetches it from another process too
    finds_tags = False  # whether `find` can tell from a tag alone if the job was made

    @abstractmethod
    def describe(self, widest: int) -> Device:
        """The device, for circuits whose connected pieces have at most `widest` qubits."""

    def prepare(self, widest: int) -> Device:
        """`describe`, just before a job is sent. A plan may name a device that is resting."""
        return self.describe(widest)

    @abstractmethod
    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        """Send converted circuits as one job, and return its id. `seed` is for a simulator."""

    @abstractmethod
    def fetch(self, note: Note) -> Sequence[Bits] | None:
        """Each circuit's bits (shots, width), with the shots in any order.

        Returns None while the job waits or runs, and raises `JobFailed` if it ended badly.
        """

    def find(self, note: Note) -> Note | None:
        """The note of an earlier attempt's job with its `id`, or None if there is none to fetch."""
        return note if self.keeps_jobs and "id" in note else None

    def usage(self, note: Note) -> float | None:
        """The seconds that a job which has ended is charged, if the provider says."""
        return None
