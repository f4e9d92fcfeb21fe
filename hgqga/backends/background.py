"""Calls that wait for a provider, each in a thread of its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_GLANCE = 0.2  # seconds for which a poll waits, so that a quick call needs no second one


def in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    """Not an executor: after Ctrl-C, its threads would keep Python waiting in a queue."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


class Polled(Generic[T]):
    """Turns calls that block into calls that are polled, which a time-out can give up."""

    def __init__(self) -> None:
        self._running: dict[str, Future[T]] = {}

    def __contains__(self, key: str) -> bool:
        return key in self._running

    def start(self, key: str, function: Callable[..., T], *args: Any) -> None:
        """Begin a call."""
        self._running[key] = in_background(function, *args)

    def poll(self, key: str) -> T | None:
        """The call's result or its exception, once. None while it runs."""
        is_over = wait([self._running[key]], _GLANCE).done
        return self._running.pop(key).result() if is_over else None
