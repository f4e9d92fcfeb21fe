"""Carries a task to another process, and its exception back as itself."""

import copy
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from hgqga import checks

Task = Callable[[Any], Any]


@dataclass(frozen=True)
class Guarded:
    """A task that returns its exception, and that plain `pickle` can carry even as a lambda."""

    task: Task

    def __call__(self, item: Any) -> Any:
        try:
            return self.task(item)
        except Exception as error:
            return Failure(error)

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_task, (cloudpickle.dumps(self.task),)


def _load_task(pickled: bytes) -> Guarded:
    def task(item: Any) -> Any:
        try:
            loaded = cloudpickle.loads(pickled)
        except ImportError as error:
            raise checks.BadType(
                f"a worker must be able to import what the objective uses, got: {error}. Put that "
                "module on sys.path, or pass a thread pool's map as workers"
            ) from error
        return loaded(item)

    # Loaded inside the guard: multiprocessing's pool hangs on a task that fails to unpickle.
    return Guarded(task)


@dataclass(frozen=True)
class Failure:
    """An exception on its way back from a worker."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        error, trace = self.error, "".join(traceback.format_exception(self.error))
        try:
            copy.copy(error)  # fails, as pickle would, if __init__ takes other arguments
            pickled = cloudpickle.dumps(error)
        except Exception:
            try:
                pickled = cloudpickle.dumps((type(error), error.args, vars(error)))
            except Exception:
                pickled = cloudpickle.dumps((type(error), (str(error),), {}))
        return _load_failure, (pickled, trace)


def _load_failure(pickled: bytes, trace: str) -> Failure:
    error = cloudpickle.loads(pickled)
    if isinstance(error, tuple):
        kind, args, attributes = error
        error = kind.__new__(kind)
        error.args = args
        vars(error).update(attributes)
    error.__cause__ = RuntimeError(f"in a worker:\n{trace}")
    return Failure(error)
