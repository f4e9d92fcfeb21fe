"""Backends turn circuits into measured bits, on our own simulator or through a quantum SDK.

`get_backend` makes one by name. To write one, subclass `Backend` or `PiecewiseBackend` for a
simulator, and `HardwareBackend` or `BlockingBackend` for a device.
"""

from hgqga.backends.base import Backend, BackendError, Ledger, PiecewiseBackend, Plan
from hgqga.backends.hardware import BlockingBackend, Device, HardwareBackend, JobFailed
from hgqga.backends.registry import get_backend

__all__ = [
    "Backend",
    "BackendError",
    "BlockingBackend",
    "Device",
    "HardwareBackend",
    "JobFailed",
    "Ledger",
    "PiecewiseBackend",
    "Plan",
    "get_backend",
]
