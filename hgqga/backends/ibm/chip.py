"""One of IBM's devices or snapshots: its price in time, and its circuits through PennyLane."""

import math
from typing import Any

from pennylane_qiskit.converter import circuit_to_qiskit

from hgqga.arrays import Bits
from hgqga.backends.hardware import Device
from hgqga.backends.hardware.device import MAX_EXECUTIONS
from hgqga.backends.pennylane.tapes import to_tape
from hgqga.backends.qiskit.chip import Chip, placed
from hgqga.ir import Circuit

DEFAULT_TIMEOUT = 24 * 3600.0
# IBM's guide "Workload usage": 2 s a job, and for each execution the device's `rep_delay` plus the
# circuit's length. Its rule of thumb, 0.00035 s, leaves 100 µs for the circuit after 250 µs.
_SECONDS_PER_JOB, _USUAL_REP_DELAY, _CIRCUIT = 2.0, 250e-6, 100e-6
_LONGEST_ESTIMATE = 3600.0  # seconds of one job: a third of the time after which IBM cancels it


class IBMChip(Chip):
    """`mode` is what `SamplerV2` sends to: a device of the service, or a local simulator."""

    def __init__(self, backend: Any, mode: Any) -> None:
        super().__init__(backend.name, backend.target)
        self.mode = mode
        delay = getattr(backend.configuration(), "default_rep_delay", None) or _USUAL_REP_DELAY
        self._execution = round(delay + _CIRCUIT, 9)

    def seconds(self, jobs: int, executions: int) -> float:
        """The QPU time of jobs that hold this many circuits × shots between them."""
        return float(jobs * _SECONDS_PER_JOB + executions * self._execution)

    def device(self, widest: int, **billing: Any) -> Device:
        """What the hardware layer needs to know."""
        region = self.region(widest)
        return Device(
            self.name,
            region.qubits,
            region.pairs,
            max_executions=min(MAX_EXECUTIONS, math.floor(_LONGEST_ESTIMATE / self._execution)),
            convert=lambda circuit: region.compile(_logical(circuit)),
            names=region.names,
            place=lambda circuit, names: placed(_logical(circuit), names, target=self.target),
            seconds=self.seconds,
            **billing,
        )


def _logical(circuit: Circuit) -> Any:
    return circuit_to_qiskit(to_tape(circuit, 1), circuit.width, diagonalize=False)


def bits_of(result: Any) -> list[Bits]:
    """Each circuit's bits in a result of `SamplerV2`."""
    return [each.join_data().to_bool_array(order="little") for each in result]
