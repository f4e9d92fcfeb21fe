"""What a backend has spent, against its caps."""

import dataclasses
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from hgqga import checks
from hgqga.backends.base import BackendError, Ledger, Plan, money
from hgqga.backends.hardware.adapter import Device, Note

# The options that every hardware backend takes.


DEFAULT_MAX_JOBS = 250  # admits ten default calls of 24 jobs; a tuning study needs 10,752
DEFAULT_RETRIES = 8

_LEAST = {"qubits": 1, "min_shots": 1, "max_shots": 1, "max_jobs": 0, "retries": 0}
_OF_A_DEVICE = ("qubits", "min_shots", "max_shots", "circuit_price", "shot_price", "max_cost")


@dataclass
class HardwareOptions:
    """A device's limits and prices, the caps, and patience. None decides what a circuit gives."""

    qubits: int | None = None
    min_shots: int | None = None
    max_shots: int | None = None
    circuit_price: float | None = None
    shot_price: float | None = None
    max_cost: float | None = None
    max_jobs: int = DEFAULT_MAX_JOBS
    max_seconds: float | None = None
    timeout: float | None = None
    retries: int = DEFAULT_RETRIES

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is None and name not in ("max_jobs", "retries"):
                continue
            if name in _LEAST:
                value = checks.whole(name, value, _LEAST[name])
            elif isinstance(value, bool):
                raise checks.BadType(f"{name} must be a number, got {value}")
            else:
                is_open = value == math.inf and not name.endswith("price")
                value = None if is_open else checks.real(name, value, 0)
            setattr(self, name, value)

    @classmethod
    def of(cls, given: Mapping[str, Any], taker: Callable[..., Any], backend: str) -> Self:
        """The options that a backend's constructor, `taker`, has left over from its own."""
        parameters = inspect.signature(taker).parameters.values()
        own = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD]
        checks.keys(f"option of backend {backend}", given, dict.fromkeys([*own, *NAMES]))
        return cls(**given)

    @property
    def describe_a_device(self) -> bool:
        """Whether they give a size, a limit or a price, which a plain simulator has no use for."""
        return any(getattr(self, name) is not None for name in _OF_A_DEVICE)

    def cost(self, circuits: int, shots: int) -> float | None:
        """The price of circuits with this many shots between them, or None without prices."""
        if self.circuit_price is None and self.shot_price is None:
            return None
        return round(circuits * (self.circuit_price or 0.0) + shots * (self.shot_price or 0.0), 9)

    def limited(self, device: Device) -> Device:
        """The device under the stricter of its own limits and these."""
        device = dataclasses.replace(
            device,
            qubits=min(filter(None, (device.qubits, self.qubits)), default=None),
            min_shots=max(device.min_shots, self.min_shots or 1),
            max_shots=min(filter(None, (device.max_shots, self.max_shots)), default=None),
        )
        checks.whole(f"min_shots on {device.name}", device.min_shots, 1, device.most_shots)
        return device


NAMES = tuple(field.name for field in dataclasses.fields(HardwareOptions))


# What a backend has spent, against its caps.


_ROUNDING = 1e-6  # a sum of many jobs rounds otherwise than the plan that was approved


class Unaffordable(checks.BadValue):
    """A plan passes a cap or the allowance. None of it has been sent."""


