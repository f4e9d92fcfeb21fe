"""Cirq's simulators, and through the hardware layer any sampler, processor or model of Google's."""

from typing import Any

import cirq

from hgqga import checks
from hgqga.backends.base import Backend
from hgqga.backends.cirq.adapters import MODELS, GoogleModel, ProcessorBackend, SamplerBackend
from hgqga.backends.cirq.simulator import SIMULATORS, CirqSimulator
from hgqga.backends.hardware.options import HardwareOptions
from hgqga.backends.hardware.simulated import SimulatedHardware
from hgqga.backends.noise import Noise


def cirq_backend(
    device: Any = "state_vector", depolarizing: float = 0.0, readout: float = 0.0, **hardware: Any
) -> Backend:
    """`device` is a name, a `cirq.Sampler`, a processor, or a function that returns one of those.

    The names are `state_vector`, `density_matrix`, and Google's `rainbow`, `weber`, `willow_pink`.
    """
    terms = HardwareOptions.of(hardware, cirq_backend, "cirq")
    if isinstance(device, str):
        device = checks.choice("the device of backend cirq", device, [*SIMULATORS, *MODELS])
        if device in SIMULATORS:
            simulator = CirqSimulator(device, depolarizing, readout)
            return (
                SimulatedHardware(simulator, **hardware) if terms.describe_a_device else simulator
            )
    if Noise(depolarizing, readout):
        raise checks.BadValue(f"depolarizing and readout need the device {' or '.join(SIMULATORS)}")
    if isinstance(device, str):
        return GoogleModel(device, **hardware)
    device = device() if callable(device) else device
    if hasattr(getattr(device, "processor", device), "get_device"):  # or a processor's sampler
        return ProcessorBackend(device, **hardware)
    if isinstance(device, cirq.Sampler):
        return SamplerBackend(device, **hardware)
    raise checks.BadType(
        "the device of backend cirq must be a name, a cirq.Sampler, a processor or a function that "
        f"returns one, got a {type(device).__name__}"
    )
