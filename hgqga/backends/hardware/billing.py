"""What the loop and the bank may ask of a backend that bills."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from hgqga.backends.base import Ledger
from hgqga.backends.hardware.device import Device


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
