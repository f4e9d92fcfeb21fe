"""The hardware layer: packing, prices, caps, retries and resuming, shared by all providers.

A provider's adapter implements `Adapter`, and `HardwareBackend` plans its work. A `Dispatch` lays
a batch out as jobs, and each `HardwareJob` sends one of them and fetches its samples.
"""

from hgqga.backends.hardware.adapter import Device
from hgqga.backends.hardware.backend import BlockingBackend, HardwareBackend
from hgqga.backends.hardware.faults import JobFailed

__all__ = ["BlockingBackend", "Device", "HardwareBackend", "JobFailed"]
