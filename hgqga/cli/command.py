"""The entry point: from the arguments, through Hydra, to jobs and an exit status."""

import io
import math
import os
import secrets
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from hgqga import __version__
from hgqga.cli import arguments, conf, errors
from hgqga.cli.jobs import sweep
from hgqga.cli.jobs.job import Job
from hgqga.cli.jobs.resume import resume
from hgqga.cli.terminal import warn

_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


class _PastHydra(BaseException):
    """Carries a job's error out, since Hydra adds a line of its own to any `Exception`."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    typed = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy encoding must not cost a result
            stream.reconfigure(errors="backslashreplace")
    try:
        return 0 if _succeeds(typed) else 1
    except KeyboardInterrupt:
        return _INTERRUPTED
    except errors.Reported:
        return 1
    except errors.EXPECTED as error:
        warn(f"Error: {errors.message(error)}")
        return 1


def _succeeds(typed: list[str]) -> bool:
    if {"-h", "--help"} & set(typed):
        print(conf.help_text(), end="")
        return True
    if "--version" in typed:
        print(f"hgqga {__version__}")
        return True
    arguments.refuse_credentials(typed)
    if folders := [argument for argument in typed if argument.startswith("resume=")]:
        typed.remove(folders[0])
        return resume(folders[0].removeprefix("resume="), typed)
    sweep.SweepFolder.folder, complete = None, True
    try:
        _launch(arguments.for_hydra(typed))
    finally:
        if sweep.SweepFolder.folder is not None:
            complete = sweep.conclude(sweep.SweepFolder.folder)
    return complete


def _launch(hydra_arguments: list[str]) -> None:
    suffix = secrets.token_hex(3)
    OmegaConf.register_new_resolver("hgqga_suffix", lambda: suffix, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises its errors, and we word them
    typed, sys.argv = sys.argv, ["hgqga", *hydra_arguments]  # it reads no other arguments
    try:
        hydra.main(str(conf.FOLDER), "config", version_base="1.3")(_job)()
    except _PastHydra as carrier:
        raise carrier.args[0] from None
    finally:
        sys.argv = typed


def _job(composed: DictConfig) -> float:
    """One job. Its best value goes back to Hydra, for sweeper plugins."""
    hydra_config = HydraConfig.get()
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        folder, cwd = Path(hydra_config.runtime.output_dir), Path(hydra_config.runtime.cwd)
        job = Job(folder, config, cwd, list(hydra_config.overrides.task), {"status": "unfinished"})
        job.claim_folder()
        return job.run()
    except (errors.Reported, *errors.EXPECTED) as error:
        if hydra_config.mode != RunMode.MULTIRUN:
            raise _PastHydra(error) from None
        if isinstance(error, errors.Reported):
            return math.nan  # the sweep goes on, and its table shows the failure
        raise
