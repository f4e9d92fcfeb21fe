"""The adapter of an SDK whose one call sends a circuit and waits for its samples."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from hgqga.arrays import Bits
from hgqga.backends.background import Polled
from hgqga.backends.hardware.adapter import Note
from hgqga.backends.hardware.backend import HardwareBackend
from hgqga.backends.hardware.device import Device
from hgqga.backends.hardware.faults import Dropped, JobFailed, is_passing


class BlockingBackend(HardwareBackend):
    """A subclass implements `describe` and `execute`.

    Such a job cannot be fetched later, so each circuit is one: a crash then loses one at most.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._calls = Polled[list[Bits]]()

    @abstractmethod
    def execute(self, circuit: Any, shots: int, seed: int) -> Bits:
        """A converted circuit's bits (shots, width), with the shots in any order."""

    def _reach(self, ask: Callable[[int], Device], widest: int) -> Device:
        return dataclasses.replace(super()._reach(ask, widest), max_circuits=1)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        self._calls.start(note["tag"], lambda: [self.execute(circuits[0], shots, seed)])
        return str(note["tag"]) if self.paid else f"local-{seed}"

    def fetch(self, note: Note) -> list[Bits] | None:
        try:
            return self._calls.poll(note["tag"])
        except Exception as error:
            kind = Dropped if is_passing(error) else JobFailed
            raise kind(self._faults.reason(error)) from None
