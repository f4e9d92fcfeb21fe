"""The code that depends on the version or the internals of Hydra, OmegaConf and submitit.

No private module of Hydra is imported, here or elsewhere.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hydra.utils
import omegaconf
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

_IS_HYDRA_1_3 = hydra.__version__.startswith("1.3.")


def main_options() -> dict[str, Any]:
    """Return the keywords that the installed `hydra.main` needs in order to run without warning."""
    # A configuration is the user's own, and names their code anyway, so any callback may run.
    any_target = getattr(hydra.utils, "UNSAFE_DISABLE_EXECUTION_CHECKS", None)
    return {"version_base": "1.3"} if _IS_HYDRA_1_3 else {"execution_whitelist": any_target}


def store(group: str, name: str, node: object, provider: str | None = None) -> None:
    """Store `node` in Hydra as the choice `group=name`, replacing any earlier one."""
    replacing: Any = {} if _IS_HYDRA_1_3 else {"replace": True}
    ConfigStore.instance().store(name, node, group, provider=provider, **replacing)


def register_resolver(name: str, function: Callable[..., Any]) -> None:
    """Make the interpolation `${name:...}` call `function`."""
    # OmegaConf 2.4 has renamed the method.
    is_renamed = not omegaconf.__version__.startswith(("2.2.", "2.3."))
    register: Any = OmegaConf.register_resolver if is_renamed else OmegaConf.register_new_resolver
    register(name, function, replace=True)


def is_requeue_handler(handler: object) -> bool:
    """Return True if `handler` is the signal handler with which submitit requeues its job."""
    return getattr(handler, "__name__", "") == "checkpoint_and_try_requeue"


@contextmanager
def around_submission(wrapper: Callable[[Callable[[], list[Any]]], list[Any]]) -> Iterator[None]:
    """Make Hydra's submitit launchers submit their jobs through `wrapper`, within this block.

    `wrapper` is given a function that submits the jobs and returns them. The launcher then reads
    its results from the objects that `wrapper` returns. This patch is needed because the launcher
    has no hook between submitting and reading.
    """
    import submitit

    executor: Any = submitit.AutoExecutor
    submit = executor.map_array
    executor.map_array = lambda *arguments: wrapper(lambda: submit(*arguments))
    try:
        yield
    finally:
        del executor.map_array  # it is inherited
