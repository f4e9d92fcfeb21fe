"""The options that every hardware backend takes."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from hgqga import checks
from hgqga.backends.hardware.device import Device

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
