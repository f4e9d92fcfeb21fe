"""Hands a command to Hydra, which composes it and runs one job or launches the jobs of a sweep.

Hydra keeps no list of a sweep's jobs. So a sweep passes through Hydra twice: it is stopped as it
starts, to be listed and checked, and is then launched.
"""

import math
import os
import secrets
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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

from hgqga.cli import arguments, build, conf, internals, slurm, terminal
from hgqga.cli.inputs import COPIES_FOLDER, Inputs
from hgqga.cli.job import JOB_FILE, Job
from hgqga.cli.terminal import warn

TaskFunction = Callable[[DictConfig], float]  # what Hydra calls for each job


def start(command: Sequence[str]) -> "Multirun | None":
    """Give Hydra a command line. Run a single job and return None, or return a sweep unstarted."""
    suffix = secrets.token_hex(3)
    internals.register_resolver("hgqga_suffix", lambda: suffix)
    # Not in config.yaml, since a user's own may lack it.
    callback = f"++hydra.callbacks.hgqga._target_={__name__}.{BeforeWriting.__name__}"
    return _run_hydra([callback, *command], run_job)


@dataclass
class Multirun:
    """A command with `-m` that Hydra has composed but not yet launched.

    Attributes:
        config: The sweep's configuration, with Hydra's own part.
        loader: Hydra's loader, which composes the configuration of each job.
        hydra_arguments: The command's flags, and its overrides of Hydra's own keys.
        lost_jobs: After the launch, the outcomes of the jobs that left no result.
    """

    config: DictConfig
    loader: ConfigLoader
    hydra_arguments: list[str]
    lost_jobs: slurm.LostJobs = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folder = Path(self.config.hydra.sweep.dir).absolute()
        self._launcher = str(self.config.hydra.launcher._target_).rpartition(".")[2]
        self.is_on_cluster = self._launcher == "SlurmLauncher"

    @property
    def launcher_overrides(self) -> list[str]:
        """The overrides that chose the launcher and its settings."""
        return [argument for argument in self.hydra_arguments if is_launcher_override(argument)]

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """Return the configuration of the sweep's job that has these overrides."""
        return self.loader.load_sweep_config(self.config, list(overrides))

    def launch(
        self, overrides: Sequence[str], function: TaskFunction, ids_folder: Path | None = None
    ) -> None:
        """Have the launcher call `function` for each job that the overrides sweep over.

        The ids of Slurm's jobs are kept in `ids_folder`, which by default is the sweep's folder.
        """
        # The folder's name may hold the time, so it must not be worked out a second time.
        sweep_dir = f"hydra.sweep.dir={arguments.quote_path(self.folder)}"
        others = [
            argument
            for argument in self.hydra_arguments
            if not argument.lstrip("+").startswith("hydra.sweep.dir=")
        ]
        command = [*overrides, sweep_dir, *self._requeue_overrides(), *others]  # later ones win
        if self.is_on_cluster or self._launcher == "LocalLauncher":
            ids_folder = ids_folder or self.folder
            with slurm.waiting_for_all_jobs(ids_folder, self.lost_jobs, self.is_on_cluster):
                _run_hydra(command, function)
        else:
            _run_hydra(command, function)
        if self._launcher == "JoblibLauncher":
            from joblib.externals.loky import get_reusable_executor

            # Its workers would serve this process's next sweep too, from this one's folder.
            get_reusable_executor(reuse=True).shutdown()

    def _requeue_overrides(self) -> list[str]:
        """Return the override, if one is needed, that lets `submitit_slurm` requeue a job.

        By default that launcher never requeues, as it cannot know that our jobs resume.
        """
        hydra_config, key = self.config.hydra, "max_num_timeout"
        launcher = hydra_config.runtime.choices["hydra/launcher"]
        if launcher != "submitit_slurm" or hydra_config.launcher[key]:
            return []
        return [f"hydra.launcher.{key}={conf.load('hydra/launcher/slurm')[key]}"]


def is_launcher_override(override: str) -> bool:
    """Return True if an override chooses Hydra's launcher or sets one of its keys."""
    return override.lstrip("+~").startswith(("hydra/launcher", "hydra.launcher."))


# Into Hydra, and out again.


class _ExitHydra(BaseException):
    """An exit from Hydra that carries a `Multirun`, an error or None as its argument.

    Hydra would reword or swallow any `Exception`.
    """


