"""The tasks: each takes a job's configuration, runs its calls and writes its files."""

from collections.abc import Callable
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

_TASKS: dict[str, Callable[[Config, Path, Runner], dict[str, Any]]] = {
    task.__name__: task
    for task in (optimize, draw, studies.tune, studies.compare, studies.robustness, validate)
}


def run(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Do the task and write its files. Returns what a sweep's table shows of it."""
    task = _TASKS[checks.choice("task", config["task"]["name"], _TASKS)]
    with user_code.algorithm_errors():
        return task(config, folder, runner)
