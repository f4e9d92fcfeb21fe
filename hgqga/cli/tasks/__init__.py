"""The tasks: each takes a job's configuration, runs its calls and writes its files."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.cli import user_code
from hgqga.cli.conf import Config
from hgqga.cli.tasks import studies
from hgqga.cli.tasks.draw import draw
from hgqga.cli.tasks.optimize import optimize
from hgqga.cli.tasks.validate import validate
from hgqga.running.runner import Runner


def run(config: Config, folder: Path, runner: Runner, overrides: Sequence[str]) -> dict[str, Any]:
    """Do the task and write its files. Returns what a sweep's table shows of it."""
    tasks: dict[str, Callable[[Config, Path, Runner], dict[str, Any]]] = {
        "optimize": optimize,
        "draw": draw,
        "tune": partial(studies.tune, overrides=overrides),
        "compare": partial(studies.compare, overrides=overrides),
        "robustness": studies.robustness,
        "validate": validate,
    }
    task = tasks[checks.choice("task", config["task"]["name"], tasks)]
    with user_code.errors_in_a_line():
        return task(config, folder, runner)
