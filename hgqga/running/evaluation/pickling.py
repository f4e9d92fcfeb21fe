"""Carries a task to another process, and its exception back as itself."""

import copy
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from hgqga.running.evaluation.failures import OF_A_POINT, CannotEvaluate

Task = Callable[[Any], Any]


@dataclass
class Catching:
    """A task that returns its exception, and that plain `pickle` can carry even as a lambda."""

    task: Task
    was_copied: bool = False

    def __call__(self, item: Any) -> Any:
        try:
            return self.task(item)
        except OF_A_POINT as error:
            return Failure(error)

    def __reduce__(self) -> tuple[Any, ...]:
        self.was_copied = True
        return _load_task, (cloudpickle.dumps(self.task),)


def load(pickled: bytes) -> Task:
    """The task, in the process that it was sent to."""
    try:
        task: Task = cloudpickle.loads(pickled)
    except ImportError as error:
        raise CannotEvaluate(
            f"a worker must be able to import what the objective uses, got: {error}. Put that "
            "module on sys.path, or pass a thread pool's map as workers and no timeout"
        ) from error
    except OF_A_POINT as error:
        raise CannotEvaluate(
            f"a worker must be able to load the objective, got {type(error).__name__}: {error}"
        ) from error
    return task


def _load_task(pickled: bytes) -> Catching:
    # Loaded inside the `try`: multiprocessing's pool hangs on a task that fails to unpickle.
    return Catching(lambda item: load(pickled)(item))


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
