"""What a provider's adapter gives the hardware layer: a `Device`, and the methods of `Adapter`.

A *note* is the dict that the journal keeps about a job. It has a "tag", which we choose before the
job is sent, and afterwards the provider's "id". A *piece* is a group of qubits that gates connect.
"""

import dataclasses
import statistics
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, TypeVar

from hgqga.arrays import Bits
from hgqga.ir import Circuit
from hgqga.ir.circuit import CircuitSize
from hgqga.ir.pieces import Capacity

Note = dict[str, Any]
Site = TypeVar("Site")  # a qubit or a coupler

MAX_EXECUTIONS = 10_000_000  # circuits × shots in one job: IBM's limit, and a bound on memory
_ACCEPTABLE_ERROR = 0.1  # a qubit or coupler up to this error rate is always used
_HOPELESS_ERROR = 0.3  # and one above this rate never is


class ChipMap(NamedTuple):
    """A device's qubits and couplers with their error rates, in which 0 stands for unknown."""

    readout_errors: Mapping[str, float]  # by the qubit's name
    couplers: Sequence[tuple[str, str, float]]  # two names, and the error of their two-qubit gate


@dataclass(frozen=True)
class Device:
    """A device's name and limits, as an adapter's `describe` returns them.

    Only `name` is required. A limit of None means that there is none, or that it is not known.

    Attributes:
        name: the name in plans, messages and `result.jobs`.
        qubits: the most qubits in one circuit. If it is given, independent pieces of circuits are
            packed side by side, which takes far fewer circuits.
        pairs: the most coupled pairs that share no qubit. With None, any two qubits are coupled.
        min_shots: the fewest shots of a circuit. A smaller request is padded.
        max_shots: the most shots of a circuit. A larger request is split.
        max_circuits: the most circuits in one job.
        max_executions: the most circuits × shots in one job.
        convert: turns a `Circuit` into what the SDK takes. By default it stays a `Circuit`.
        names: the qubits' names, with those of the coupled pairs first. By default "0", "1", ….
        place: converts a circuit so that its qubit q runs on the q-th of the given names.
            Validation uses it to test particular qubits.
        size_of: counts the gates of what `convert` returned. By default they are counted before.
        chip: the layout and calibration, which a run's report draws.
        seconds: estimates the QPU time from a number of jobs and their total circuits × shots. The
            circuits' own lengths are added to it, if `size_of` gives them.
        instance: who is billed, as the plan shows it.
        allowance: the QPU seconds that the instance has left.
        address: entries to add to each job's note, which the adapter needs to find the job again.
    """

    name: str
    qubits: int | None = None
    pairs: int | None = None
    min_shots: int = 1
    max_shots: int | None = None
    max_circuits: int | None = None
    max_executions: int = MAX_EXECUTIONS
    _: KW_ONLY
    convert: Callable[[Circuit], Any] = lambda circuit: circuit
    names: Sequence[str] = ()
    place: Callable[[Circuit, Sequence[str]], Any] | None = None
    size_of: Callable[[Any], CircuitSize] | None = None
    chip: ChipMap | None = None
    seconds: Callable[[int, int], float] | None = None
    instance: str | None = None
    allowance: float | None = None
    address: Mapping[str, Any] = field(default_factory=dict)

    @property
    def capacity(self) -> Capacity | None:
        """The qubits and coupled pairs that one circuit may use, or None if `qubits` is None."""
        if self.qubits is None:
            return None
        max_pairs = self.qubits // 2
        pairs = max_pairs if self.pairs is None else min(self.pairs, max_pairs)
        return Capacity(self.qubits, pairs)

    @property
    def most_shots(self) -> int:
        """The most shots of one circuit, under the device's limits for a circuit and for a job."""
        return min(self.max_shots or self.max_executions, self.max_executions)

    @property
    def label(self) -> list[Any]:
        """The device's name and limits as a list, from which `Device(*list)` rebuilds them.

        Journals store the list, since it decides how a batch is split into jobs. Defaults at its
        end are left out, so that it equals the list that older releases stored.
        """
        fields = [field for field in dataclasses.fields(self) if not field.kw_only]
        values = [getattr(self, field.name) for field in fields]
        while values[-1] == fields[len(values) - 1].default:
            values.pop()
        return values

    def pinned(self, names: Sequence[str]) -> "Device":
        """Return a copy with only the named qubits, which runs a circuit's qubit q on names[q]."""
        place = self.place
        convert = (lambda circuit: place(circuit, names)) if place else self.convert
        return dataclasses.replace(self, qubits=len(names), pairs=None, convert=convert)


