"""Stand-ins for devices that bill, one behind each SDK's own interface.

Each writes what it is sent to a `Meter`, runs it on the SDK's own simulator, and misbehaves on
request. This module gathers them, and stored job folders name it. A subprocess should import from
`tests.providers` instead, since loading all three SDKs takes seconds.
"""

from tests.providers.cirq_devices import MeteredSampler, virtual_processor
from tests.providers.meter import KEY, Meter
from tests.providers.pennylane_devices import Acme, Metered, garnet, install, machine
from tests.providers.qiskit_devices import MeteredQiskit, QueueingQiskit, all_to_all, grid, line

__all__ = [
    "KEY",
    "Acme",
    "Meter",
    "Metered",
    "MeteredQiskit",
    "MeteredSampler",
    "QueueingQiskit",
    "all_to_all",
    "garnet",
    "grid",
    "install",
    "line",
    "machine",
    "virtual_processor",
]
