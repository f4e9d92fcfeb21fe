"""Bounded retries of passing faults, and errors that never quote a token."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from ibm_cloud_sdk_core import ApiException
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from requests import RequestException

from hgqga.backends.base import BackendError

FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0  # seconds
_NO_REPLY = -1  # the client's status for a dropped connection

T = TypeVar("T")
log = logging.getLogger(__name__)


class NotYet(QiskitError):  # type: ignore[misc]
    """A reply that is in order, but that a later one may better: the device is paused, say."""


class Gone(BackendError):
    """IBM does not have what was asked for, such as a deleted job or an expired result."""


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
                    kind = Gone if _status(error) in (404, 410) else BackendError
                    raise kind(f"could not {what}{tries}: {reason}") from None
            log.warning("Could not %s; trying again: %s", what, reason)
            self._pause(attempt)
            attempt += 1

    def looks(self, count: int) -> Iterator[int]:
        """That many turns, with a growing pause between them."""
        for look in range(count):
            if look:
                self._pause(look)
            yield look

    def _pause(self, attempt: int) -> None:
        """Wait, twice as long with every attempt."""
        time.sleep(min(FIRST_PAUSE * 2 ** min(attempt, 16), LONGEST_PAUSE))

    def scrub(self, text: str) -> str:
        """The text on one line, without the token, which a server might echo."""
        return " ".join((text.replace(self.token, "[token]") if self.token else text).split())


def _is_passing(error: BaseException) -> bool:
    status = _status(error)
    return isinstance(error, NotYet) or status in (_NO_REPLY, 408, 429) or (status or 0) >= 500


def _status(error: BaseException | None) -> int | None:
    """The HTTP status, which the client hides somewhere down the chain of its own errors."""
    while error is not None:
        if isinstance(error, RequestsApiError | ApiException):
            return int(error.status_code)
        if isinstance(error, RequestException):
            return _NO_REPLY if error.response is None else int(error.response.status_code)
        error = error.__context__
    return None
