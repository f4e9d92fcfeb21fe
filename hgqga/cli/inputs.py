"""The user's files that a job reads, and what happens if one has changed when the job resumes.

A job keeps a copy of each *data* file (a problem file, a problem's instance, the prior), and goes
on with that copy if the file has changed. Of each *code* file (a module, a program, a template) it
keeps only a digest, so that it can warn. Relative paths start in the current folder.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.cli import arguments, build, conf
from hgqga.cli.conf import Config, as_list
from hgqga.cli.problem import find_problem_file, problem_keys
from hgqga.cli.program import program_home

COPIES_FOLDER = "inputs"
_LOCATION_KEYS = ("function", "command", "cwd", "constraints")  # say where a problem's code is


@dataclass
class Inputs:
    """A job's record of the user's files, by which it notices edits when it is resumed.

    The fields are stored in `job.json` under these names.

    Attributes:
        copies: The folder that holds the copies of the data files.
        problem_file: The file that `problem=` named. The configuration holds its keys.
        digests: The digest of each file, by the name that the configuration gives it.
        places: For each edited file in `task.problems`, the latest known paths of its code.
    """

    copies: Path
    problem_file: str | None = None
    digests: dict[str, str] = field(default_factory=dict)
    places: dict[str, Config] = field(default_factory=dict)

    @classmethod
    def from_plain(cls, saved: Config | None, folder: Path) -> "Inputs":
        """Rebuild a job's record of its input files from `job.json`. Release 0.2 saved None."""
        if saved is None:
            return cls(folder / COPIES_FOLDER)
        return cls(**{**saved, "copies": folder / saved["copies"]})

    def to_plain(self, folder: Path) -> dict[str, Any]:
        """Return this record as a dict for a JSON file, with `copies` relative to `folder`."""
        return {**vars(self), "copies": Path(os.path.relpath(self.copies, folder)).as_posix()}

    def record(self, config: Config) -> None:
        """Store a hash of each file in `config` that has none yet, and copy the data files."""
        data_files = self._data_files(config)
        paths = data_files | {name: Path(name) for name in _code_files(config).values()}
        digests = {name: self.digests.get(name) or _digest(path) for name, path in paths.items()}
        self.digests = {name: digest for name, digest in digests.items() if digest}
        for name, path in data_files.items():
            if path and not self._copy_of(name) and self.digests.get(name, "") == _digest(path):
                self.copies.mkdir(parents=True, exist_ok=True)
                draft = self.copies / f"{os.getpid()}.tmp"
                shutil.copyfile(path, draft)
                draft.replace(self.copies / f"{self.digests[name]}-{path.name}")

    def with_moved_files(self, before: Config, after: Config) -> "Inputs":
        """Return a copy of this record in which moved files are listed under their new paths.

        They keep their old hashes. `before` and `after` are the job's configurations. Raise if the
        file of earlier evaluations, `prior`, has been replaced by a different one.
        """
        old_names = {**_code_files(before), "prior": before["prior"]}
        new_names = {**_code_files(after), "prior": after["prior"]}
        digests = dict(self.digests)
        for key, name in new_names.items():
            if name != old_names.get(key) and (digest := digests.get(str(old_names.get(key)))):
                digests[str(name)] = digest
                if key == "prior" and digest != _digest(Path(str(name))):
                    raise checks.BadValue(
                        f"a resumed job keeps its prior, but {name} is no copy of the file that "
                        "it began with. Leave prior out: the job has its own copy"
                    )
        return replace(self, digests=digests)

    def with_digests_reset(self) -> "Inputs":
        """Return a copy that has forgotten all files' hashes but the problem file's."""
        digests = {name: text for name, text in self.digests.items() if name == self.problem_file}
        return replace(self, digests=digests)

    def with_current_code(self, config: Config) -> "Inputs":
        """Return this record with the present hashes of the user's modules and programs.

        An edit that has been warned of is then not warned of again.
        """
        digests, places = dict(self.digests), dict(self.places)
        for name in _code_files(config).values():
            if digest := _digest(Path(name)):
                digests[name] = digest
        for name in map(str, _task_problems(config)):
            if (path := _problem_file_or_none(name)) and self._has_changed(name, path):
                places[name] = _code_locations(path) or places.get(name, {})
        return replace(self, digests=digests, places=places)

    def lacks_code(self, config: Config) -> bool:
        """Return True if a recorded code file that `config` names no longer exists."""
        names = _code_files(config).values()
        return any(name in self.digests and not _digest(Path(name)) for name in names)

    def original_config(self, config: Config) -> Config:
        """Return `config` with edited data files replaced by their original versions.

        Those are the copies that the job saved when it began. Warn of each edited file, also of
        code.
        """
        for name in dict.fromkeys(_code_files(config).values()):
            if self._has_changed(name, Path(name)) and Path(name).is_file():
                checks.warn(
                    f"{name} has changed since the job last ran. If what it computes has too, "
                    "the stored results are wrong: start a new job"
                )
        if (file := self.problem_file) and (copy := self._copy_if_changed(file, Path(file))):
            _warn_of_edits(Path(file), problem_keys(Path(file), copy))
        prior = config["prior"]
        if isinstance(prior, str) and (copy := self._copy_if_changed(prior, Path(prior))):
            fate = "has changed" if Path(prior).expanduser().exists() else "is gone"
            checks.warn(f"the prior {prior} {fate}, so the job goes on with its own copy, {copy}")
            config = {**config, "prior": str(copy)}
        if config.get("problem"):
            config = {**config, "problem": self._with_original_instance(config["problem"])}
        items = _task_problems(config)
        if (originals := [self._original_task_problem(item) for item in items]) != items:
            config = {**config, "task": {**config["task"], "problems": originals}}
        return config

    def _original_task_problem(self, item: Any) -> Any:
        """Return an item of `task.problems` as it was when the job began.

        For a problem file that has been edited since, that is the content of the job's saved copy.
        Only the paths of the problem's code are taken from the edited file.
        """
        if isinstance(item, dict):
            return self._with_original_instance(item)
        name = str(item)
        path = _problem_file_or_none(name)
        if (copy := self._copy_if_changed(name, path)) is None:
            return item
        path = path or Path(name).with_suffix(copy.suffix).resolve()
        original = problem_keys(path, copy)
        keys = {**original, **(_code_locations(path) or self.places.get(name, {}))}
        # Constraints may move to another file, but no others may take their place.
        if _object_name(keys.get("constraints")) != _object_name(original.get("constraints")):
            keys["constraints"] = original.get("constraints")
        _warn_of_edits(path, keys)
        return keys

    def _with_original_instance(self, node: Config) -> Config:
        """Return a problem's config, with an edited `data` file replaced by the original.

        The original is the copy that the job saved when it began.
        """
        name = node.get("data")
        if not isinstance(name, str) or not (copy := self._copy_if_changed(name, Path(name))):
            return node
        checks.warn(f"{name} has changed or is gone, so the job goes on with its own copy, {copy}")
        return {**node, "data": str(copy), "label": f"{node['name'].lower()} {Path(name).stem}"}

    def _data_files(self, config: Config) -> dict[str, Path | None]:
        """Return the paths of the problem files, `data` files and `prior` that `config` names.

        A problem that is built in, and so has no file, gets None.
        """
        paths = {name: _problem_file_or_none(name) for name in map(str, _task_problems(config))}
        nodes = config.get("problem"), *_task_problems(config)
        instances = [node.get("data") for node in nodes if isinstance(node, dict)]
        for name in self.problem_file, config["prior"], *instances:
            if isinstance(name, str):
                paths[name] = Path(name).expanduser()
        return paths

    def _has_changed(self, name: str, path: Path | None) -> bool:
        return name in self.digests and self.digests[name] != _digest(path)

    def _copy_of(self, name: str) -> Path | None:
        if name not in self.digests:
            return None
        return next(self.copies.glob(f"{self.digests[name]}-*"), None)

    def _copy_if_changed(self, name: str, path: Path | None) -> Path | None:
        """Return the path of the saved original of a file, or None if the file is unchanged."""
        return self._copy_of(name) if self._has_changed(name, path) else None


