"""Hydra's part: it reads a command, and runs one job or hands us a sweep and its launchers."""

import math
import os
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.callbacks import Callbacks
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from hgqga.cli import conf, errors
from hgqga.cli.jobs import slurm
from hgqga.cli.jobs.job import Job
from hgqga.cli.terminal import warn

_CALLBACK = "hydra.callbacks.sweep_folder._target_"

Task = Callable[[DictConfig], float]


class _PastHydra(BaseException):
    """Carries a sweep or an error out, since Hydra adds a line of its own to any `Exception`."""


class Handover(Callback):
    """Takes a sweep from Hydra before it starts. Hydra's own keeps no list of its jobs."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        raise _PastHydra(Multirun(config, GlobalHydra.instance().config_loader()))


class _Composer:
    """Hydra's loader, which hands the basic launcher what has been composed already."""

    def __init__(self, loader: ConfigLoader) -> None:
        self._loader = loader
        self.composed: dict[tuple[str, ...], DictConfig] = {}

    def load_sweep_config(self, master_config: DictConfig, overrides: list[str]) -> DictConfig:
        kept = self.composed.pop(tuple(overrides), None)
        return self._loader.load_sweep_config(master_config, overrides) if kept is None else kept


@dataclass
class Multirun:
    """A command with `-m`, as Hydra composed it. `losses` are the jobs that left no result."""

    config: DictConfig
    loader: ConfigLoader
    losses: slurm.Losses = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folder = Path(self.config.hydra.sweep.dir).absolute()
        self._composer = _Composer(self.loader)
        self._launcher = str(self.config.hydra.launcher._target_).rpartition(".")[2]

    @property
    def launcher_overrides(self) -> list[str]:
        """What chose the launcher and its settings."""
        overrides: Any = OmegaConf.to_container(self.config.hydra.overrides.hydra)  # unresolved
        return [each for each in overrides if names_launcher(each)]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """One job's configuration."""
        composed = self.loader.load_sweep_config(self.config, list(overrides))
        if self._launcher == "BasicLauncher":
            self._composer.composed[tuple(overrides)] = composed
        return composed

    def launch(self, batches: Sequence[Sequence[Sequence[str]]], task: Task) -> None:
        """Run the task on each job's overrides, a batch at a time."""
        loader = self._composer if self._composer.composed else self.loader
        with self._context(loader) as context:
            launcher = Plugins.instance().instantiate_launcher(context, task, self.config)
            returns: list[Any] = []
            for batch in batches:
                returns += launcher.launch(batch, initial_job_idx=len(returns))
            for returned in returns:
                _ = returned.return_value  # it raises what the task raised

    def leave_to_sweeper(self, task: Task) -> None:
        """Let a plugin choose the jobs as it goes."""
        with self._context(self.loader) as context:
            sweeper = Plugins.instance().instantiate_sweeper(
                hydra_context=context, task_function=task, config=self.config
            )
            overrides: Any = OmegaConf.to_container(self.config.hydra.overrides.task)
            sweeper.sweep(arguments=overrides)

    @contextmanager
    def _context(self, loader: Any) -> Iterator[HydraContext]:
        callbacks = Callbacks(self.config)
        callbacks.callbacks = [c for c in callbacks.callbacks if not isinstance(c, Handover)]
        about = {"config": self.config, "config_name": self.config.hydra.job.config_name}
        callbacks.on_multirun_start(**about)
        cluster = self._launcher == "SlurmLauncher"
        if cluster:
            self._allow_requeues()
        by_submitit = cluster or self._launcher == "LocalLauncher"
        with slurm.attended(self.folder, self.losses, cluster) if by_submitit else nullcontext():
            yield HydraContext(config_loader=loader, callbacks=callbacks)
        if self._launcher == "JoblibLauncher":
            from joblib.externals.loky import get_reusable_executor

            # Its workers would serve this process's next sweep too, from this one's folder.
            get_reusable_executor(reuse=True).shutdown()
        callbacks.on_multirun_end(**about)

    def _allow_requeues(self) -> None:
        """The plugin's own `submitit_slurm` allows none, as it cannot know that a job resumes."""
        hydra_config, key = self.config.hydra, "max_num_timeout"
        if hydra_config.runtime.choices["hydra/launcher"] == "submitit_slurm" and not (
            hydra_config.launcher[key] or any(key in each for each in self.launcher_overrides)
        ):
            hydra_config.launcher[key] = conf.load("hydra/launcher/slurm")[key]


def start(arguments: Sequence[str]) -> Multirun | None:
    """Give Hydra a command. It runs one job itself, and a sweep comes back unstarted."""
    suffix = secrets.token_hex(3)
    OmegaConf.register_new_resolver("hgqga_suffix", lambda: suffix, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and we word them
    # Not in config.yaml, since a user's own may lack it.
    handover = f"++{_CALLBACK}={__name__}.{Handover.__name__}"
    typed, sys.argv = sys.argv, ["hgqga", handover, *arguments]  # it reads no other arguments
    try:
        hydra.main(str(conf.FOLDER), "config", version_base="1.3")(run_job)()
    except _PastHydra as carrier:
        (carried,) = carrier.args
        if isinstance(carried, Multirun):
            return carried
        raise carried from None
    finally:
        sys.argv = typed
    return None


def names_launcher(override: str) -> bool:
    """Whether an override chooses the launcher or sets one of its keys."""
    return override.lstrip("+~").startswith(("hydra/launcher", "hydra.launcher."))


def run_job(composed: DictConfig) -> float:
    """One job, in any launcher's process. Its best value goes back to Hydra, for sweepers."""
    hydra_config = HydraConfig.get()
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        folder, cwd = Path(hydra_config.runtime.output_dir), Path(hydra_config.runtime.cwd)
        job = Job(folder, {**conf.completed({}), **config}, cwd, list(hydra_config.overrides.task))
        job.claim_folder()
        if job.former:
            warn("This job has run in this folder before, so it resumes.")
        return job.run()
    except (errors.Reported, *errors.EXPECTED) as error:
        if hydra_config.mode != RunMode.MULTIRUN:
            raise _PastHydra(error) from None
        if isinstance(error, errors.Reported):
            return math.nan  # the sweep goes on, and its table shows the failure
        raise
