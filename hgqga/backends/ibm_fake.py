"""IBM's noisy snapshots of its devices, simulated here."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2, fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.hardware import Device, HardwareBackend
from hgqga.backends.hardware.adapter import Note
from hgqga.backends.ibm import DEFAULT_TIMEOUT, IBMChip, bits_of

_SNAPSHOTS = {
    kind.backend_name.removeprefix("fake_"): kind
    for kind in vars(fake_provider).values()
    if isinstance(kind, type) and issubclass(kind, FakeBackendV2) and hasattr(kind, "backend_name")
}


class _Simulator(AerSimulator):  # type: ignore[misc]
    def __deepcopy__(self, memo: object) -> "_Simulator":
        # SamplerV2 deep-copies its simulator for each job, which takes longer than the job.
        return self


@lru_cache(4)  # its noise model takes seconds to build, and a sweep needs it for every job
def _snapshot(name: str) -> IBMChip:
    snapshot = _SNAPSHOTS[name]()
    # A state vector of a packed large device would not fit in memory; its MPS is tiny.
    simulator = _Simulator.from_backend(snapshot, method="matrix_product_state")
    return IBMChip(snapshot, simulator)


class IBMFakeBackend(HardwareBackend):
    """`device` names a snapshot, such as `guadalupe`, `sherbrooke` or `fez`."""

    name = "ibm_fake"
    supports_rz = True
    paid = False  # a local job dies with its process, and the same seed makes it again

    def __init__(self, device: str = "guadalupe", **options: Any) -> None:
        short = str(device).lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2")
        self.device = checks.choice("the device of backend ibm_fake", short.strip("_"), _SNAPSHOTS)
        super().__init__(**{"timeout": DEFAULT_TIMEOUT, **options})
        self._jobs: dict[str, Any] = {}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def describe(self, widest: int) -> Device:
        return _snapshot(self.device).device(widest)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        options = {"simulator": {"seed_simulator": seed}}
        job_id = f"local-{seed}"  # not Qiskit's random one, so that a seed fixes the whole result
        sampler = SamplerV2(_snapshot(self.device).mode, options=options)
        self._jobs[job_id] = sampler.run(circuits, shots=shots)
        return job_id

    def fetch(self, note: Note) -> list[Bits] | None:
        is_over = self._jobs[note["id"]].in_final_state()
        return bits_of(self._jobs.pop(note["id"]).result()) if is_over else None