def _run_hydra(command: Sequence[str], function: TaskFunction) -> Multirun | None:
    """Run Hydra on a command line, and return the unlaunched sweep if the command is one.

    Errors that were carried out through Hydra are raised here.
    """
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and we word them
    original_argv, sys.argv = sys.argv, ["hgqga", *command]  # it reads no other arguments
    try:
        hydra.main(str(conf.FOLDER), "config", **internals.main_options())(function)()
    except _ExitHydra as carrier:
        (carried,) = carrier.args
        if isinstance(carried, Multirun | None):
            return carried
        raise carried from None
    finally:
        sys.argv = original_argv
    return None


@contextmanager
def _exiting_hydra_on_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise _ExitHydra(error) from None


class BeforeWriting(Callback):
    """The Hydra callback that runs before Hydra writes any file.

    It checks a single job. For a sweep it aborts Hydra's run, so that the jobs can be listed first.
    """

    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        HydraConfig.instance().set_config(config)
        with _exiting_hydra_on_error():
            build.refuse_credentials(_unresolved_config(config))
            folder = Path(str(config.hydra.run.dir)).absolute()
            if (folder / JOB_FILE).exists():
                with env_override(config.hydra.job.env_set):
                    _check_repeated_job(planned_job(config, folder))

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        HydraConfig.instance().set_config(config)
        with _exiting_hydra_on_error():
            command = sys.argv[2:]  # without the program and this callback
            others = [argument for argument in command if not arguments.is_job_override(argument)]
            raise _ExitHydra(Multirun(config, GlobalHydra.instance().config_loader(), others))


def _check_repeated_job(job: Job) -> None:
    """Raise if the job's output folder holds an earlier job that it cannot resume.

    If the job is a dry run of such a resume, print its plan and end the command here, before Hydra
    writes any file.
    """
    job.claim_folder()
    if job.former and job.is_dry_run:
        job.run()
        raise _ExitHydra(None)
    if job.former and (error := job.find_start_error()):
        raise error


# From a composed configuration to a job.


def run_job(composed: DictConfig, sweep_inputs: Inputs | None = None) -> float:
    """Run the job that Hydra has composed, and return its best value for a sweeper to use.

    `sweep_inputs` records the user's files as they were when the job's sweep began.
    """
    hydra_config = HydraConfig.get()
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        job = _new_job(config, Path(hydra_config.runtime.output_dir), sweep_inputs)
        job.claim_folder()
        if job.former:
            warn("This job has run in this folder before, so it resumes.")
        return job.run()
    except (terminal.AlreadyReported, *terminal.EXPECTED_ERRORS) as error:
        if hydra_config.mode != RunMode.MULTIRUN:
            raise _ExitHydra(error) from None
        if isinstance(error, terminal.AlreadyReported):
            return math.nan  # the sweep goes on, and its table shows the failure
        raise


def planned_job(composed: DictConfig, folder: Path, sweep_inputs: Inputs | None = None) -> Job:
    """Make a `Job` from a composed config before it runs. `HydraConfig` must have been set.

    A `${...}` that cannot be resolved on this machine stays as text. `sweep_inputs` is the record
    of the user's files that a sweep's jobs share.
    """
    config = _unresolved_config(composed)
    build.refuse_credentials(config)
    for key in config:
        try:
            node = composed[key]
            is_nested = OmegaConf.is_config(node)
            config[key] = OmegaConf.to_container(node, resolve=True) if is_nested else node
        except OmegaConfBaseException:
            continue  # it may name a variable that only the job's machine has
    return _new_job(config, folder, sweep_inputs)


def _unresolved_config(composed: DictConfig) -> Any:
    """Return a configuration as a dict, without Hydra's part and with `${...}` left as text."""
    keys = [str(key) for key in composed if key != "hydra"]
    return OmegaConf.to_container(OmegaConf.masked_copy(composed, keys))


def _new_job(config: conf.Config, folder: Path, sweep_inputs: Inputs | None) -> Job:
    hydra_config = HydraConfig.get()
    overrides: Any = OmegaConf.to_container(hydra_config.overrides.task)
    problem = arguments.source_of("problem", arguments.as_mapping(overrides).get("problem", ""))
    shared = sweep_inputs or Inputs(folder / COPIES_FOLDER)
    inputs = Inputs(shared.copies, problem.location, dict(shared.digests))
    config = {**conf.with_defaults({}), **config}
    return Job(folder, config, Path(hydra_config.runtime.cwd), overrides, inputs)
