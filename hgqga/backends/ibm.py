"""IBM's hardware."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit.primitives import PrimitiveResult
from qiskit_ibm_runtime import IBMBackend as RuntimeBackend
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2
from qiskit_ibm_runtime.accounts import AccountManager, AccountNotFoundError
from qiskit_ibm_runtime.utils.backend_decoder import configuration_from_server_data
from qiskit_ibm_runtime.utils.result_decoder import ResultDecoder
from requests.adapters import HTTPAdapter

from hgqga import checks
from hgqga.arrays import Bits
from hgqga.backends.base import BackendError
from hgqga.backends.hardware import Device, HardwareBackend, JobFailed
from hgqga.backends.hardware.adapter import MAX_EXECUTIONS, Note
from hgqga.backends.hardware.faults import Faults, Gone, NotYet
from hgqga.backends.pennylane import to_tape
from hgqga.backends.qiskit import Chip, placed
from hgqga.ir import Circuit

# One of IBM's devices or snapshots: its price in time, and its circuits through PennyLane.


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


# An IBM account, and the instances of it that jobs are billed to.
#
# `QiskitRuntimeService` hides a failed request as an empty list, and moves between instances by
# itself. So each instance gets a service of its own, and we ask through the client beneath it. That
# reaches into qiskit-ibm-runtime, whose version is pinned.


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
            mode = RuntimeBackend(configuration, self._service, self.client, self.crn)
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


# IBM's hardware.


_LOOKS = 2  # for a tagged job, a result or a charge, each of which may take a moment to appear
_LONGEST_JOB = 3 * 3600  # seconds; IBM's own limit


class IBMBackend(HardwareBackend):
    """`device` is a name such as `ibm_fez`, or None for the least busy one.

    Jobs go to the free plan, unless `instance`, QISKIT_IBM_INSTANCE or the account names an
    instance. `account` is the name of a saved account. There is no option for a token, so none can
    reach a file of ours.
    """

    name = "ibm"
    supports_rz = True
    keeps_jobs = finds_tags = True
    changeable_settings = ("device",)  # IBM retires devices, and each job's note names its own

    def __init__(
        self,
        device: str | None = None,
        instance: str | None = None,
        account: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**{"timeout": DEFAULT_TIMEOUT, **options})
        self.device = None if device is None else str(device).lower()
        self._account = Account(account, self._faults.retries)
        self._named = None if instance is None else str(instance)
        self._chosen: tuple[Instance, str] | None = None
        self._chip: IBMChip | None = None

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def describe(self, widest: int) -> Device:
        return self._connect(widest, sending=False)

    def prepare(self, widest: int) -> Device:
        return self._connect(widest, sending=True)

    def _connect(self, widest: int, sending: bool) -> Device:
        # The plan has named the instance, so its jobs stay there.
        instances = [self._chosen[0]] if self._chosen else self._account.billable(self._named)
        self._chosen = instance, name = self._choose(instances, sending)
        self._chip = instance.chip(name)
        address = {"instance": instance.name, "crn": instance.crn}
        billing = {"instance": str(instance), "allowance": instance.allowance()}
        return self._chip.device(widest, address=address, **billing)

    def _choose(self, instances: list[Instance], sending: bool) -> tuple[Instance, str]:
        """The named device, or else the one in use while it takes jobs, or else the least busy."""
        offers = [(i, listed) for i in instances for listed in i.client.list_backends()]
        if not offers:
            raise BackendError(f"instance {instances[0]} offers no device")
        if self.device is not None:
            names = [listed["name"] for _, listed in offers]
            checks.choice("the device of backend ibm", self.device, names)
            offers = [offer for offer in offers if offer[1]["name"].lower() == self.device]
        offers.sort(key=lambda o: ((o[0], o[1]["name"]) != self._chosen, o[1]["queue_length"]))
        resting = {}
        for instance, listed in offers:
            # A plan for a named device holds even while that device rests.
            if (self.device and not sending) or not (state := _resting(instance, listed)):
                return instance, listed["name"]
            resting[listed["name"]] = state
        states = ", ".join(f"{name} is {state}" for name, state in resting.items())
        raise NotYet(f"{states}. Nothing was sent there; resume once it takes jobs again")

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        assert self._chip is not None  # `prepare` has chosen it
        # IBM cancels a job at this limit and charges it all the same, so it is far from tight.
        limit = min(math.ceil(60 + 5 * note["estimate"]), _LONGEST_JOB)
        options = {"max_execution_time": limit, "environment": {"job_tags": ["hgqga", note["tag"]]}}
        return str(SamplerV2(self._chip.mode, options=options).run(circuits, shots=shots).job_id())

    def _holders(self, note: Note) -> list[Instance]:
        """Jobs are listed per instance. The first release's notes name none, so it may be any."""
        instances = [i for i in self._account.instances if i.crn == note.get("crn", i.crn)]
        if not instances:
            raise Gone(
                f"job {note.get('id', note['tag'])} went to instance {note.get('instance')}, which "
                "this account cannot reach. To fetch it, resume with the account that sent it"
            )
        return instances

    def find(self, note: Note) -> Note | None:
        holders = self._holders(note)
        if "id" in note and "crn" in note:
            return note
        for _ in self._faults.looks(_LOOKS):
            for instance in holders:
                jobs = self._faults.retrying(
                    f"look for the job tagged {note['tag']}",
                    functools.partial(_tagged, instance, note["tag"]),
                )
                if jobs:
                    address = {"instance": instance.name, "crn": instance.crn}
                    return {**note, **address, "device": jobs[0]["backend"], "id": jobs[0]["id"]}
        return None

    def _ask(self, note: Note, what: str, request: str, faults: Faults | None = None) -> Any:
        """The reply to the client's `request` about a job."""
        instance = self._holders(note)[0]
        return (faults or self._faults).retrying(
            f"{what} job {note['id']}", lambda: getattr(instance.client, request)(note["id"])
        )

    def fetch(self, note: Note) -> list[Bits] | None:
        state = self._ask(note, "ask after", "job_get")["state"]
        status, reason = state["status"].lower(), state.get("reason")
        if status.startswith("cancelled"):  # "Cancelled - Ran too long" is a status of its own
            status, reason = "cancelled", reason or status.partition(" - ")[2]
        if status not in ("failed", "cancelled"):
            return bits_of(self._result(note)) if status == "completed" else None
        if status == "failed" and not reason:
            with contextlib.suppress(BackendError):  # a failed job may have no results at all
                text = self._ask(note, "fetch the error of", "job_results")
                reason = text[max(text.rfind("Traceback"), 0) :]
        code = state.get("reason_code") or state.get("reasonCode")
        reason = f"{reason} (error code {code})" if reason and code else reason
        raise JobFailed(reason, "failed" if status == "failed" else "was cancelled")

    def _result(self, note: Note) -> Any:
        for _ in self._faults.looks(_LOOKS):
            # An empty or broken reply comes back from the decoder as the text that it was.
            result = ResultDecoder.decode(self._ask(note, "fetch the result of", "job_results"))
            if isinstance(result, PrimitiveResult):
                return result
        raise Gone(f"job {note['id']} is complete, but IBM holds no result for it")

    def usage(self, note: Note) -> float | None:
        # The bits are paid for, so a figure for the record may delay them but never stops them.
        once = Faults(0, self)
        for _ in self._faults.looks(2 * _LOOKS):
            try:
                usage = (
                    self._ask(note, "read the usage of", "job_metadata", once).get("usage") or {}
                )
            except Gone:
                break
            except BackendError:
                continue
            if usage.get("status") != "pending":
                seconds = usage.get("qpu_charge_time_seconds", usage.get("quantum_seconds"))
                return None if seconds is None else float(seconds)
        return None


def _resting(instance: Instance, listed: dict[str, Any]) -> str | None:
    """The state of a device that takes no jobs now, such as `paused`."""
    if (state := listed["status"]["name"]) != "online":
        return str(state)
    status = instance.client.backend_status(listed["name"])
    if not status["operational"]:
        return "offline"
    return None if status["status_msg"] in ("active", "") else f"paused ({status['status_msg']})"


def _tagged(instance: Instance, tag: str) -> Any:
    return instance.client.jobs_get(limit=1, job_tags=[tag])["jobs"]