def warn_of_unrecorded_edits(config: Config, overrides: Sequence[str]) -> None:
    """Warn if the problem file of a job of release 0.2 has changed.

    Such a job has no copy of the file. Its overrides hold only a checksum of the file's path.
    """
    values, node = arguments.as_mapping(overrides), config.get("problem") or {}
    if "function" not in node:
        return
    folders = [Path(), Path("problem"), Path("conf/problem")]
    folders += [Path(str(node["cwd"])), Path(str(node["function"])).parent]
    if path := arguments.find_stored_file(values.get("problem", ""), folders):
        current = _current_keys(path)
        # The job's values of these keys, and of interpolated ones, need not be the file's.
        overridden = [key.split(".")[1] for key in values if key.startswith("problem.")]
        from_file = {
            key: value
            for key, value in node.items()
            if key not in (*_LOCATION_KEYS, *overridden) and "${" not in repr(current.get(key))
        }
        _warn_of_edits(path, current | from_file)


def _warn_of_edits(path: Path, original: Config) -> None:
    """Warn of the keys whose values in a problem file now differ from the `original` ones."""
    defaults = conf.load("problem/custom")
    original, current = {**defaults, **original}, {**defaults, **_current_keys(path)}
    keys = [key for key in current if repr(current[key]) != repr(original[key])]
    if keys and path.exists():
        checks.warn(
            f"{path} has changed since the job began, in {', '.join(keys)}. The job goes on as it "
            "began. To use the new file, start a new job; with algorithm=adaptive, prior= takes "
            "this one's history.csv along"
        )


