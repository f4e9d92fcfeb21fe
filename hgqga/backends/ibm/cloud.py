"""IBM's hardware."""

from typing import Any

from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.accounts import AccountManager, AccountNotFoundError
from requests.adapters import HTTPAdapter

from hgqga import checks
from hgqga.backends.ibm import base
from hgqga.backends.ibm.device import Device
from hgqga.backends.ibm.faults import Faults
from hgqga.backends.spending import DEFAULT_MAX_JOBS

_REQUEST_TIMEOUT = (10.0, 120.0)  # seconds to connect, and to wait for a reply
_LOOKS = 2  # for a tagged job, which may take a moment to be listed


class IBMBackend(base.SamplerBackend):
    """`device` is a name such as `ibm_fez`, or None for the least busy one.

    Jobs go to the free plan, unless `instance` or the account names an instance. `account` is the
    name of a saved account. There is no option for a token, so none can reach a file of ours.
    """

    name = "ibm"
    paid = True

    def __init__(
        self,
        device: str | None = None,
        instance: str | None = None,
        account: str | None = None,
        max_jobs: int = DEFAULT_MAX_JOBS,
        timeout: float = base.DEFAULT_TIMEOUT,
        retries: int = base.DEFAULT_RETRIES,
    ) -> None:
        super().__init__(
            None if device is None else str(device).lower(), max_jobs, timeout, retries
        )
        try:
            token = AccountManager.get(name=account).token
        except AccountNotFoundError:
            missing = "IBM Quantum credentials" if account is None else f"saved account {account!r}"
            raise checks.BadValue(
                f"found no {missing}. Set the environment variable QISKIT_IBM_TOKEN to your API "
                "key, or save it once with qiskit_ibm_runtime.QiskitRuntimeService.save_account()"
            ) from None
        self._faults = Faults(self._faults.retries, token)
        self._instance, self._account = instance, account
        self._service: Any = None

    def _connect(self, name: str | None) -> Device:
        return self._faults.retrying(f"reach {name or 'an IBM device'}", lambda: self._open(name))

    def _open(self, name: str | None) -> Device:
        if self._service is None:
            chooser = QiskitRuntimeService(
                name=self._account, instance=self._instance, plans_preference=["open"]
            )
            name = _choose(chooser, name).name
            # A service that knows several instances bills whichever it used last, so pin it.
            self._service = QiskitRuntimeService(
                name=self._account, instance=chooser.active_instance()
            )
        device = _choose(self._service, name)
        target = device.target
        _take_over_retries(self._service)
        return Device(device.name, target, device)

    def _job_options(self, tag: str, seed: int) -> dict[str, Any]:
        return {"environment": {"job_tags": ["hgqga", tag]}}

    def _find_job(self, tag: str, job_id: str | None) -> Any:
        if job_id is not None:
            return self._faults.retrying(f"find job {job_id}", lambda: self._service.job(job_id))
        for look in range(_LOOKS):
            if look:
                self._faults.pause(look)
            jobs = self._faults.retrying(
                f"look for the job tagged {tag}", lambda: self._service.jobs(1, job_tags=[tag])
            )
            if jobs:
                return jobs[0]
        return None


def _choose(service: Any, name: str | None) -> Any:
    if name is None:
        return service.least_busy(operational=True, simulator=False)
    if named := service.backends(name):
        return named[0]
    if not (offered := [device.name for device in service.backends()]):
        return service.backend(name)  # raises the client's own error
    return service.backend(checks.choice("the device of backend ibm", name, offered))


def _take_over_retries(service: Any) -> None:
    """The client posts a job again after any 5xx, which can pay twice, and waits for ever.

    It has no setting for either, so this reaches into the client, whose version is pinned.
    """
    for client in (service._active_api_client, *service._api_clients.values()):
        client._session._timeout = _REQUEST_TIMEOUT
        for scheme in ("http://", "https://"):
            client._session.mount(scheme, HTTPAdapter(max_retries=0))
