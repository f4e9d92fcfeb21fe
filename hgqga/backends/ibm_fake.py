"""The backend `ibm_fake`, which simulates IBM's devices locally from snapshots of their noise."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2, fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.aer import AerJob, refuse_if_too_entangled
from hgqga.backends.hardware import Device, HardwareBackend
from hgqga.backends.hardware.adapter import Note
from hgqga.backends.ibm import DEFAULT_TIMEOUT, IBMChip, read_sampler_bits
from hgqga.ir import Circuit
from hgqga.ir.gates import ALL_GATES

_SNAPSHOTS = {
    cls.backend_name.removeprefix("fake_"): cls
    for cls in vars(fake_provider).values()
    if isinstance(cls, type) and issubclass(cls, FakeBackendV2) and hasattr(cls, "backend_name")
}


class _SharedAerSimulator(AerSimulator):  # type: ignore[misc]
    """An Aer simulator that is never copied. `SamplerV2`'s copy would take longer than its job."""

    def __deepcopy__(self, memo: object) -> "_SharedAerSimulator":
        return self

    def with_method(self, method: str) -> "_SharedAerSimulator":
        """Return a simulator that shares this one's noise model, and has another method."""
        other = copy.copy(self)
        other._options = copy.copy(self._options)
        other.set_options(method=method)
        return other


@lru_cache(4)  # its noise model takes seconds to build, and a sweep needs it for every job
def _load_snapshot(name: str) -> IBMChip:
    """Return IBM's saved calibration of this device, with a local simulator of its noise."""
    snapshot = _SNAPSHOTS[name]()
    return IBMChip(snapshot, _SharedAerSimulator.from_backend(snapshot))


class IBMFakeBackend(HardwareBackend):
    """A free, local stand-in for the backend `ibm`, with the layout and noise of a real device.

    Args:
        device: the name of one of IBM's snapshots, such as "guadalupe", "sherbrooke" or "fez".
        options: the limits, prices and caps that `HardwareBackend` lists.
    """

    name = "ibm_fake"
    ir_gates = ALL_GATES
    paid = False  # a local job dies with its process, and the same seed makes it again

    def __init__(self, device: str = "guadalupe", **options: Any) -> None:
        # "FakeGuadalupeV2", "fake_guadalupe" and "ibm_guadalupe" all mean "guadalupe".
        name = str(device).lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2")
        self.device = checks.choice("the device of backend ibm_fake", name.strip("_"), _SNAPSHOTS)
        super().__init__(**{"timeout": DEFAULT_TIMEOUT, **options})
        self._jobs: dict[str, tuple[Any, AerJob]] = {}  # by id, with what SamplerV2 returned

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def describe(self, widest: int) -> Device:
        device = _load_snapshot(self.device).describe(widest)

        def convert(circuit: Circuit) -> Any:
            compiled = device.convert(circuit)
            refuse_if_too_entangled(circuit, compiled)
            return compiled

        return dataclasses.replace(device, convert=convert)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        aer_job = AerJob(circuits, seed)
        simulator = _load_snapshot(self.device).mode.with_method(aer_job.method)
        sampler = SamplerV2(simulator, options={"simulator": {"seed_simulator": seed}})
        job_id = f"local-{seed}"  # not Qiskit's random one, so that a seed fixes the whole result
        self._jobs[job_id] = sampler.run(aer_job.circuits, shots=shots), aer_job
        return job_id

    def fetch(self, note: Note) -> list[Bits] | None:
        job, aer_job = self._jobs[note["id"]]
        if not job.in_final_state():
            return None
        del self._jobs[note["id"]]
        return aer_job.join(read_sampler_bits(job.result()))
