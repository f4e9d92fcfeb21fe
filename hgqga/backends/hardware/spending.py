"""The limits, prices and caps of a hardware backend, and the check of its spending against them.

A *cap* is the user's bound on jobs, QPU seconds or money. An *allowance* is the QPU time that the
provider has left for an *instance*, which is the account that is billed.
"""

import dataclasses
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Self

from hgqga import checks
from hgqga.backends.base import BackendError, Ledger, Plan, format_money
from hgqga.backends.hardware.adapter import Device, Note
from hgqga.ir.circuit import CircuitSize

# The options that are whole numbers, each with its least value.
_MINIMUMS = {"qubits": 1, "min_shots": 1, "max_shots": 1, "max_jobs": 0, "retries": 0}
_DEVICE_OPTIONS = ("qubits", "min_shots", "max_shots", "circuit_price", "shot_price", "max_cost")
_ROUNDING = 1e-6  # the sum over many jobs may round differently from the plan that was approved


class Unaffordable(checks.BadValue):
    """Raised before any job is sent, if the work would exceed a spending limit or the quota."""


@dataclass
class HardwareOptions:
    """The validated options that every hardware backend takes. `HardwareBackend` explains each.

    No option changes a circuit's probabilities, so all of them may change when a run resumes.
    """

    qubits: int | None = None
    min_shots: int | None = None
    max_shots: int | None = None
    circuit_price: float | None = None
    shot_price: float | None = None
    max_cost: float | None = None
    max_jobs: int = 250  # admits ten default calls of 24 jobs; a tuning study needs 10,752
    max_seconds: float | None = None
    timeout: float | None = None
    retries: int = 8

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is None and name not in ("max_jobs", "retries"):
                continue
            if name in _MINIMUMS:
                value = checks.whole(name, value, _MINIMUMS[name])
            elif isinstance(value, bool):
                raise checks.BadType(f"{name} must be a number, got {value}")
            else:
                is_unlimited = value == math.inf and not name.endswith("price")
                value = None if is_unlimited else checks.real(name, value, 0)
            setattr(self, name, value)

    @classmethod
    def from_keywords(
        cls, keywords: Mapping[str, Any], constructor: Callable[..., Any], backend_name: str
    ) -> Self:
        """Make the options from the `**keywords` that a backend's constructor did not use itself.

        Raise for an unknown keyword. The message also suggests the constructor's own parameters.
        """
        parameters = inspect.signature(constructor).parameters.values()
        names = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD]
        checks.keys(
            f"option of backend {backend_name}", keywords, dict.fromkeys([*names, *OPTION_NAMES])
        )
        return cls(**keywords)

    @property
    def describes_device(self) -> bool:
        """True if the user set a number of qubits, a shot limit, a price or `max_cost`."""
        return any(getattr(self, name) is not None for name in _DEVICE_OPTIONS)

    def apply_limits(self, device: Device) -> Device:
        """Return a copy of the device with the stricter of its own limits and these options'."""
        device = dataclasses.replace(
            device,
            qubits=lowest_limit(device.qubits, self.qubits),
            min_shots=max(device.min_shots, self.min_shots or 1),
            max_shots=lowest_limit(device.max_shots, self.max_shots),
        )
        checks.whole(f"min_shots on {device.name}", device.min_shots, 1, device.most_shots)
        return device

    def make_plan(
        self, device: Device, jobs: int, circuits: int, shots: int, sizes: Sequence[CircuitSize]
    ) -> Plan:
        """Return the plan for these totals of jobs, circuits and shots, with its time and cost.

        `sizes` are those of the circuits, or of one that stands for them all.
        """
        largest = max(sizes, key=lambda size: (size.two_qubit_gates, size.depth))
        seconds = None
        if device.seconds:
            seconds = device.seconds(jobs, shots) + shots * fmean(size.seconds for size in sizes)
        cost = None
        if self.circuit_price is not None or self.shot_price is not None:
            circuit_price, shot_price = self.circuit_price or 0.0, self.shot_price or 0.0
            cost = round(circuits * circuit_price + shots * shot_price, 9)
        billing = seconds, device.instance, device.allowance, cost
        return Plan(
            device.name, jobs, circuits, shots, *billing, largest.two_qubit_gates, largest.depth
        )


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(HardwareOptions))


def lowest_limit(*limits: int | None) -> int | None:
    """Return the lowest of the limits that are neither None nor 0, or None if there is none."""
    return min(filter(None, limits), default=None)


