"""All that depends on the version or the insides of Hydra, OmegaConf and submitit.

No private module of Hydra is imported, here or elsewhere.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hydra
from omegaconf import OmegaConf

# Hydra 1.3 warns without a `version_base`, and 1.4 with one.
MAIN_OPTIONS: dict[str, Any] = (
    {"version_base": "1.3"} if hydra.__version__.startswith("1.3") else {}
)


def register_resolver(name: str, function: Callable[..., Any]) -> None:
    """Let `${name:...}` call a function."""
    OmegaConf.register_new_resolver(name, function, replace=True)


def is_requeue_handler(handler: object) -> bool:
    """Whether a signal's handler is the one by which submitit requeues its job."""
    return getattr(handler, "__name__", "") == "checkpoint_and_try_requeue"


@contextmanager
def around_submission(wrapper: Callable[[Callable[[], list[Any]]], list[Any]]) -> Iterator[None]:
    """Let `wrapper` submit the jobs of Hydra's submitit launchers, and stand in for them.

    The launcher has no hook between submitting its jobs and asking for their results.
    """
    import submitit

    executor: Any = submitit.AutoExecutor
    submit = executor.map_array
    executor.map_array = lambda *arguments: wrapper(lambda: submit(*arguments))
    try:
        yield
    finally:
        del executor.map_array  # it is inherited
