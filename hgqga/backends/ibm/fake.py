"""IBM's noisy snapshots of its devices, simulated here."""

from functools import lru_cache
from typing import Any

from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import SamplerV2, fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from hgqga import checks
from hgqga.backends.ibm import base
from hgqga.backends.ibm.base import Note
from hgqga.backends.ibm.device import Device
from hgqga.backends.spending import DEFAULT_MAX_JOBS, Spending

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
def _snapshot(name: str) -> Device:
    snapshot = _SNAPSHOTS[name]()
    # A state vector of a packed large device would not fit in memory; its MPS is tiny.
    simulator = _Simulator.from_backend(snapshot, method="matrix_product_state")
    return Device(snapshot.name, snapshot.target, simulator)


class IBMFakeBackend(base.SamplerBackend):
    """`device` names a snapshot, such as `guadalupe`, `sherbrooke` or `fez`."""

    name = "ibm_fake"

    def __init__(
        self,
        device: str = "guadalupe",
        max_jobs: int = DEFAULT_MAX_JOBS,
        timeout: float = base.DEFAULT_TIMEOUT,
        retries: int = base.DEFAULT_RETRIES,
        max_seconds: float | None = None,
    ) -> None:
        short = str(device).lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2")
        device = checks.choice("the device of backend ibm_fake", short.strip("_"), _SNAPSHOTS)
        super().__init__(device, Spending(max_jobs, max_seconds), timeout, retries)
        self._jobs: dict[str, Any] = {}

    def _connect(self, sending: bool) -> Device:
        return _snapshot(str(self.device))

    def _submit(
        self, device: Device, circuits: list[Any], shots: int, seed: int, note: Note
    ) -> str:
        sampler = SamplerV2(device.mode, options={"simulator": {"seed_simulator": seed}})
        job = self._faults.retrying("start a job", lambda: sampler.run(circuits, shots=shots))
        job_id = f"local-{seed}"  # not Qiskit's random one, so that a seed fixes the whole result
        self._jobs[job_id] = job
        return job_id

    def _find(self, note: Note) -> None:
        """A local job dies with its process. The same seed makes it again, for free."""

    def _state(self, note: Note) -> tuple[str, None]:
        return "completed" if self._jobs[note["id"]].in_final_state() else "running", None

    def _result(self, note: Note) -> Any:
        return self._faults.retrying(
            f"simulate job {note['id']}", self._jobs.pop(note["id"]).result
        )
