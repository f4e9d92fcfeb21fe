"""Which keys of a job's configuration may change when the job is resumed.

The rule is the journal's, in `hgqga.journal.changes`. The command adds its *free* keys, which
affect no run, and its *movable* keys, with which `resume=` can say that a user's file has moved.
"""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from hgqga import checks
from hgqga.backends.hardware import spending
from hgqga.backends.registry import backend_maker, backend_names
from hgqga.call import MAX_EVALUATIONS
from hgqga.cli import arguments, build
from hgqga.cli.conf import Config
from hgqga.cli.program import EVALUATION_FOLDER, program_home
from hgqga.cli.user_code import absolute_spec
from hgqga.journal.changes import forbidden_changes

FREE_KEYS = (
    *("workers", "report", "progress", "verbose", "dry_run", "history"),
    *("timeout", "max_time", "on_error", "problem.exit_codes", "task.rechecks"),
    *(f"backend.{key}" for key in (*spending.OPTION_NAMES, "instance", "account")),
)
_CODE_KEYS = ("problem.function", "problem.constraints", "algorithm.class", "backend.class")
_PATH_KEYS = ("problem.cwd", "prior")
MOVABLE_KEYS = (*_CODE_KEYS, *_PATH_KEYS, "problem.command", "problem.templates", "backend.device")
# The start of a key of any backend: the main one, one of a task, or a member of a pool.
_BACKEND_PREFIX = re.compile(r"^(backend|task\.noiseless|task\.backends\.\d+)(\.backends\.\d+)*\.")


def forbidden_keys(before: Config, after: Config) -> list[str]:
    """Return the keys that differ between two configurations and forbid resuming."""
    backend, changeable = (before.get("backend") or {}).get("name"), ()
    if before.get("backend") != after.get("backend") and backend in backend_names():
        changeable = getattr(backend_maker(backend), "changeable_settings", ())
    keys = [change.key for change in forbidden_changes(before, after, changeable)]
    return [key for key in keys if _as_main_backend_key(key) not in FREE_KEYS]


def check_budget(former_maxfev: Any, config: Config, folder: Path) -> None:
    """Raise if a resumed job's `config` allows fewer evaluations than `former_maxfev` did.

    A `maxfev` of None stands for the algorithm's default budget.
    """
    old, new = former_maxfev, config["maxfev"]
    if old == new:
        return
    if new is not None:
        new = checks.whole("maxfev", new, 1, MAX_EVALUATIONS)
    if None in (old, new):
        if config["task"]["name"] != "optimize":
            return  # a study has many budgets; each of its journals checks its own
        old, new = _budget(config, old, folder), _budget(config, new, folder)
    if isinstance(old, int | float) and new < old:
        raise checks.BadValue(
            f"maxfev may grow but not shrink: the job in {folder} has {old:,.0f} evaluations a "
            f"run, got {new:,}"
        )


def _budget(config: Config, maxfev: int | None, folder: Path) -> int:
    """Return the number of evaluations that each run of the job gets with this `maxfev`."""
    # Neither the backend nor the prior affects the budget, and both may be slow to load.
    plain = {**config, "maxfev": maxfev, "backend": {"name": "numpy"}, "prior": None}
    return build.build_call(plain, folder, always_journal=False).settings.budget


def parse(overrides: Sequence[str]) -> dict[str, Any]:
    """Parse the KEY=VALUE arguments that were typed with `resume=`, and make paths absolute."""
    changes: dict[str, Any] = {}
    for override in overrides:
        key, equals, text = override.lstrip("+").partition("=")
        if not equals or key.startswith(("-", "~")):
            raise checks.BadValue(f"resume takes only KEY=VALUE beside it, got {override}")
        (parsed,) = OverridesParser.create().parse_overrides([arguments.spell_override(key, text)])
        if parsed.is_sweep_override() and key not in MOVABLE_KEYS:
            raise checks.BadValue(f"resume takes one value for {key}, got {text}")
        value: Any = text if parsed.is_sweep_override() else parsed.value()
        if key == "algorithm" and ":" in text:
            key = "algorithm.class"
        if key == "backend" and build.names_backend_class(text):
            key = "backend.class"
        is_device = _as_main_backend_key(key) == "backend.device" and build.names_code(value)
        if (key in _CODE_KEYS or is_device) and isinstance(value, str):
            value = absolute_spec(value, [Path.cwd()])
        elif key in _PATH_KEYS and isinstance(value, str):
            value = str(Path(value).expanduser().absolute())
        changes[key] = value
    return changes


def apply(config: Config, changes: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return a job's configuration with new values, by dotted key.

    Raise unless each change is a larger `maxfev`, a new path of a moved file, or one of the
    `FREE_KEYS`, which affect no result. `folder` is the job's.
    """
    changed: Any = copy.deepcopy(config)
    moved_keys = []
    for key, value in changes.items():
        node, name = _parent_node(changed, key), key.rpartition(".")[2]
        # The mapping of a pool's member or of a plugin lists only the options that were typed.
        may_add = _as_main_backend_key(key) in FREE_KEYS and key.startswith(("backend.", "task."))
        if not isinstance(node, dict) or not (name in node or may_add):
            raise checks.BadValue(f"the job in {folder} has no key {key}")
        old = node.get(name)
        if isinstance(old, dict) and old.get("name", old) == value:
            continue  # GROUP=NAME repeats the choice that the job has already
        if _moves_file(config, key, old, value):
            moved_keys.append(key)
        if key == "problem.cwd" and str(old).endswith(EVALUATION_FOLDER):
            value = str(program_home(value) / EVALUATION_FOLDER)  # only its files have moved
        node[name] = value
    if refused := [key for key in forbidden_keys(config, changed) if key not in moved_keys]:
        raise checks.BadValue(
            f"a resumed job keeps its settings, got another {', '.join(refused)}. You may raise "
            f"maxfev, say where a file has moved ({', '.join(MOVABLE_KEYS)}), and change these: "
            + ", ".join(FREE_KEYS)
        )
    check_budget(config["maxfev"], changed, folder)
    return dict(changed)


def _parent_node(config: Config, key: str) -> Any:
    """Return the part of `config` that holds the last name of a dotted key, or None."""
    node: Any = config
    for name in key.split(".")[:-1]:
        if isinstance(node, list):
            node = {str(index): item for index, item in enumerate(node)}
        node = node.get(name) if isinstance(node, dict) else None
    return node


def _moves_file(config: Config, key: str, old: Any, new: Any) -> bool:
    """Return True if changing `key` from `old` to `new` only says where a user's file is now."""
    if _as_main_backend_key(key) == "backend.device":
        return key in build.backend_specs(config) and build.names_code(new)
    return key == "problem.cwd" or (key in MOVABLE_KEYS and None not in (old, new))


def _as_main_backend_key(key: str) -> str:
    """Rewrite a key of any of the job's backends as the same key of the main backend.

    >>> _as_main_backend_key("backend.backends.1.max_cost")
    'backend.max_cost'
    """
    return _BACKEND_PREFIX.sub("backend.", key)
