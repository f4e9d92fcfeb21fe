"""Hydra's part: it composes a command, and runs one job or launches those of a sweep.

Hydra keeps no list of a sweep's jobs. So a sweep passes through it twice: it is stopped as it
starts, to be listed and checked, and is then launched.
"""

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
from hydra.core.config_loader import ConfigLoader
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hgqga.cli import arguments, build, changes, conf, internals, slurm, terminal
from hgqga.cli.changes import Inputs
from hgqga.cli.job import FILE, Job
from hgqga.cli.terminal import warn

Task = Callable[[DictConfig], float]


class _PastHydra(BaseException):
    """Carries a sweep or an error out, since Hydra rewords or swallows any `Exception`."""


class BeforeWriting(Callback):
    """Steps in before Hydra writes to the output folder."""

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        HydraConfig.instance().set_config(config)
        with _errors_past_hydra():
            build.refuse_credentials(_unresolved(config))
            folder = Path(str(config.hydra.run.dir)).absolute()
            if (folder / FILE).exists():
                with env_override(config.hydra.job.env_set):
                    _check_repeated(job_of(config, folder))

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        HydraConfig.instance().set_config(config)
        with _errors_past_hydra():
            others = [each for each in sys.argv[2:] if not arguments.is_for_job(each)]
            raise _PastHydra(Multirun(config, GlobalHydra.instance().config_loader(), others))


def _check_repeated(job: Job) -> None:
    """The same command in the same folder resumes, by the rules of `resume=`."""
    job.claim_folder()
    if job.former and job.is_dry:
        job.run()
        raise _PastHydra(None)
    if job.former and (refusal := job.refusal()):
        raise refusal


@dataclass
class Multirun:
    """A command with `-m`, as Hydra composed it.

    `others` are its flags and the overrides of Hydra's own keys. After the launch, `losses` are
    the jobs that left no result.
    """

    config: DictConfig
    loader: ConfigLoader
    others: list[str]
    losses: slurm.Losses = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folder = Path(self.config.hydra.sweep.dir).absolute()
        self._launcher = str(self.config.hydra.launcher._target_).rpartition(".")[2]
        self.is_on_cluster = self._launcher == "SlurmLauncher"

    @property
    def launcher_overrides(self) -> list[str]:
        """What chose the launcher and its settings."""
        return [each for each in self.others if names_launcher(each)]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """One job's configuration."""
        return self.loader.load_sweep_config(self.config, list(overrides))

    def launch(self, overrides: Sequence[str], task: Task, home: Path | None = None) -> None:
        """Sweep the task over the overrides. Slurm's ids are kept in `home`, if it is given."""
        # Its name may hold the time.
        place = f"hydra.sweep.dir={arguments.quoted_path(self.folder)}"
        others = [
            each for each in self.others if not each.lstrip("+").startswith("hydra.sweep.dir=")
        ]
        attended = slurm.attended(home or self.folder, self.losses, self.is_on_cluster)
        with attended if self.is_on_cluster or self._launcher == "LocalLauncher" else nullcontext():
            _main([*overrides, place, *self._requeues(), *others], task)
        if self._launcher == "JoblibLauncher":
            from joblib.externals.loky import get_reusable_executor

            # Its workers would serve this process's next sweep too, from this one's folder.
            get_reusable_executor(reuse=True).shutdown()

    def _requeues(self) -> list[str]:
        """The plugin's own `submitit_slurm` allows none, as it cannot know that a job resumes."""
        about, key = self.config.hydra, "max_num_timeout"
        if about.runtime.choices["hydra/launcher"] != "submitit_slurm" or about.launcher[key]:
            return []
        return [f"hydra.launcher.{key}={conf.load('hydra/launcher/slurm')[key]}"]  # typed ones win


def start(command: Sequence[str]) -> Multirun | None:
    """Give Hydra a command. It runs one job itself, and a sweep comes back unstarted."""
    suffix = secrets.token_hex(3)
    internals.register_resolver("hgqga_suffix", lambda: suffix)
    # Not in config.yaml, since a user's own may lack it.
    callback = f"++hydra.callbacks.hgqga._target_={__name__}.{BeforeWriting.__name__}"
    return _main([callback, *command], run_job)


def _main(command: Sequence[str], task: Task) -> Multirun | None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and we word them
    typed, sys.argv = sys.argv, ["hgqga", *command]  # it reads no other arguments
    try:
        hydra.main(str(conf.FOLDER), "config", **internals.main_options())(task)()
    except _PastHydra as carrier:
        (carried,) = carrier.args
        if isinstance(carried, Multirun | None):
            return carried
        raise carried from None
    finally:
        sys.argv = typed
    return None


@contextmanager
def _errors_past_hydra() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _PastHydra(error) from None


def names_launcher(override: str) -> bool:
    """Whether an override chooses the launcher or sets one of its keys."""
    return override.lstrip("+~").startswith(("hydra/launcher", "hydra.launcher."))


def job_of(composed: DictConfig, folder: Path, sweep: Inputs | None = None) -> Job:
    """A job that has yet to run, as far as it is known. `HydraConfig` must have been set."""
    config = _unresolved(composed)
    build.refuse_credentials(config)
    for key in config:
        try:
            node = composed[key]
            is_nested = OmegaConf.is_config(node)
            config[key] = OmegaConf.to_container(node, resolve=True) if is_nested else node
        except OmegaConfBaseException:
            continue  # it may name a variable that only the job's machine has
    return _job(config, folder, sweep)


def _unresolved(composed: DictConfig) -> Any:
    own = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
    return OmegaConf.to_container(own)


def _job(config: conf.Config, folder: Path, sweep: Inputs | None) -> Job:
    about = HydraConfig.get()
    overrides: Any = OmegaConf.to_container(about.overrides.task)
    file = arguments.source("problem", arguments.as_mapping(overrides).get("problem", "")).place
    shared = sweep or Inputs(folder / changes.FOLDER)
    own = Inputs(shared.copies, file, dict(shared.digests))
    return Job(folder, {**conf.completed({}), **config}, Path(about.runtime.cwd), overrides, own)


def run_job(composed: DictConfig, sweep: Inputs | None = None) -> float:
    """One job, in any launcher's process. Its best value goes back to Hydra, for sweepers.

    `sweep` has the user's files as they were when the job's sweep began.
    """
    about = HydraConfig.get()
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        job = _job(config, Path(about.runtime.output_dir), sweep)
        job.claim_folder()
        if job.former:
            warn("This job has run in this folder before, so it resumes.")
        return job.run()
    except (terminal.Reported, *terminal.EXPECTED) as error:
        if about.mode != RunMode.MULTIRUN:
            raise _PastHydra(error) from None
        if isinstance(error, terminal.Reported):
            return math.nan  # the sweep goes on, and its table shows the failure
        raise
