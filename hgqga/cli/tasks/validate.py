"""`task=validate`."""

from pathlib import Path
from typing import Any

from hgqga.backends.registry import as_backend, get_backend
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem.config import problem
from hgqga.cli.tasks import building
from hgqga.cli.tasks.studies import publish
from hgqga.running.runner import Runner


def validate(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Hold the backends against exact probabilities."""
    from hgqga.studies import validate as study  # late: it loads scipy.stats

    task = config["task"]
    chosen = as_list(task["backends"]) + as_list(config.get("backend"))
    backends = [as_backend(spec) for spec in chosen] or study.noiseless_backends()
    problems, reference = [problem(config["problem"])], get_backend("numpy")
    (base,) = building.trials({**config, "bank": False}, folder, problems, reference, *backends)
    limits = task["shots"], task["alpha"], task["max_flip_rate"]
    return publish(study.validate(runner, base, backends, *limits), config, folder)