class Spending:
    """Counts one backend object's jobs and QPU seconds, and the money of its journals too."""

    def __init__(self, options: HardwareOptions) -> None:
        self._options = options
        self.jobs, self.seconds = 0, 0.0
        self._costs: dict[str, float] = {}  # by a job's tag

    def recall(self, notes: Iterable[Note]) -> None:
        """Count what earlier attempts have cost, or may have."""
        self._costs |= {note["tag"]: note["cost"] for note in notes if "cost" in note}

    def approve(self, plan: Plan) -> None:
        """Print the plan, and refuse it if it passes a cap or the allowance."""
        print(plan, flush=True)
        if obstacles := self._obstacles("the plan", plan):
            raise Unaffordable(obstacles)

    def spend(self, job: Plan, tag: str) -> None:
        """Count a job that is about to be sent. Work that no plan has covered is stopped here."""
        if obstacles := self._obstacles("the next job", job):
            raise BackendError(obstacles)
        self.jobs, self.seconds = self.jobs + 1, self.seconds + (job.seconds or 0.0)
        self._costs[tag] = job.cost or 0.0

    def _obstacles(self, work: str, plan: Plan) -> str:
        """Every obstacle at once, so that nobody raises one cap only to meet the next."""
        caps, found = self._options, []

        def passed(cap: str, limit: str, need: str, spent: str, total: object) -> str:
            on_top = f", on top of the {spent}" if spent else ""
            return (
                f"{work} needs {need}{on_top}, but {cap} is {limit}. "
                f"To spend that much, set backend.{cap}={total}"
            )

        if (jobs := self.jobs + plan.jobs) > caps.max_jobs:
            need = f"{plan.jobs:,} job{'s' * (plan.jobs != 1)}"
            spent = f"{self.jobs:,} already sent" * bool(self.jobs)
            found.append(passed("max_jobs", f"{caps.max_jobs:,}", need, spent, jobs))
        if caps.max_seconds is not None:
            if plan.seconds is None:
                found.append(f"{plan.device} gives no estimate of its time to hold max_seconds to")
            elif (seconds := self.seconds + plan.seconds) > caps.max_seconds + _ROUNDING:
                need = f"about {plan.seconds:,.1f} s of QPU time"
                spent = f"{self.seconds:,.1f} s already spent" * bool(self.seconds)
                limit = f"{caps.max_seconds:g}"
                found.append(passed("max_seconds", limit, need, spent, math.ceil(seconds)))
        if caps.max_cost is not None:
            paid = sum(self._costs.values())
            if plan.cost is None:
                found.append(
                    "max_cost needs prices: set backend.circuit_price or backend.shot_price"
                )
            elif (cost := paid + plan.cost) > caps.max_cost + _ROUNDING:
                spent = f"{money(paid)} already spent" * bool(paid)
                total = math.ceil((cost - _ROUNDING) * 100) / 100
                limit = f"{caps.max_cost:g}"
                found.append(passed("max_cost", limit, money(plan.cost), spent, total))
        return ". Also, ".join(filter(None, [*found, _past_allowance(plan)]))


def _past_allowance(plan: Plan) -> str | None:
    """Why the plan does not fit what its instance has left, or None if it fits."""
    if plan.allowance is None or (plan.seconds or 0.0) <= plan.allowance:
        return None
    return (
        f"the work needs about {plan.seconds:,.1f} s of QPU time, but instance {plan.instance} has "
        f"{plan.allowance:,.0f} s of its allowance left. Ask for fewer generations or runs, name "
        "another backend.instance, or wait until the allowance is renewed"
    )


def refuse_together(plans: Sequence[Plan]) -> None:
    """Refuse plans that each fit an allowance, but not all of them."""
    for plan in plans:
        seconds = sum(other.seconds or 0.0 for other in plans if other.instance == plan.instance)
        if beyond := _past_allowance(dataclasses.replace(plan, seconds=seconds)):
            raise Unaffordable(beyond)


# What the loop and the bank may ask of a backend that bills.


@dataclass(frozen=True)
class Tariff:
    """A device's limits, and the prices of one circuit and one shot on it.

    Where they are not known, a circuit is taken for as dear as 100 shots.
    """

    device: Device
    circuit_price: float = 100.0
    shot_price: float = 1.0
    is_known: bool = False

    @property
    def least(self) -> float:
        """The price of the cheapest circuit."""
        return self.circuit_price + self.shot_price * self.device.min_shots


class Billed(ABC):
    """A hardware backend, or a pool that may hold some."""

    @abstractmethod
    def tariff(self, widest: int) -> Tariff | None:
        """What a bank weighs its orders by, or None if spare shots are too cheap to weigh."""

    @abstractmethod
    def recall(self, ledger: Ledger) -> None:
        """Hear of the jobs in a journal, whose cost counts towards `max_cost`."""
