"""Handles a provider's errors: retries transient ones, and reports all without credentials."""

import logging
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from hgqga import checks
from hgqga.backends import credentials
from hgqga.backends.base import BackendError

T = TypeVar("T")

_LONGEST_PAUSE = 60.0  # seconds
_NO_REPLY = -1  # the status of a dropped connection, as in IBM's client
# Matched by name, since Python, requests, httpx and botocore each have their own classes.
_CONNECTION_ERRORS = (
    "ConnectionError",
    "TimeoutError",
    "RequestException",
    "TransportError",
    "HTTPClientError",
)

log = logging.getLogger(__name__)


class JobFailed(BackendError):
    """The error that an adapter's `fetch` raises for a job that has ended without samples.

    Args:
        reason: the provider's explanation, if it gave one.
        ending: the words that follow the job's id in the message, as in "job 7 was cancelled".
    """

    def __init__(self, reason: object = None, ending: str = "failed") -> None:
        super().__init__(str(reason or "no reason given"))
        self.ending = ending


class ConnectionLost(BackendError):
    """Raised after a transient error in a job that may have run, but that cannot be looked up."""


class NotFound(BackendError):
    """Raised if the provider lacks what was asked for, such as a deleted job or an old result."""


class DeviceUnavailable(Exception):
    """Raised if a device is paused or offline. The request is retried, as for a transient error."""


@dataclass(frozen=True)
class FaultHandler:
    """Retries requests to a provider, and describes their errors without revealing credentials.

    `credential_holder` is an object whose attributes may hold credentials. `first_pause` is the
    seconds before the first retry.
    """

    credential_holder: object = field(repr=False)
    retries: int = 0
    first_pause: float = 0.0

    def retry(self, what: str, action: Callable[[], T]) -> T:
        """Call `action` and return its result, trying again after each transient error.

        After a permanent error, or once the retries are used up, raise a `BackendError` that says
        "could not {what}".
        """
        attempt = 0
        while True:
            try:
                return action()
            except (BackendError, checks.InputError):
                raise
            except Exception as error:
                reason = self.describe(error)
                if not is_transient(error) or attempt == self.retries:
                    tries = f" in {attempt + 1} tries" if attempt else ""
                    error_class = NotFound if is_not_found(error) else BackendError
                    raise error_class(f"could not {what}{tries}: {reason}") from None
            log.warning("Could not %s; trying again: %s", what, reason)
            self.pause(attempt)
            attempt += 1

    def attempts(self, count: int) -> Iterator[int]:
        """Yield the numbers from 0 to `count` − 1, and sleep for a growing time between them."""
        for attempt in range(count):
            if attempt:
                self.pause(attempt)
            yield attempt

    def pause(self, attempt: int) -> None:
        """Sleep before a retry, for a time that doubles with each attempt, up to a minute."""
        time.sleep(min(self.first_pause * 2 ** min(attempt, 16), _LONGEST_PAUSE))

    def describe(self, error: Exception) -> str:
        """Return an error as one line without credentials, and log its traceback for debugging.

        A server may echo a token, so callers must raise with this text, and not chain the original.
        """
        trace = "".join(traceback.format_exception(error))
        log.debug("%s", credentials.redact(trace, self.credential_holder))
        text = str(getattr(error, "message", error))
        if not isinstance(error, BackendError | DeviceUnavailable):
            text = f"{type(error).__name__}: {text}"
        return " ".join(credentials.redact(text, self.credential_holder).split())


def is_transient(error: BaseException) -> bool:
    """Return True if a retry may succeed, as after a time-out, a rate limit or a server error."""
    if isinstance(error, DeviceUnavailable):
        return True
    status = _http_status(error)
    return status is not None and (status in (_NO_REPLY, 408, 429) or status >= 500)


def is_not_found(error: BaseException) -> bool:
    """Return True if an SDK's error comes from the HTTP status 404 or 410."""
    return _http_status(error) in (404, 410)


def _http_status(error: BaseException | None) -> int | None:
    """Return the HTTP status in an error or its causes: -1 for a lost connection, None if none."""
    while error is not None:
        response = getattr(error, "response", None)
        for source, name in (error, "status_code"), (response, "status_code"), (error, "code"):
            status = getattr(source, name, None)
            if isinstance(status, int) and (status == _NO_REPLY or 400 <= status < 600):
                return int(status)
        if any(base.__name__ in _CONNECTION_ERRORS for base in type(error).__mro__):
            return _NO_REPLY
        error = error.__cause__ or error.__context__
    return None