class Spending:
    """Counts the jobs, QPU seconds and money that a backend spends, and enforces their limits.

    Jobs and seconds count from the backend's creation. Money also includes the earlier jobs in the
    journals that it resumes.
    """

    def __init__(self, options: HardwareOptions) -> None:
        self._options = options
        self.jobs = 0
        self.seconds = 0.0
        self._cost_by_tag: dict[str, float] = {}

    def add_earlier_jobs(self, notes: Iterable[Note]) -> None:
        """Count the cost in these stored records of jobs as spent, including failed jobs."""
        self._cost_by_tag |= {note["tag"]: note["cost"] for note in notes if "cost" in note}

    def approve(self, plan: Plan) -> None:
        """Print a plan, and raise `Unaffordable` if it exceeds a user's limit or the QPU quota."""
        print(plan, flush=True)
        if refusal := self._explain_refusal("the plan", plan):
            raise Unaffordable(refusal)

    def add_job(self, job: Plan, tag: str) -> None:
        """Count a job that is about to be sent, or raise if it exceeds a limit or the QPU quota.

        `tag` is the job's unique name. This check stops work that no approved plan has covered.
        """
        if refusal := self._explain_refusal("the next job", job):
            raise BackendError(refusal)
        self.jobs += 1
        self.seconds += job.seconds or 0.0
        self._cost_by_tag[tag] = job.cost or 0.0

    def _explain_refusal(self, subject: str, plan: Plan) -> str:
        """Return a message about every limit that a plan exceeds, or "" if it exceeds none.

        All are named at once, so that nobody raises one cap only to meet the next.
        """
        caps, reasons = self._options, []

        def exceeded(cap: str, limit: str, need: str, spent: str, total: object) -> str:
            on_top = f", on top of the {spent}" if spent else ""
            return (
                f"{subject} needs {need}{on_top}, but {cap} is {limit}. "
                f"To spend that much, set backend.{cap}={total}"
            )

        if (jobs := self.jobs + plan.jobs) > caps.max_jobs:
            need = "1 job" if plan.jobs == 1 else f"{plan.jobs:,} jobs"
            spent = f"{self.jobs:,} already sent" if self.jobs else ""
            reasons.append(exceeded("max_jobs", f"{caps.max_jobs:,}", need, spent, jobs))

        if caps.max_seconds is not None:
            if plan.seconds is None:
                reasons.append(
                    f"{plan.device} gives no estimate of its time to hold max_seconds to"
                )
            elif (seconds := self.seconds + plan.seconds) > caps.max_seconds + _ROUNDING:
                need = f"about {plan.seconds:,.1f} s of QPU time"
                spent = f"{self.seconds:,.1f} s already spent" if self.seconds else ""
                limit = f"{caps.max_seconds:g}"
                reasons.append(exceeded("max_seconds", limit, need, spent, math.ceil(seconds)))

        if caps.max_cost is not None:
            paid = sum(self._cost_by_tag.values())
            if plan.cost is None:
                reasons.append(
                    "max_cost needs prices: set backend.circuit_price or backend.shot_price"
                )
            elif (cost := paid + plan.cost) > caps.max_cost + _ROUNDING:
                spent = f"{format_money(paid)} already spent" if paid else ""
                total = math.ceil((cost - _ROUNDING) * 100) / 100
                limit = f"{caps.max_cost:g}"
                reasons.append(exceeded("max_cost", limit, format_money(plan.cost), spent, total))

        if shortfall := _explain_shortfall(plan):
            reasons.append(shortfall)
        return ". Also, ".join(reasons)


def check_shared_allowances(plans: Sequence[Plan]) -> None:
    """Raise `Unaffordable` if plans that bill one account together exceed its QPU time left."""
    for plan in plans:
        seconds = sum(other.seconds or 0.0 for other in plans if other.instance == plan.instance)
        if shortfall := _explain_shortfall(dataclasses.replace(plan, seconds=seconds)):
            raise Unaffordable(shortfall)


def _explain_shortfall(plan: Plan) -> str | None:
    """Return a message if a plan needs more QPU time than its account has left, or else None."""
    if plan.allowance is None or (plan.seconds or 0.0) <= plan.allowance:
        return None
    return (
        f"the work needs about {plan.seconds:,.1f} s of QPU time, but instance {plan.instance} has "
        f"{plan.allowance:,.0f} s of its allowance left. Ask for fewer generations or runs, name "
        "another backend.instance, or wait until the allowance is renewed"
    )


@dataclass(frozen=True)
class Tariff:
    """A device's limits, with the prices of one circuit and one shot on it.

    If the user gave no prices, `is_known` is False and a circuit counts as much as 100 shots.
    """

    device: Device
    circuit_price: float = 100.0
    shot_price: float = 1.0
    is_known: bool = False

    @property
    def min_price(self) -> float:
        """The price of one circuit with the fewest shots that the device allows."""
        return self.circuit_price + self.shot_price * self.device.min_shots


class Billed(ABC):
    """The interface of a backend that may charge for jobs: a hardware backend, or a pool."""

    @abstractmethod
    def tariff(self, widest: int) -> Tariff | None:
        """Return the device's limits and prices, for deciding how many shots to buy in advance.

        `widest` is the most qubits that gates connect in any circuit. The result is None if extra
        shots are so cheap that their price does not matter.
        """

    @abstractmethod
    def recall(self, ledger: Ledger) -> None:
        """Add the cost of the jobs recorded in `ledger` to the money spent so far.

        That keeps `max_cost` in force when a run is resumed.
        """
