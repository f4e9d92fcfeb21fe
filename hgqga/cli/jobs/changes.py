"""What may differ when a job goes on: free keys, moved files, and a larger budget."""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from hgqga import checks
from hgqga.backends.hardware import options
from hgqga.backends.registry import backend_maker, backend_names
from hgqga.cli import arguments, backends
from hgqga.cli.conf import Config
from hgqga.cli.problem.program import OWN_FOLDER, home_of
from hgqga.cli.tasks import building
from hgqga.cli.user_code import anchored
from hgqga.running.call import MAX_EVALUATIONS
from hgqga.running.journal import entries

# Keys that change no run.
FREE_KEYS = (
    *("workers", "report", "progress", "verbose", "dry_run", "history"),
    *("timeout", "max_time", "on_error", "problem.exit_codes", "task.rechecks"),
    *(f"backend.{key}" for key in (*options.NAMES, "instance", "account")),
)
# Where else a backend stands: in a pool, or in a task.
_OTHER_BACKEND = re.compile(r"^(backend|task\.noiseless|task\.backends\.\d+)(\.backends\.\d+)*\.")
_CODE = ("problem.function", "problem.constraints", "algorithm.class")
_PATHS = ("problem.cwd", "prior")
# Keys that name a user's file. Only `resume=` can say that it is the same file, elsewhere.
MOVABLE = (*_CODE, *_PATHS, "problem.command", "problem.templates", "backend.device")


def parsed(overrides: Sequence[str]) -> dict[str, Any]:
    """The values typed beside `resume=`, with paths made absolute."""
    changes: dict[str, Any] = {}
    for override in overrides:
        key, equals, text = override.lstrip("+").partition("=")
        if not equals or key.startswith(("-", "~")):
            raise checks.BadValue(f"resume takes only KEY=VALUE beside it, got {override}")
        (read,) = OverridesParser.create().parse_overrides([arguments.parseable(key, text)])
        if read.is_sweep_override() and key not in MOVABLE:
            raise checks.BadValue(f"resume takes one value for {key}, got {text}")
        value: Any = text if read.is_sweep_override() else read.value()
        if key == "algorithm" and ":" in text:
            key = "algorithm.class"
        is_device = _general(key) == "backend.device" and backends.is_code(value)
        if (key in _CODE or is_device) and isinstance(value, str):
            value = anchored(value, [Path.cwd()])
        elif key in _PATHS and isinstance(value, str):
            value = str(Path(value).expanduser().absolute())
        changes[key] = value
    return changes


def applied(config: Config, changes: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A job's configuration with the changes, if it can go on with them."""
    changed: Any = copy.deepcopy(config)
    moved = []
    for key, value in changes.items():
        *groups, last = key.split(".")
        node = changed
        for group in groups:
            if isinstance(node, list):
                node = {str(number): item for number, item in enumerate(node)}
            node = node.get(group) if isinstance(node, dict) else None
        # A member's or a plugin's mapping lists only the options that were typed.
        is_optional = _general(key) in FREE_KEYS and key.startswith(("backend.", "task."))
        if not isinstance(node, dict) or not (last in node or is_optional):
            raise checks.BadValue(f"the job in {folder} has no key {key}")
        if isinstance(old := node.get(last), dict) and old.get("name", old) == value:
            continue  # the group that the job has already
        if _general(key) == "backend.device":
            moved += [key] * (key in backends.code_of(config) and backends.is_code(value))
        elif key == "problem.cwd" or (key in MOVABLE and None not in (old, value)):
            moved.append(key)
        if key == "problem.cwd" and str(old).endswith(OWN_FOLDER):  # only its files have moved
            value = str(home_of(value) / OWN_FOLDER)
        node[last] = value
    if refused := [key for key in differences(config, changed) if key not in moved]:
        raise checks.BadValue(
            f"a resumed job keeps its settings, got another {', '.join(refused)}. You may raise "
            f"maxfev, say where a file has moved ({', '.join(MOVABLE)}), and change these: "
            + ", ".join(FREE_KEYS)
        )
    check_budget(config["maxfev"], changed, folder)
    return dict(changed)


def differences(before: Config, after: Config) -> list[str]:
    """The keys that decide results and differ, but for `maxfev`."""
    keys = [key for key, _, _ in entries.differences(before, after)]
    keys = [key for key in keys if _general(key) not in (*FREE_KEYS, "maxfev")]
    backend = (before.get("backend") or {}).get("name")
    if backend in backend_names() and any(key.startswith("backend.") for key in keys):
        free = getattr(backend_maker(backend), "changeable_settings", ())
        return [key for key in keys if key not in [f"backend.{each}" for each in free]]
    return keys


def _general(key: str) -> str:
    """The key of an option of any of the job's backends, as if it were the main one's.

    >>> _general("backend.backends.1.max_cost")
    'backend.max_cost'
    """
    return _OTHER_BACKEND.sub("backend.", key)


def check_budget(former: Any, config: Config, folder: Path) -> None:
    """Refuse a `maxfev` below the former one. Null stands for the algorithm's own number."""
    old, new = former, config["maxfev"]
    if old == new:
        return
    if new is not None:
        new = checks.whole("maxfev", new, 1, MAX_EVALUATIONS)
    if None in (old, new):
        if config["task"]["name"] != "optimize":
            return  # a study has many budgets; each of its journals checks its own
        old, new = (_budget({**config, "maxfev": maxfev}, folder) for maxfev in (old, new))
    if isinstance(old, int | float) and new < old:
        raise checks.BadValue(
            f"maxfev may grow but not shrink: the job in {folder} has {old:,.0f} evaluations a "
            f"run, got {new:,}"
        )


def _budget(config: Config, folder: Path) -> int:
    plain = {**config, "backend": {"name": "numpy"}, "prior": None}  # neither bears on it
    return building.call(plain, folder, always_journal=False).settings.budget
