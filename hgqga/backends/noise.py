"""The noise model that `numpy` and the simulators of `pennylane` and `cirq` share."""

from dataclasses import dataclass
from typing import Any

from hgqga import checks
from hgqga.backends.base import Backend, format_backend
from hgqga.ir.gates import ALL_GATES


@dataclass(frozen=True)
class Noise:
    """The two error rates of a simulator. The object is false if both are zero.

    After each gate, each of its qubits suffers X, Y or Z, each with probability `depolarizing`/3.
    Each measured bit then flips with probability `readout`.
    """

    depolarizing: float = 0.0
    readout: float = 0.0

    def __post_init__(self) -> None:
        for name, rate in list(vars(self).items()):
            if isinstance(rate, bool):
                raise checks.BadType(f"{name} must be a number from 0 to 1, got {rate}")
            object.__setattr__(self, name, checks.real(name, rate, 0, 1))

    def __bool__(self) -> bool:
        return bool(self.depolarizing or self.readout)

    def __str__(self) -> str:
        return ", ".join(f"{name}={rate}" for name, rate in self.rates().items())

    def rates(self) -> dict[str, float]:
        """Return the rates that are above zero, by name.

        Seeds and journals' names are derived from a backend's settings. Leaving zero rates out
        keeps those the same as if no rate had been given.
        """
        return {name: rate for name, rate in vars(self).items() if rate}


NOISELESS = Noise()


class Simulator(Backend):
    """The base class of simulators whose only noise is the two rates of `Noise`."""

    ir_gates = ALL_GATES
    _noise = NOISELESS

    def __init__(self, depolarizing: float = 0.0, readout: float = 0.0) -> None:
        self._noise = Noise(depolarizing, readout)
        if self._noise:
            self.noisy = True

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self._noise.rates()}

    def __str__(self) -> str:
        rates = self._noise.rates()
        name, *options = (value for key, value in self.settings().items() if key not in rates)
        return format_backend(name, [*options, self._noise or None])


def known_noise(backend: Backend) -> Noise | None:
    """Return a backend's error rates, or None if it has noise that they do not describe."""
    if not backend.noisy:
        return NOISELESS
    # A subclass that declares itself noisy has further noise, on top of any rates.
    if isinstance(backend, Simulator) and type(backend).noisy is False:
        return backend._noise or None
    return None
