"""Bounded retries of passing faults, and errors that never quote a token."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from requests import RequestException

from hgqga.backends.base import BackendError

FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0  # seconds

T = TypeVar("T")
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Faults:
    """How to meet a fault in talking to IBM."""

    retries: int
    token: str = field(default="", repr=False)

    def retrying(self, what: str, action: Callable[[], T]) -> T:
        """The action's result. Gives up on a lasting fault, or after `retries` passing ones."""
        attempt = 0
        while True:
            try:
                return action()
            except (QiskitError, RequestException) as error:
                reason = self.scrub(str(getattr(error, "message", error)))
                if not _is_passing(error) or attempt == self.retries:
                    tries = f" in {attempt + 1} tries" if attempt else ""
                    raise BackendError(f"could not {what}{tries}: {reason}") from None
            log.warning("Could not %s; trying again: %s", what, reason)
            self.pause(attempt)
            attempt += 1

    def pause(self, attempt: int) -> None:
        """Wait, twice as long with every attempt."""
        time.sleep(min(FIRST_PAUSE * 2 ** min(attempt, 16), LONGEST_PAUSE))

    def scrub(self, text: str) -> str:
        """The text on one line, without the token, which a server might echo."""
        return " ".join((text.replace(self.token, "[token]") if self.token else text).split())


def _is_passing(error: BaseException | None) -> bool:
    # The client hides the HTTP error behind its own, so look down the chain.
    while error is not None:
        if isinstance(error, RequestsApiError):  # the status is -1 if no reply came
            return bool(error.status_code in (-1, 408, 429) or error.status_code >= 500)
        if isinstance(error, RequestException):
            return error.response is None
        error = error.__context__
    return False
