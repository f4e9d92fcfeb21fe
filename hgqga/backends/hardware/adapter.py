"""What the hardware layer asks of a provider."""

import dataclasses
import statistics
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeVar

from hgqga.arrays import Bits
from hgqga.ir import Circuit
from hgqga.ir.pieces import Capacity

# What an adapter says of its device, and which parts of a calibrated one are worth using.


MAX_EXECUTIONS = 10_000_000  # circuits × shots in one job: IBM's limit, and a bound on memory
# A part is bad above the first error rate. Where most are that poor, as on IBM's oldest devices,
# it is bad above thrice the median, and always above the second.
_BAD_ERROR, _DEAD_ERROR = 0.1, 0.3

Part = TypeVar("Part")


@dataclass(frozen=True)
class Device:
    """A device's name and limits. None is no limit, or one that is not known.

    Without `qubits`, nothing is packed. `pairs` counts coupled pairs that share no qubit; with
    None, any two qubits are coupled. `convert` turns a circuit into what the SDK takes.
    """

    name: str
    qubits: int | None = None
    pairs: int | None = None
    min_shots: int = 1
    max_shots: int | None = None
    max_circuits: int | None = None  # in one job
    max_executions: int = MAX_EXECUTIONS
    _: KW_ONLY
    convert: Callable[[Circuit], Any] = lambda circuit: circuit
    names: Sequence[str] = ()  # of the qubits, those of the pairs first; else 0, 1, 2 and so on
    place: Callable[[Circuit, Sequence[str]], Any] | None = None  # `convert`, onto named qubits
    seconds: Callable[[int, int], float] | None = None  # of so many jobs and circuits × shots
    instance: str | None = None  # who is billed
    allowance: float | None = None  # the seconds that the instance has left
    address: Mapping[str, Any] = field(default_factory=dict)  # what a note needs to find its job

    @property
    def capacity(self) -> Capacity | None:
        """What one circuit may use, if the device's size is known."""
        if self.qubits is None:
            return None
        most = self.qubits // 2
        return Capacity(self.qubits, most if self.pairs is None else min(self.pairs, most))

    @property
    def most_shots(self) -> int:
        """The most shots of one circuit in one job."""
        return min(self.max_shots or self.max_executions, self.max_executions)

    def pinned(self, names: Sequence[str]) -> "Device":
        """The device as these qubits alone, on which circuits go just as they are."""
        place = self.place
        convert = (lambda circuit: place(circuit, names)) if place else self.convert
        return dataclasses.replace(self, qubits=len(names), pairs=None, convert=convert)

    @property
    def label(self) -> list[Any]:
        """All that decides how a batch is laid out, as arguments of `Device`, for a journal.

        Defaults at its end are left out, so that it equals the labels that older releases wrote.
        """
        fields = [each for each in dataclasses.fields(self) if not each.kw_only]
        label = [getattr(self, each.name) for each in fields]
        while label[-1] == fields[len(label) - 1].default:
            label.pop()
        return label


class Register(NamedTuple):
    """The names of a device's qubits. The first two are coupled, and so on for `pairs` pairs."""

    names: list[str]
    pairs: int


def good_parts(errors: Mapping[Part, float]) -> list[Part]:
    """The qubits or couplers that are worth using, by their error rates in one operation.

    >>> good_parts({0: 0.01, 1: 0.2, 2: 0.02})
    [0, 2]
    """
    living = [error for error in errors.values() if error < _DEAD_ERROR]
    limit = min(max(_BAD_ERROR, 3 * statistics.median(living or [0])), _DEAD_ERROR)
    return [part for part, error in errors.items() if error <= limit]


# What the hardware layer asks of a provider.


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
