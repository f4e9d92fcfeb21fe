"""An IBM account, and the instances of it that jobs are billed to.

`QiskitRuntimeService` hides a failed request as an empty list, and moves between instances by
itself. So each instance gets a service of its own, and we ask through the client beneath it. That
reaches into qiskit-ibm-runtime, whose version is pinned.
"""

import os
from functools import cached_property
from typing import Any

from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService
from qiskit_ibm_runtime.accounts import AccountManager, AccountNotFoundError
from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data
from requests.adapters import HTTPAdapter

from hgqga import checks
from hgqga.backends.base import BackendError
from hgqga.backends.hardware.faults import Faults
from hgqga.backends.ibm.chip import IBMChip

# The client asks for 2025-05-01, which IBM has deprecated. By the REST API's changelog the two
# differ in a route that we never used and in a job's usage, which we read in its new form.
API_VERSION = "2026-04-15"
_REQUEST_TIMEOUT = (10.0, 120.0)  # seconds to connect, and to wait for a reply
_FREE_PLAN = "open"


class _Adapter(HTTPAdapter):  # type: ignore[misc]
    """Replaces the client's, which posts a job again after any 5xx and waits for ever."""

    def send(self, request: Any, **options: Any) -> Any:
        # Not set on the client's class, which the user's own code shares.
        request.headers["IBM-API-Version"] = API_VERSION
        if not isinstance(options.get("timeout"), int | float):  # a submission has a longer one
            options["timeout"] = _REQUEST_TIMEOUT
        return super().send(request, **options)


class Instance:
    """One instance. Its methods make requests, and leave the retrying to their caller."""

    def __init__(self, account: str | None, listed: dict[str, Any]) -> None:
        self._account = account
        self.crn, self.name, self.plan = listed["crn"], listed["name"], listed["plan"]
        self.tags = listed.get("tags") or []
        self._chips: dict[str, tuple[Any, IBMChip]] = {}

    def __str__(self) -> str:
        return f"{self.name} ({self.plan} plan)"

    @cached_property
    def _service(self) -> Any:
        service = QiskitRuntimeService(name=self._account, instance=self.crn)
        for scheme in ("http://", "https://"):
            service._active_api_client._session.mount(scheme, _Adapter(max_retries=0))
        return service

    @property
    def client(self) -> Any:
        """IBM's REST client, for this instance alone."""
        return self._service._active_api_client

    def allowance(self) -> float | None:
        """The QPU seconds that are left, or None if there is no limit."""
        usage = self.client.cloud_usage()
        if usage.get("usage_limit_reached"):  # also when the account's other instances used it up
            return 0.0
        limit = usage.get("usage_limit_seconds")  # an allocation is only a share in the queue
        return max(limit - (usage.get("usage_consumed_seconds") or 0), 0.0) if limit else None

    def chip(self, name: str) -> IBMChip:
        """The device as it is calibrated now."""
        calibration = self.client.backend_properties(name)
        if name not in self._chips or self._chips[name][0] != calibration:
            raw = self.client.backend_configuration(name, refresh=True)
            configuration = configuration_from_server_data(
                raw, self.crn, use_fractional_gates=False
            )
            if configuration is None:
                raise BackendError(f"IBM's client cannot read the configuration of {name}")
            mode = IBMBackend(configuration, self._service, self.client, self.crn)
            self._chips[name] = calibration, IBMChip(mode, mode)
        return self._chips[name][1]


class Account:
    """The saved account of that name, or with None the one that IBM's client would take."""

    def __init__(self, name: str | None, retries: int) -> None:
        try:
            self._saved = AccountManager.get(name=name)
        except AccountNotFoundError:
            missing = "IBM Quantum credentials" if name is None else f"saved account {name!r}"
            raise checks.BadValue(
                f"found no {missing}. Set the environment variable QISKIT_IBM_TOKEN to your API "
                "key, or save it once with qiskit_ibm_runtime.QiskitRuntimeService.save_account()"
            ) from None
        self._name, self.faults = name, Faults(retries, self._saved)
        # The client reads this variable only beside QISKIT_IBM_TOKEN.
        self._from_environment = os.environ.get("QISKIT_IBM_INSTANCE", "").strip()

    @cached_property
    def instances(self) -> list[Instance]:
        """All that the account can reach."""
        listed = self.faults.retrying("list the account's instances", self._saved.list_instances)
        return [Instance(self._name, instance) for instance in listed]

    def billable(self, named: str | None) -> list[Instance]:
        """The instances that new jobs may go to. A paid one only by name, and alone."""
        own = self._saved.instance
        # An account that was asked for by name, and is free, outranks a variable left in the shell.
        if not named and self._name and own and _free(self._called(own)):
            named = own
        if named := named or self._from_environment or own:
            if not (found := self._called(named)):
                checks.choice("the instance", named, [instance.name for instance in self.instances])
                found = [i for i in self.instances if i.name.lower() == named.strip().lower()]
            return _free(found) or found[:1]
        region, tags = self._saved.region or "", {tag.lower() for tag in self._saved.tags or []}
        if free := [i for i in _free(self.instances) if region in i.crn and tags <= set(i.tags)]:
            return free
        raise checks.BadValue(
            "the account has no instance on the free plan. To pay for jobs, set backend.instance "
            f"to one of its own: {', '.join(map(str, self.instances)) or 'there is none'}"
        )

    def _called(self, named: str) -> list[Instance]:
        return [instance for instance in self.instances if named in (instance.crn, instance.name)]


def _free(instances: list[Instance]) -> list[Instance]:
    return [instance for instance in instances if instance.plan == _FREE_PLAN]
