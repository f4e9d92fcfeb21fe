"""The backend `ibm`, for IBM's hardware.

An `Account` has one or more *instances*. Each has a plan, free or paid, and every job is billed to
one of them. A CRN is an instance's unique name in IBM Cloud.

`QiskitRuntimeService` hides a failed request as an empty list, and moves between instances by
itself. So each instance gets a service of its own, and we make requests through the client beneath
it. That reaches into qiskit-ibm-runtime, whose version is pinned.
"""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit.exceptions import QiskitError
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
from hgqga.backends.hardware.faults import DeviceUnavailable, FaultHandler, NotFound
from hgqga.backends.pennylane import to_tape
from hgqga.backends.transpiler import Chip, compile_on, compiled_size
from hgqga.ir import Circuit
from hgqga.ir.circuit import CircuitSize
from hgqga.ir.gates import ALL_GATES

DEFAULT_TIMEOUT = 24 * 3600.0  # seconds to wait for one job

# IBM's guide "Workload usage": 2 s a job, and for each execution the device's `rep_delay` plus the
# circuit's length.
_SECONDS_PER_JOB = 2.0
_USUAL_REP_DELAY = 250e-6
# IBM's rule of thumb for a circuit's length. It divides work into jobs before any is compiled.
_USUAL_CIRCUIT_SECONDS = 100e-6
_LONGEST_JOB = 3 * 3600  # seconds, after which IBM cancels a job
_LONGEST_ESTIMATE = _LONGEST_JOB / 3  # a job that we estimate to take longer is split

# The client asks for 2025-05-01, which IBM has deprecated. By the REST API's changelog the two
# differ in a route that we never used and in a job's usage, which we read in its new form.
_API_VERSION = "2026-04-15"
_REQUEST_TIMEOUT = (10.0, 120.0)  # seconds to connect, and to wait for a reply
_LOOKUPS = 2  # of a tagged job, a result or a charge, each of which may take a moment to appear
_FREE_PLAN = "open"