class Adapter(ABC):
    """The methods that describe a provider's device, submit jobs to it and fetch their samples.

    Each method should make one attempt, and let the SDK's errors propagate. The hardware layer
    retries after transient errors, and reports the others.

    Attributes:
        paid: True if jobs cost money or use up a quota.
        keeps_jobs: True if another process can fetch a job by its id, as after a crash.
        finds_tags: True if `find` can tell from a note's tag alone whether the job was created.
    """

    paid: bool
    keeps_jobs = False
    finds_tags = False

    @abstractmethod
    def describe(self, widest: int) -> Device:
        """Return the device's name and limits.

        Args:
            widest: the number of qubits in the widest connected piece of the circuits to be run.
                Wide pieces may fit on only a part of a device.
        """

    def prepare(self, widest: int) -> Device:
        """Return the device that a job is about to be sent to. By default, call `describe`.

        Override this for checks that a plan does not need, such as that the device is online.

        Args:
            widest: the number of qubits in the widest connected piece of the job's circuits.
        """
        return self.describe(widest)

    @abstractmethod
    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        """Send circuits to the device as one job, without waiting for its samples.

        Args:
            circuits: the circuits, as the device's `convert` returned them.
            shots: how often to run each circuit.
            seed: a seed for a simulated device. Real hardware ignores it.
            note: the job's record in the journal. Its "tag" is a unique name for the job.

        Returns:
            The job's id, which `fetch` gets as `note["id"]`.
        """

    @abstractmethod
    def fetch(self, note: Note) -> Sequence[Bits] | None:
        """Return a job's samples if it has finished. The caller polls until it has.

        Args:
            note: the job's record in the journal, with the "id" that `submit` returned.

        Returns:
            An array of bits (shots, width) for each circuit, with the shots in any order, or None
            while the job is queued or running.

        Raises:
            JobFailed: if the job has ended without samples.
        """

    def find(self, note: Note) -> Note | None:
        """Look for the job of an earlier attempt, so that it need not be sent again.

        Args:
            note: the job's record in the journal. It lacks an "id" if `submit` never returned.

        Returns:
            The note with the job's "id", or None if there is no job that can be fetched.
        """
        return note if self.keeps_jobs and "id" in note else None

    def usage(self, note: Note) -> float | None:
        """Return the QPU seconds charged for a job that has ended, or None if they are unknown.

        `note` is the job's record in the journal, with its "id".
        """
        return None


class Register(NamedTuple):
    """The names of a device's usable qubits, and the number of coupled pairs among them.

    The coupled pairs come first in `names`: (0, 1), (2, 3) and so on.
    """

    names: list[str]
    pairs: int


def usable_sites(errors: Mapping[Site, float]) -> list[Site]:
    """Return the qubits or couplers whose error rate in one operation is low enough to use them.

    The limit is 10%. If most are nearly that poor, as on IBM's oldest devices, it is three times
    the median, but at most 30%.

    >>> usable_sites({0: 0.01, 1: 0.2, 2: 0.02})
    [0, 2]
    """
    median = statistics.median([rate for rate in errors.values() if rate < _HOPELESS_ERROR] or [0])
    limit = min(max(_ACCEPTABLE_ERROR, 3 * median), _HOPELESS_ERROR)
    return [site for site, rate in errors.items() if rate <= limit]
