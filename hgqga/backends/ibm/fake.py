"""IBM's noisy snapshots of its devices, simulated here."""

from typing import Any

from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from hgqga import checks
from hgqga.backends.ibm import base
from hgqga.backends.ibm.device import Device
from hgqga.backends.spending import DEFAULT_MAX_JOBS

_SNAPSHOTS = {
    kind.backend_name.removeprefix("fake_"): kind
    for kind in vars(fake_provider).values()
    if isinstance(kind, type) and issubclass(kind, FakeBackendV2) and hasattr(kind, "backend_name")
}


class _Simulator(AerSimulator):  # type: ignore[misc]
    def __deepcopy__(self, memo: object) -> "_Simulator":
        # SamplerV2 deep-copies its simulator for each job, which takes longer than the job.
        return self


class IBMFakeBackend(base.SamplerBackend):
    """`device` names a snapshot, such as `guadalupe`, `sherbrooke` or `fez`."""

    name = "ibm_fake"

    def __init__(
        self,
        device: str = "guadalupe",
        max_jobs: int = DEFAULT_MAX_JOBS,
        timeout: float = base.DEFAULT_TIMEOUT,
        retries: int = base.DEFAULT_RETRIES,
    ) -> None:
        short = str(device).lower().removeprefix("fake").removeprefix("ibm").removesuffix("v2")
        device = checks.choice("the device of backend ibm_fake", short.strip("_"), _SNAPSHOTS)
        super().__init__(device, max_jobs, timeout, retries)

    def _connect(self, name: str | None) -> Device:
        snapshot = _SNAPSHOTS[str(name).removeprefix("fake_")]()
        # A state vector of a packed large device would not fit in memory; its MPS is tiny.
        simulator = _Simulator.from_backend(snapshot, method="matrix_product_state")
        return Device(snapshot.name, snapshot.target, simulator)

    def _job_options(self, tag: str, seed: int) -> dict[str, Any]:
        return {"environment": {"job_tags": [tag]}, "simulator": {"seed_simulator": seed}}

    def _find_job(self, tag: str, job_id: str | None) -> None:
        """A local job dies with its process. The same seed makes it again, for free."""