class IBMBackend(HardwareBackend):
    """The backend for IBM's hardware.

    The API key comes from the variable QISKIT_IBM_TOKEN or from a saved account. There is no option
    for it, so that it cannot reach a journal or a config file.

    Args:
        device: a name such as "ibm_fez". By default, the least busy device.
        instance: the name or CRN of the instance to bill. By default, the one that
            QISKIT_IBM_INSTANCE or the saved account names, or else one on the free plan.
        account: the name of a saved account. By default, the one that IBM's client would use.
        options: the limits, prices and caps that `HardwareBackend` lists. The default `timeout` is
            one day.

    Attributes:
        max_executions: IBM's limit on circuits × shots in one job. Larger work is split.
    """

    name = "ibm"
    ir_gates = ALL_GATES
    keeps_jobs = finds_tags = True
    changeable_settings = ("device",)  # IBM retires devices, and each job's note names its own
    max_executions = MAX_EXECUTIONS

    def __init__(
        self,
        device: str | None = None,
        instance: str | None = None,
        account: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**{"timeout": DEFAULT_TIMEOUT, **options})
        self.device = None if device is None else str(device).lower()
        self._account = Account(account, self._faults.retries, self._faults.first_pause)
        self._instance_name = None if instance is None else str(instance)
        self._destination: _Destination | None = None
        self._chip: IBMChip | None = None

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "device": self.device}

    def describe(self, widest: int) -> Device:
        # A plan for a named device holds even while that device is paused.
        return self._connect(widest, must_be_online=not self.device)

    def prepare(self, widest: int) -> Device:
        return self._connect(widest, must_be_online=True)

    def submit(self, circuits: Sequence[Any], shots: int, seed: int, note: Note) -> str:
        assert self._chip is not None  # `prepare` has chosen it
        # IBM cancels a job at this limit and charges it all the same, so it is far from tight.
        limit = min(math.ceil(60 + 5 * note["estimate"]), _LONGEST_JOB)
        options = {"max_execution_time": limit, "environment": {"job_tags": ["hgqga", note["tag"]]}}
        job = SamplerV2(self._chip.mode, options=options).run(circuits, shots=shots)
        return str(job.job_id())

    def find(self, note: Note) -> Note | None:
        instances = self._instances_of_job(note)
        if "id" in note and "crn" in note:
            return note
        for _ in self._faults.attempts(_LOOKUPS):
            for instance in instances:
                jobs = self._faults.retry(
                    f"look for the job tagged {note['tag']}",
                    functools.partial(instance.jobs_with_tag, note["tag"]),
                )
                if jobs:
                    job = jobs[0]
                    return {**note, **instance.address, "device": job["backend"], "id": job["id"]}
        return None

    def fetch(self, note: Note) -> list[Bits] | None:
        state = self._request(note, "ask after", "job_get")["state"]
        status, reason = state["status"].lower(), state.get("reason")
        if status == "completed":
            return read_sampler_bits(self._download_result(note))
        if status.startswith("cancelled"):  # "Cancelled - Ran too long" is a status of its own
            ending, reason = "was cancelled", reason or status.partition(" - ")[2]
        elif status == "failed":
            ending = "failed"
            if not reason:
                with contextlib.suppress(BackendError):  # a failed job may have no results at all
                    text = self._request(note, "fetch the error of", "job_results")
                    reason = text[max(text.rfind("Traceback"), 0) :]
        else:
            return None
        code = state.get("reason_code") or state.get("reasonCode")
        raise JobFailed(f"{reason} (error code {code})" if reason and code else reason, ending)

    def usage(self, note: Note) -> float | None:
        # The samples are paid for, so this figure may delay them briefly, but never stops them.
        without_retries = FaultHandler(self)
        for _ in self._faults.attempts(2 * _LOOKUPS):
            try:
                metadata = self._request(note, "read the usage of", "job_metadata", without_retries)
            except NotFound:
                break
            except BackendError:
                continue
            usage = metadata.get("usage") or {}
            if usage.get("status") != "pending":
                seconds = usage.get("qpu_charge_time_seconds", usage.get("quantum_seconds"))
                return None if seconds is None else float(seconds)
        return None

    def _connect(self, widest: int, must_be_online: bool) -> Device:
        """Choose an IBM instance and device, and return the device's limits and remaining quota.

        `widest` is the most qubits that gates connect in any circuit.
        """
        if self._destination:  # the plan has named the instance, so the jobs stay there
            instances = [self._destination.instance]
        else:
            instances = self._account.instances_to_bill(self._instance_name)
        self._destination = self._choose_destination(instances, must_be_online)
        instance, device_name = self._destination
        self._chip = instance.read_chip(device_name)
        return self._chip.describe(
            widest,
            self.max_executions,
            address=instance.address,
            instance=str(instance),
            allowance=instance.read_allowance(),
        )

    def _choose_destination(
        self, instances: list["Instance"], must_be_online: bool
    ) -> "_Destination":
        """Choose the IBM instance and the device that jobs go to, among those of `instances`.

        That is the device that the user named, or else the last one used, or else the least busy.
        With `must_be_online`, those that take no jobs are passed over, and it raises if none is
        left.
        """
        listings = [
            (_Destination(instance, listing["name"]), listing)
            for instance in instances
            for listing in instance.client().list_backends()
        ]
        if not listings:
            raise BackendError(f"instance {instances[0]} offers no device")
        if self.device is not None:
            names = [destination.device for destination, _ in listings]
            checks.choice("the device of backend ibm", self.device, names)
            listings = [pair for pair in listings if pair[0].device.lower() == self.device]
        listings.sort(key=lambda pair: (pair[0] != self._destination, pair[1]["queue_length"]))
        outages = {}
        for destination, listing in listings:
            if not must_be_online or not (outage := destination.instance.read_outage(listing)):
                return destination
            outages[destination.device] = outage
        states = ", ".join(f"{name} is {outage}" for name, outage in outages.items())
        raise DeviceUnavailable(
            f"{states}. Nothing was sent there; resume once it takes jobs again"
        )

    def _instances_of_job(self, note: Note) -> list["Instance"]:
        """Return the IBM instance named in a job's record, or all of them if it names none."""
        instances = [
            instance
            for instance in self._account.instances()
            if instance.crn == note.get("crn", instance.crn)
        ]
        if not instances:
            raise NotFound(
                f"job {note.get('id', note['tag'])} went to instance {note.get('instance')}, which "
                "this account cannot reach. To fetch it, resume with the account that sent it"
            )
        return instances

    def _request(
        self, note: Note, what: str, method: str, faults: FaultHandler | None = None
    ) -> Any:
        """Call `method` of IBM's client with the job's id, and return the reply.

        An error says "could not {what} job ID". `faults` replaces the backend's usual retries.
        """
        instance = self._instances_of_job(note)[0]
        return (faults or self._faults).retry(
            f"{what} job {note['id']}", lambda: getattr(instance.client(), method)(note["id"])
        )

    def _download_result(self, note: Note) -> Any:
        """Return the `PrimitiveResult` of a completed job, or raise `NotFound` if IBM has none."""
        for _ in self._faults.attempts(_LOOKUPS):
            # The decoder returns an empty or broken reply unchanged, as text.
            result = ResultDecoder.decode(self._request(note, "fetch the result of", "job_results"))
            if isinstance(result, PrimitiveResult):
                return result
        raise NotFound(f"job {note['id']} is complete, but IBM holds no result for it")


