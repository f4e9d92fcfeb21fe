"""The bill that every stand-in for a paid device keeps, and the API key that they hold."""

import json
import os
import signal
from pathlib import Path

KEY = "s3cret-key-of-the-test-account"
CIRCUIT_PRICE = 0.30


class Meter:
    """The provider's own record, in the current folder so that it outlives a killed process.

    `faults` maps a circuit's number to what happens once it is billed: an exception or a function.
    With KILL_AT in the environment, the process is killed there.
    """

    faults = {}  # noqa: RUF012  (a fixture replaces it)
    path = Path("meter")

    @classmethod
    def circuits(cls):
        """The qubits, shots and price of each."""
        return (
            [json.loads(line) for line in cls.path.read_text().splitlines()]
            if cls.path.exists()
            else []
        )

    @classmethod
    def total(cls):
        return sum(price for *_, price in cls.circuits())

    @classmethod
    def bill(cls, qubits, shots, shot_price=0.0):
        number = len(cls.circuits())
        with cls.path.open("a") as file:
            print(json.dumps([qubits, shots, CIRCUIT_PRICE + shots * shot_price]), file=file)
        if os.environ.get("KILL_AT") == str(number):
            os.kill(os.getpid(), signal.SIGKILL)
        if isinstance(fault := cls.faults.get(number), BaseException):
            raise fault
        if fault:
            fault()
        return number
