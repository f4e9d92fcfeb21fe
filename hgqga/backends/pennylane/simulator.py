"""The local simulators that PennyLane runs."""

import logging
from typing import Any

from pennylane.exceptions import DeviceError

from hgqga.arrays import Bits
from hgqga.backends.base import BackendError
from hgqga.backends.hardware.faults import Faults
from hgqga.backends.noise import Simulator
from hgqga.backends.pennylane.plugins import Plugin
from hgqga.backends.pennylane.tapes import sampled, to_tape
from hgqga.backends.piecewise import PiecewiseBackend
from hgqga.ir import Circuit

_MIXED = "default.mixed"  # the one simulator that takes PennyLane's channels

log = logging.getLogger(__name__)


class PennyLaneSimulator(Simulator, PiecewiseBackend):
    """Runs each distinct piece on a device of its own."""

    name = "pennylane"

    def __init__(self, plugin: Plugin, depolarizing: float = 0.0, readout: float = 0.0) -> None:
        super().__init__(depolarizing, readout)
        if self._noise and plugin.name != _MIXED:
            if plugin.name != "default.qubit":
                log.warning(
                    "%s takes no noise channels, so %s runs in its place.", plugin.name, _MIXED
                )
            plugin = Plugin(_MIXED, plugin.options)
        if not plugin.seed_keywords:
            log.warning("%s takes no seed, so a run on it cannot be repeated.", plugin.name)
        self._plugin, self.device = plugin, plugin.name
        if self.device == _MIXED:
            self.max_width //= 2
        if any("noise" in key or "readout" in key for key in plugin.options):
            self.noisy = True

    def sample_circuit(self, circuit: Circuit, shots: int, seed: int) -> Bits:
        device = Faults(0, self).retrying(
            f"make PennyLane's {self.device}", lambda: self._plugin.device(circuit.width, seed)
        )
        try:
            return sampled(to_tape(circuit, shots, self._noise), device)
        except (DeviceError, ImportError) as error:
            raise BackendError(
                f"PennyLane's {self.device} cannot run the circuit: {error}"
            ) from error

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), **self._plugin.settings()}
