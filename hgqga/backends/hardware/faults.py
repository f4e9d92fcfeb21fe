"""A provider's errors: bounded retries of passing ones, and one line that quotes no credential."""

import logging
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from hgqga import checks
from hgqga.backends.base import BackendError
from hgqga.backends.credentials import scrubbed

FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0  # seconds
_NO_REPLY = -1  # the status of a dropped connection, as IBM's client has it too
# By name, since Python, requests, httpx and botocore each have classes of their own for it.
_UNANSWERED = "ConnectionError TimeoutError RequestException TransportError HTTPClientError"

T = TypeVar("T")
log = logging.getLogger(__name__)


class JobFailed(BackendError):
    """A job has ended without samples. `ending` says how, as in "job 7 was cancelled"."""

    def __init__(self, reason: object = None, ending: str = "failed") -> None:
        super().__init__(str(reason or "no reason given"))
        self.ending = ending


class Dropped(BackendError):
    """A passing fault has cut us off from a job that cannot be looked for."""


class Gone(BackendError):
    """The provider does not have what was asked for, such as a deleted job or an expired result."""


class NotYet(Exception):
    """A reply that is in order, but that a later one may better: the device is paused, say."""


@dataclass(frozen=True)
class Faults:
    """How to meet a fault in talking to a provider. `holder` may hold credentials."""

    retries: int
    holder: object = field(repr=False)

    def retrying(self, what: str, action: Callable[[], T]) -> T:
        """The action's result. Gives up on a lasting fault, or after `retries` passing ones."""
        attempt = 0
        while True:
            try:
                return action()
            except (BackendError, checks.InputError):
                raise
            except Exception as error:
                reason = self.reason(error)
                if not is_passing(error) or attempt == self.retries:
                    tries = f" in {attempt + 1} tries" if attempt else ""
                    kind = Gone if is_missing(error) else BackendError
                    raise kind(f"could not {what}{tries}: {reason}") from None
            log.warning("Could not %s; trying again: %s", what, reason)
            self.pause(attempt)
            attempt += 1

    def looks(self, count: int) -> Iterator[int]:
        """That many turns, with a growing pause between them."""
        for look in range(count):
            if look:
                self.pause(look)
            yield look

    def pause(self, attempt: int) -> None:
        """Wait, twice as long with every attempt."""
        time.sleep(min(FIRST_PAUSE * 2 ** min(attempt, 16), LONGEST_PAUSE))

    def reason(self, error: Exception) -> str:
        """An error on one line. Its traceback goes to the log, since ours cannot carry it."""
        log.debug("%s", scrubbed("".join(traceback.format_exception(error)), self.holder))
        text = str(getattr(error, "message", error))
        if not isinstance(error, BackendError | NotYet):
            text = f"{type(error).__name__}: {text}"
        return " ".join(scrubbed(text, self.holder).split())  # a server may echo a token


def is_passing(error: BaseException) -> bool:
    """Whether a later attempt may do better."""
    status = _status(error)
    return isinstance(error, NotYet) or status in (_NO_REPLY, 408, 429) or (status or 0) >= 500


def is_missing(error: BaseException) -> bool:
    """Whether the provider says that it has no such thing."""
    return _status(error) in (404, 410)


def _status(error: BaseException | None) -> int | None:
    """The HTTP status, which an SDK hides somewhere down the chain of its own errors."""
    while error is not None:
        places = (error, "status_code"), (getattr(error, "response", None), "status_code")
        for holder, name in (*places, (error, "code")):
            status = getattr(holder, name, None)
            if isinstance(status, int) and (status == _NO_REPLY or 400 <= status < 600):
                return int(status)
        if any(kind.__name__ in _UNANSWERED.split() for kind in type(error).__mro__):
            return _NO_REPLY
        error = error.__cause__ or error.__context__
    return None
