"""The hardware layer: all that makes a provider's device safe to pay for, written once.

A provider's adapter implements `Adapter`, and `HardwareBackend` plans its work. A `Dispatch` lays
a batch out, and takes each `HardwareJob` from its note in the journal to its samples.
"""

from hgqga.backends.hardware.adapter import Device
from hgqga.backends.hardware.backend import BlockingBackend, HardwareBackend
from hgqga.backends.hardware.faults import JobFailed

__all__ = ["BlockingBackend", "Device", "HardwareBackend", "JobFailed"]