class _Destination(NamedTuple):
    """The instance that new jobs are billed to, and the name of the device that runs them."""

    instance: "Instance"
    device: str


# --- Devices ---


class IBMChip(Chip):
    """One of IBM's devices or of their snapshots, with an estimate of its jobs' QPU time.

    `mode` is where `SamplerV2` sends jobs: the device itself, or a local simulator.
    """

    def __init__(self, backend: Any, mode: Any) -> None:
        super().__init__(backend.name, backend.target)
        self.mode = mode
        self._delay = getattr(backend.configuration(), "default_rep_delay", 0) or _USUAL_REP_DELAY

    def estimate_seconds(self, jobs: int, executions: int) -> float:
        """Estimate the QPU seconds of some jobs, without the time that their circuits take.

        That is the overhead of each job, and the pause after each shot. `executions` is the number
        of shots, summed over all the circuits.
        """
        return float(jobs * _SECONDS_PER_JOB + executions * self._delay)

    def describe(self, widest: int, max_executions: int = MAX_EXECUTIONS, **billing: Any) -> Device:
        """Return the chip's size, limits and compiler, for circuits with `widest` connected qubits.

        `billing` holds further fields of the `Device`: its instance, allowance and address.
        """
        region = self.region(widest)
        seconds_per_shot = round(self._delay + _USUAL_CIRCUIT_SECONDS, 9)
        executions_in_time = math.floor(_LONGEST_ESTIMATE / seconds_per_shot)
        return Device(
            self.name,
            region.qubits,
            region.pairs,
            max_executions=min(max_executions, executions_in_time),
            convert=lambda circuit: region.compile(_to_qiskit(circuit)),
            names=region.names,
            place=lambda circuit, names: compile_on(names, _to_qiskit(circuit), target=self.target),
            size_of=self._size_of,
            chip=self.map,
            seconds=self.estimate_seconds,
            **billing,
        )

    def _size_of(self, compiled: Any) -> CircuitSize:
        """Return a compiled circuit's size, with the time that one shot of it takes."""
        size = compiled_size(compiled)
        try:
            seconds = compiled.estimate_duration(self.target)
        except QiskitError:  # the calibration does not say how long some gate takes
            seconds = _USUAL_CIRCUIT_SECONDS
        return dataclasses.replace(size, seconds=seconds)


def _to_qiskit(circuit: Circuit) -> Any:
    """Convert a circuit to a measured `QuantumCircuit`, through PennyLane's Qiskit plugin."""
    return circuit_to_qiskit(to_tape(circuit, 1), circuit.width, diagonalize=False)


def read_sampler_bits(result: Any) -> list[Bits]:
    """Return the bits (shots, width) of each circuit in a result of `SamplerV2`."""
    return [pub_result.join_data().to_bool_array(order="little") for pub_result in result]


# --- Accounts and instances ---


class Account:
    """A saved IBM account, which can list the instances that jobs may be billed to.

    If `name` is None, it is the account that IBM's client would use. `retries` and `first_pause`,
    in seconds, apply to the request that lists the instances.
    """

    def __init__(self, name: str | None, retries: int = 0, first_pause: float = 0.0) -> None:
        try:
            self._saved = AccountManager.get(name=name)
        except AccountNotFoundError:
            missing = "IBM Quantum credentials" if name is None else f"saved account {name!r}"
            raise checks.BadValue(
                f"found no {missing}. Set the environment variable QISKIT_IBM_TOKEN to your API "
                "key, or save it once with qiskit_ibm_runtime.QiskitRuntimeService.save_account()"
            ) from None
        self._name = name
        self._faults = FaultHandler(self._saved, retries, first_pause)
        self._instances: list[Instance] | None = None
        # The client reads this variable only beside QISKIT_IBM_TOKEN.
        self._instance_from_environment = os.environ.get("QISKIT_IBM_INSTANCE", "").strip()

    def instances(self) -> list["Instance"]:
        """Return all the instances that the account can reach, asking IBM only the first time."""
        if self._instances is None:
            what = "list the account's instances"
            listings = self._faults.retry(what, self._saved.list_instances)
            self._instances = [Instance(self._name, listing) for listing in listings]
        return self._instances

    def instances_to_bill(self, name: str | None) -> list["Instance"]:
        """Return the instances that new jobs may go to. A paid one is returned only if it is named.

        The name is `name`, or else QISKIT_IBM_INSTANCE, or else the saved account's instance.
        Without one, the result is the free instances that fit the account's region and tags.
        """
        saved_name = self._saved.instance
        # An account that was asked for by name, and is free, outranks a variable left in the shell.
        if not name and self._name and saved_name and _free_only(self._with_name(saved_name)):
            name = saved_name
        if name := name or self._instance_from_environment or saved_name:
            if not (matches := self._with_name(name)):
                checks.choice("the instance", name, [i.name for i in self.instances()])
                matches = [i for i in self.instances() if i.name.lower() == name.strip().lower()]
            return _free_only(matches) or matches[:1]
        region, tags = self._saved.region or "", {tag.lower() for tag in self._saved.tags or []}
        free = [i for i in _free_only(self.instances()) if region in i.crn and tags <= set(i.tags)]
        if not free:
            raise checks.BadValue(
                "the account has no instance on the free plan. To pay for jobs, set "
                "backend.instance to one of its own: "
                f"{', '.join(map(str, self.instances())) or 'there is none'}"
            )
        return free

    def _with_name(self, name: str) -> list["Instance"]:
        """Return the instances whose name or CRN is exactly `name`."""
        return [instance for instance in self.instances() if name in (instance.crn, instance.name)]