def _current_keys(path: Path) -> dict[str, Any]:
    """Return a problem file's keys as they are now, or {} if the file cannot be read."""
    with contextlib.suppress(checks.InputError, OSError):  # the job does not need the file
        return problem_keys(path)
    return {}


def _code_locations(path: Path) -> dict[str, Any]:
    return {key: value for key, value in _current_keys(path).items() if key in _LOCATION_KEYS}


def _object_name(spec: Any) -> str:
    return str(spec).rpartition(":")[2]


def _task_problems(config: Config) -> list[Any]:
    return as_list(config["task"].get("problems"))


def _problem_file_or_none(name: str) -> Path | None:
    with contextlib.suppress(checks.InputError):  # the task reports it
        return find_problem_file(name)
    return None


def _code_files(config: Config) -> dict[str, str]:
    """Return the paths of a job's modules, programs and templates, by a dotted key for each."""
    nodes = {"algorithm": config.get("algorithm"), "problem": config.get("problem")}
    for index, rival in enumerate(as_list(config["task"].get("rivals"))):
        nodes[f"task.rivals.{index}"] = rival if isinstance(rival, dict) else {"class": rival}
    for index, item in enumerate(_task_problems(config)):
        if path := _problem_file_or_none(str(item)):
            nodes[f"task.problems.{index}"] = _current_keys(path)
    nodes |= {key: {"function": spec} for key, spec in build.backend_specs(config).items()}

    paths = {}
    for key, node in nodes.items():
        if not isinstance(node, dict):
            continue
        specs = {
            key: node.get("class") or node.get("function"),
            f"{key}.constraints": node.get("constraints"),
        }
        for spec_key, spec in specs.items():
            if (source := str(spec).rpartition(":")[0]).endswith(".py"):
                paths[spec_key] = source
        if (command := node.get("command")) and key not in paths:
            home = program_home(str(node.get("cwd") or "."))
            words = command if isinstance(command, list) else str(command).split()
            # The first two words are the program, or its interpreter and its script.
            for index, word in enumerate([*as_list(node.get("templates")), *words[:2]]):
                paths[f"{key}.{index}"] = str(home / str(word))
    return paths


def _digest(path: Path | None) -> str | None:
    """Return a short hash of a file's content, or None if there is no such file."""
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # any text may stand for a path
        if path is not None and (path := path.expanduser()).is_file():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return None
