"""What may differ when a job goes on: free keys, moved files, and a larger budget."""

import contextlib
import copy
import hashlib
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from hgqga import checks
from hgqga.backends.hardware import spending
from hgqga.backends.registry import backend_maker, backend_names
from hgqga.call import MAX_EVALUATIONS
from hgqga.cli import arguments, build, conf
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem import listed_file, problem_keys
from hgqga.cli.program import OWN_FOLDER, home_of
from hgqga.cli.user_code import anchored
from hgqga.journal.changes import forbidden_changes

# What may differ when a job goes on: free keys, moved files, and a larger budget.


# Keys that change no run.
FREE_KEYS = (
    *("workers", "report", "progress", "verbose", "dry_run", "history"),
    *("timeout", "max_time", "on_error", "problem.exit_codes", "task.rechecks"),
    *(f"backend.{key}" for key in (*spending.NAMES, "instance", "account")),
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
        is_device = _general(key) == "backend.device" and build.is_code(value)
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
            moved += [key] * (key in build.code_of(config) and build.is_code(value))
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
    """Return the keys that differ between two configurations and forbid resuming."""
    backend, changeable = (before.get("backend") or {}).get("name"), ()
    if before.get("backend") != after.get("backend") and backend in backend_names():
        changeable = getattr(backend_maker(backend), "changeable_settings", ())
    keys = [change.key for change in forbidden_changes(before, after, changeable)]
    return [key for key in keys if _general(key) not in FREE_KEYS]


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
    return build.call(plain, folder, always_journal=False).settings.budget


# The user's files that a job names, and what happens when one has changed since it began.
#
# A job goes on with its problem files, instances and prior as they were, of which it keeps copies.
# Of code and templates it keeps only a digest. Relative paths start in the current folder.


FOLDER = "inputs"
_PLACES = ("function", "command", "cwd", "constraints")  # keys that say where a problem's code is


@dataclass
class Inputs:
    """`digests` are by a file's name in the configuration, and `copies` is the copies' folder.

    `problem_file` is the file that `problem=` named, whose keys the configuration holds. `places`
    are where the edited files of `task.problems` last said that their code is.
    """

    copies: Path
    problem_file: str | None = None
    digests: dict[str, str] = field(default_factory=dict)
    places: dict[str, Config] = field(default_factory=dict)

    @classmethod
    def from_plain(cls, saved: Config | None, folder: Path) -> "Inputs":
        """What `to_plain` gave. Folders of release 0.2 and before have nothing."""
        if saved is None:
            return cls(folder / FOLDER)
        return cls(**{**saved, "copies": folder / saved["copies"]})

    def to_plain(self, folder: Path) -> dict[str, Any]:
        """For a JSON file in this folder, which may move."""
        return {**vars(self), "copies": Path(os.path.relpath(self.copies, folder)).as_posix()}

    def keep(self, config: Config) -> None:
        """Note each file that is not yet known, and copy those that hold data."""
        data = self._data(config)
        names = {**data, **{name: Path(name) for name in _code(config).values()}}
        noted = {name: self.digests.get(name) or _digest(path) for name, path in names.items()}
        self.digests = {name: digest for name, digest in noted.items() if digest}
        for name, path in data.items():
            if path and not self._copy(name) and self.digests.get(name, "") == _digest(path):
                self.copies.mkdir(parents=True, exist_ok=True)
                draft = self.copies / f"{os.getpid()}.tmp"
                shutil.copyfile(path, draft)
                draft.replace(self.copies / f"{self.digests[name]}-{path.name}")

    def moved(self, before: Config, after: Config) -> "Inputs":
        """These inputs, with some files in other places."""
        old, new = ({**_code(each), "prior": each["prior"]} for each in (before, after))
        digests = dict(self.digests)
        for key, name in new.items():
            if name != old.get(key) and (digest := digests.get(str(old.get(key)))):
                digests[str(name)] = digest
                if key == "prior" and digest != _digest(Path(str(name))):
                    raise checks.BadValue(
                        f"a resumed job keeps its prior, but {name} is no copy of the file that "
                        "it began with. Leave prior out: the job has its own copy"
                    )
        return replace(self, digests=digests)

    def forgotten(self) -> "Inputs":
        """These inputs for a job that has done no work, and so reads its files anew."""
        kept = {name: digest for name, digest in self.digests.items() if name == self.problem_file}
        return replace(self, digests=kept)

    def lacks_code(self, config: Config) -> bool:
        """Whether a file of code that was there has gone."""
        return any(n in self.digests and not _digest(Path(n)) for n in _code(config).values())

    def reviewed(self, config: Config) -> Config:
        """The configuration that does what the job began with. Each change gets a warning."""
        for name in dict.fromkeys(_code(config).values()):
            if self._differs(name, Path(name)) and Path(name).is_file():
                checks.warn(
                    f"{name} has changed since the job last ran. If what it computes has too, "
                    "the stored results are wrong: start a new job"
                )
        if (file := self.problem_file) and (copy := self._earlier(file, Path(file))):
            _warn_of_edits(Path(file), problem_keys(Path(file), copy))
        if isinstance(name := config["prior"], str) and (copy := self._earlier(name, Path(name))):
            fate = "has changed" if Path(name).expanduser().exists() else "is gone"
            checks.warn(f"the prior {name} {fate}, so the job goes on with its own copy, {copy}")
            config = {**config, "prior": str(copy)}
        if config.get("problem"):
            config = {**config, "problem": self._with_its_data(config["problem"])}
        listed = as_list(config["task"].get("problems"))
        if (earlier := [self._as_listed(item) for item in listed]) != listed:
            config = {**config, "task": {**config["task"], "problems": earlier}}
        return config

    def accepted(self, config: Config) -> "Inputs":
        """These inputs with the code as it now stands, and where, so that a change is told once."""
        code = {name: now for name in _code(config).values() if (now := _digest(Path(name)))}
        places = dict(self.places)
        for name in map(str, as_list(config["task"].get("problems"))):
            if (path := _found(name)) and self._differs(name, path):
                places[name] = _places(path) or places.get(name, {})
        return replace(self, digests=self.digests | code, places=places)

    def _as_listed(self, item: Any) -> Any:
        """An item of `task.problems`, or the keys that its file had. Its code may have moved."""
        if isinstance(item, dict):
            return self._with_its_data(item)
        path = _found(str(item))
        if (copy := self._earlier(str(item), path)) is None:
            return item
        path = path or Path(str(item)).with_suffix(copy.suffix).resolve()
        began, places = problem_keys(path, copy), _places(path) or self.places.get(str(item), {})
        before = {**began, **places}
        # Constraints may move to another file, but no others may take their place.
        if _name_in(before.get("constraints")) != _name_in(began.get("constraints")):
            before["constraints"] = began.get("constraints")
        _warn_of_edits(path, before)
        return before

    def _with_its_data(self, node: Config) -> Config:
        """A problem's keys, with the copy of its instance if that file has changed or gone."""
        name = node.get("data")
        if not isinstance(name, str) or not (copy := self._earlier(name, Path(name))):
            return node
        checks.warn(f"{name} has changed or is gone, so the job goes on with its own copy, {copy}")
        return {**node, "data": str(copy), "label": f"{node['name'].lower()} {Path(name).stem}"}

    def _data(self, config: Config) -> dict[str, Path | None]:
        listed = map(str, as_list(config["task"].get("problems")))
        found = {name: _found(name) for name in listed}
        nodes = config.get("problem"), *as_list(config["task"].get("problems"))
        instances = [node.get("data") for node in nodes if isinstance(node, dict)]
        for name in self.problem_file, config["prior"], *instances:
            if isinstance(name, str):
                found[name] = Path(name).expanduser()
        return found

    def _differs(self, name: str, path: Path | None) -> bool:
        return name in self.digests and self.digests[name] != _digest(path)

    def _copy(self, name: str) -> Path | None:
        is_known = name in self.digests
        return next(self.copies.glob(f"{self.digests[name]}-*"), None) if is_known else None

    def _earlier(self, name: str, path: Path | None) -> Path | None:
        """The copy of a file that has changed or gone."""
        return self._copy(name) if self._differs(name, path) else None


def review_unnoted_problem_file(config: Config, overrides: Sequence[str]) -> None:
    """Warn of edits for a job of release 0.2, which kept only a checksum of the file's path."""
    typed, node = arguments.as_mapping(overrides), config.get("problem") or {}
    if "function" not in node:
        return
    near = [
        ".",
        "problem",
        "conf/problem",
        str(node["cwd"]),
        str(Path(str(node["function"])).parent),
    ]
    if path := arguments.stored_file(typed.get("problem", ""), map(Path, near)):
        now = _keys_now(path)
        # These values of the job need not be the file's.
        own = [*_PLACES, *(key.split(".")[1] for key in typed if key.startswith("problem."))]
        plain = [key for key in node if key not in own and "${" not in repr(now.get(key))]
        _warn_of_edits(path, {**now, **{key: node[key] for key in plain}})


def _warn_of_edits(path: Path, before: Config) -> None:
    """Say which keys of a problem file are no longer those that the job began with."""
    defaults = conf.load("problem/custom")
    before, now = {**defaults, **before}, {**defaults, **_keys_now(path)}
    keys = [key for key in now if repr(now[key]) != repr(before[key])]
    if keys and path.exists():
        checks.warn(
            f"{path} has changed since the job began, in {', '.join(keys)}. The job goes on as it "
            "began. To use the new file, start a new job; with algorithm=adaptive, prior= takes "
            "this one's history.csv along"
        )


def _keys_now(path: Path) -> dict[str, Any]:
    with contextlib.suppress(checks.InputError, OSError):  # the job does not need the file
        return problem_keys(path)
    return {}


def _places(path: Path) -> dict[str, Any]:
    return {key: value for key, value in _keys_now(path).items() if key in _PLACES}


def _name_in(spec: Any) -> str:
    return str(spec).rpartition(":")[2]


def _found(name: str) -> Path | None:
    with contextlib.suppress(checks.InputError):  # the task reports it
        return listed_file(name)
    return None


def _code(config: Config) -> dict[str, str]:
    """The files of the user's code, programs and templates, by their keys."""
    task = config["task"]
    nodes = {"algorithm": config.get("algorithm"), "problem": config.get("problem")}
    for number, rival in enumerate(as_list(task.get("rivals"))):
        nodes[f"task.rivals.{number}"] = rival if isinstance(rival, dict) else {"class": rival}
    for number, item in enumerate(as_list(task.get("problems"))):
        nodes[f"task.problems.{number}"] = (path := _found(str(item))) and _keys_now(path)
    nodes |= {key: {"function": code} for key, code in build.code_of(config).items()}
    found = {}
    for key, node in nodes.items():
        node = node if isinstance(node, dict) else {}
        specs = {key: node.get("class") or node.get("function")}
        for part, spec in {**specs, f"{key}.constraints": node.get("constraints")}.items():
            if (source := str(spec).rpartition(":")[0]).endswith(".py"):
                found[part] = source
        if (command := node.get("command")) and key not in found:
            home = home_of(str(node.get("cwd") or "."))
            words = command if isinstance(command, list) else str(command).split()
            # The first two words are the program, or its interpreter and its script.
            for number, word in enumerate([*as_list(node.get("templates")), *words[:2]]):
                found[f"{key}.{number}"] = str(home / str(word))
    return found


def _digest(path: Path | None) -> str | None:
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # any text may stand for a path
        if path is not None and (path := path.expanduser()).is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return None