def _free_only(instances: list["Instance"]) -> list["Instance"]:
    return [instance for instance in instances if instance.plan == _FREE_PLAN]


class Instance:
    """An instance of an IBM account, which jobs are billed to. Its requests are not retried."""

    def __init__(self, account_name: str | None, listing: dict[str, Any]) -> None:
        self._account_name = account_name
        self.crn, self.name, self.plan = listing["crn"], listing["name"], listing["plan"]
        self.tags = listing.get("tags") or []
        self._service: Any = None
        self._calibrations: dict[str, Any] = {}  # by the device's name, as is the next
        self._chips: dict[str, IBMChip] = {}

    def __str__(self) -> str:
        return f"{self.name} ({self.plan} plan)"

    @property
    def address(self) -> dict[str, str]:
        """The instance's name and CRN, to store with a job so that it can be found again."""
        return {"instance": self.name, "crn": self.crn}

    def client(self) -> Any:
        """Return IBM's REST client for this instance alone, signing in the first time."""
        if self._service is None:
            service = QiskitRuntimeService(name=self._account_name, instance=self.crn)
            for scheme in ("http://", "https://"):
                service._active_api_client._session.mount(scheme, _OneTryAdapter(max_retries=0))
            self._service = service
        return self._service._active_api_client

    def read_allowance(self) -> float | None:
        """Return the QPU seconds that the instance has left, or None if it has no limit."""
        usage = self.client().cloud_usage()
        if usage.get("usage_limit_reached"):  # also when the account's other instances used it up
            return 0.0
        limit = usage.get("usage_limit_seconds")  # an allocation is only a share in the queue
        return max(limit - (usage.get("usage_consumed_seconds") or 0), 0.0) if limit else None

    def read_chip(self, name: str) -> IBMChip:
        """Return the device of this name with its current calibration."""
        client = self.client()
        calibration = client.backend_properties(name)
        if name not in self._chips or self._calibrations[name] != calibration:
            raw = client.backend_configuration(name, refresh=True)
            configuration = configuration_from_server_data(
                raw, self.crn, use_fractional_gates=False
            )
            if configuration is None:
                raise BackendError(f"IBM's client cannot read the configuration of {name}")
            backend = RuntimeBackend(configuration, self._service, client, self.crn)
            self._chips[name] = IBMChip(backend, mode=backend)
            self._calibrations[name] = calibration
        return self._chips[name]

    def read_outage(self, listing: dict[str, Any]) -> str | None:
        """Return why a device in IBM's list takes no jobs, such as "paused", or None if it does."""
        if (state := listing["status"]["name"]) != "online":
            return str(state)
        status = self.client().backend_status(listing["name"])
        if not status["operational"]:
            return "offline"
        message = status["status_msg"]
        return None if message in ("active", "") else f"paused ({message})"

    def jobs_with_tag(self, tag: str) -> Any:
        """Return a list with IBM's record of the job that has this tag, or an empty list."""
        return self.client().jobs_get(limit=1, job_tags=[tag])["jobs"]


class _OneTryAdapter(HTTPAdapter):  # type: ignore[misc]
    """An HTTP adapter that sends each request once, with a time-out and our version of the API.

    The client's own adapter posts a job again after any 5xx, and waits for ever.
    """

    def send(self, request: Any, **options: Any) -> Any:
        # Not set on the client's class, which the user's own code shares.
        request.headers["IBM-API-Version"] = _API_VERSION
        if not isinstance(options.get("timeout"), int | float):  # a submission has a longer one
            options["timeout"] = _REQUEST_TIMEOUT
        return super().send(request, **options)
