"""PennyLane's devices: its local simulators, and through the hardware layer any other."""

from collections.abc import Mapping
from typing import Any

import pennylane as qml

from hgqga import checks
from hgqga.backends.base import Backend
from hgqga.backends.hardware.options import HardwareOptions
from hgqga.backends.hardware.simulated import SimulatedHardware
from hgqga.backends.noise import Noise
from hgqga.backends.pennylane.adapter import PennyLaneHardware
from hgqga.backends.pennylane.plugins import Plugin
from hgqga.backends.pennylane.simulator import PennyLaneSimulator


def pennylane_backend(
    device: Any = "default.qubit",
    depolarizing: float = 0.0,
    readout: float = 0.0,
    *,
    options: Mapping[str, Any] | None = None,
    **hardware: Any,
) -> Backend:
    """`device` is an installed device's name, a device, or a function that returns one.

    `options` are a named device's own keywords. All but the known local simulators are taken for
    paid, noisy hardware.
    """
    terms = HardwareOptions.of(hardware, pennylane_backend, "pennylane")
    if isinstance(device, str):
        device = Plugin(device, options)
        if device.is_local:
            simulator = PennyLaneSimulator(device, depolarizing, readout)
            return (
                SimulatedHardware(simulator, **hardware) if terms.describe_a_device else simulator
            )
    elif options:
        raise checks.BadValue("options go with a device's name: a device object has its own")
    else:
        device = device() if callable(device) else device
        if isinstance(device, qml.devices.LegacyDevice):
            device = qml.devices.LegacyDeviceFacade(device)
        if not isinstance(device, qml.devices.Device):
            raise checks.BadType(
                "the device of backend pennylane must be a name, a PennyLane device or a function "
                f"that returns one, got a {type(device).__name__}"
            )
    if Noise(depolarizing, readout):
        raise checks.BadValue(
            "depolarizing and readout need a local simulator by its name, such as default.mixed; "
            f"got {device.name}"
        )
    return PennyLaneHardware(device, **hardware)
