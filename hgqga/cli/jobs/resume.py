"""`hgqga resume=FOLDER`."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from hgqga import checks
from hgqga.cli import arguments, errors
from hgqga.cli.jobs import sweep
from hgqga.cli.jobs.job import FILE, FREE_KEYS, Job, changed_keys
from hgqga.cli.terminal import warn
from hgqga.cli.user_code import anchored

_MOVED = "problem.function"  # a user's file may have moved since


def resume(typed: str, overrides: Sequence[str]) -> bool:
    """Go on with the job in a folder, or with the unfinished jobs of a sweep."""
    # Hydra's users are used to quoting a path once more, inside the shell's quotes.
    folder = Path(typed if Path(typed).exists() else typed.strip("'\"")).expanduser().absolute()
    if any(override.startswith("hydra.") for override in overrides):
        warn("A resumed job writes into its own folder, so hydra.* has no effect.")
        overrides = [override for override in overrides if not override.startswith("hydra.")]
    if (folder / FILE).is_file():
        _changed(Job.load(folder), overrides).run()
        return True
    if not (folder / "multirun.yaml").is_file():
        raise checks.BadValue(f"resume must name the output folder of a job or sweep, got {folder}")
    for job in sweep.jobs_in(folder):
        if job.outcome["status"] != "done":
            with suppress(errors.Reported):
                _changed(job, overrides).run()
    return sweep.conclude(folder)


def _changed(job: Job, overrides: Sequence[str]) -> Job:
    """The job with the overrides, which may not touch what decides its results."""
    config: Any = copy.deepcopy(job.config)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or key.startswith("-"):
            raise checks.BadValue(f"resume takes only KEY=VALUE beside it, got {override}")
        (parsed,) = OverridesParser.create().parse_overrides([arguments.parseable(key, text)])
        if parsed.is_sweep_override():
            raise checks.BadValue(f"resume takes one value for {key}, got {text}")
        *groups, last = parsed.key_or_group.split(".")
        node = config
        for group in groups:
            node = node.get(group) if isinstance(node, dict) else None
        if not isinstance(node, dict) or last not in node:
            raise checks.BadValue(f"the job in {job.folder} has no key {key}")
        if isinstance(node[last], dict) and node[last].get("name") == text:
            continue  # the group that the job has already
        node[last] = anchored(text, [Path.cwd()]) if key == _MOVED else parsed.value()
    if changed := [key for key in changed_keys(job.config, config) if key != _MOVED]:
        raise checks.BadValue(
            f"a resumed job keeps its settings, got another {', '.join(changed)}. "
            f"Only these may change: {', '.join([*FREE_KEYS, _MOVED])}"
        )
    job.config = config
    return job
