"""`task=validate`."""

from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.backends.registry import get_backend
from hgqga.cli.backends import build, code_of
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem.config import problem
from hgqga.cli.tasks import building
from hgqga.cli.tasks.studies import publish
from hgqga.running.runner import Runner


def validate(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Hold the backends against exact probabilities."""
    from hgqga.studies.validation import study  # late: it loads scipy.stats

    task = config["task"]
    chosen = as_list(task["backends"]) + as_list(config.get("backend"))
    backends = [build(spec) for spec in chosen] or study.noiseless_backends()
    places = [str(code_of({"backend": spec})) for spec in chosen]  # two devices may share a name
    if len(set(zip(map(str, backends), places, strict=False))) < len(chosen):
        labels = [str(backend) for backend in backends]
        raise checks.BadValue(f"task.backends must name different backends, got {labels}")
    problems, reference = [problem(config["problem"])], get_backend("numpy")
    (base,) = building.trials({**config, "bank": False}, folder, problems, reference, *backends)
    limits = task["shots"], task["alpha"], task["max_flip_rate"]
    return publish(study.validate(runner, base, backends, *limits), config, folder)
