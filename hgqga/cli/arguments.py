"""Turns what people type into what Hydra's grammar accepts, before Hydra writes anything."""

import difflib
import json
import math
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException
from hydra.plugins.config_source import ConfigLoadError

from hgqga import checks
from hgqga.backends import credentials
from hgqga.cli import build, conf, internals, yaml_files
from hgqga.cli.problem import listed_file, read_problem_file
from hgqga.cli.program import OWN_FOLDER
from hgqga.cli.yaml_files import ODD_SPACES, has_odd

# Slips in typing a command: mended where the meaning is plain, and otherwise named.


_KEY = r"[+~]{0,2}[A-Za-z_][\w./@]*"
_NEXT = re.compile(rf"{_KEY}=|--?[A-Za-z][\w-]*(=|$)(?<!-pi)|~\w")
_HYDRA_FLAGS = (
    *("--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--run"),
    *("--multirun", "--shell-completion", "--config-path", "--config-name", "--config-dir"),
    *("--experimental-rerun", "--info"),
)
_SHORT_FLAGS = ("-h", "-c", "-p", "-r", "-m", "-sc", "-cp", "-cn", "-cd", "-i")
# A path or a name may hold such a character. A key, a flag or a number cannot.
_ODD = re.compile(
    rf"^([\u2010-\u2015\u2212\u201c\u2018])|^[^=]*?([{ODD_SPACES}])|([{ODD_SPACES}])(?:{_KEY}=|$)"
    rf"|=[-\d.,\[\] ]*([\u2212\u2013{ODD_SPACES}])[\d.]"
)


def rejoined(arguments: Sequence[str]) -> list[str]:
    """The arguments, with those that a shell split at spaces whole again.

    >>> rejoined(["x0=[4,", "-2]", "seed", "=", "1", "-m", "runs=1,", "2"])
    ['x0=[4, -2]', 'seed=1', '-m', 'runs=1, 2']
    """
    whole: list[str] = []
    for argument in arguments:
        last = whole[-1] if whole else ""
        key, equals, value = last.partition("=")
        unclosed = sum(map(value.count, "[({")) > sum(map(value.count, "])}"))
        if not re.fullmatch(_KEY, key) or (_NEXT.match(argument) and not _closes(value, argument)):
            whole.append(argument)
        elif argument.startswith("=") if not equals else not value:
            whole[-1] += argument
        elif unclosed or value.endswith(",") or (equals and argument.startswith(",")):
            whole[-1] += f" {argument}"
        else:
            whole.append(argument)
    return whole


def _closes(value: str, argument: str) -> bool:
    """Whether what looks like an override ends a call, as in `range(1, 9,` and `step=2)`."""
    return value.endswith(",") and argument.count(")") > argument.count("(")


def refuse_slips(arguments: Sequence[str]) -> None:
    """Say what to type in place of a flag that Hydra lacks, or of a pasted character."""
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = argument.partition("=")
        if flag.startswith("-") and flag.isascii() and not _is_hydras(flag):
            if not equals and not _NEXT.match(following):
                value = following
            raise checks.BadValue(f"there is no option {flag}. {_instead(flag, value)}")
        if not flag.startswith("--") and (odd := _ODD.search(argument)):
            character = next(filter(None, odd.groups()))
            raise checks.BadValue(f"the argument {checks.quote(argument)} {has_odd(character)}")


def _is_hydras(flag: str) -> bool:
    if flag in _SHORT_FLAGS + _HYDRA_FLAGS:
        return True
    # argparse takes the start of a long flag for the flag, but --mu is no --multirun.
    ours = any(key.rpartition(".")[2] == flag.lstrip("-") for key in conf.all_keys())
    return not ours and any(known.startswith(flag) for known in _HYDRA_FLAGS)


def _instead(flag: str, value: str) -> str:
    name = flag.lstrip("-").replace("-", "_").lower()
    if name.startswith("no_"):
        name, value = name.removeprefix("no_"), "false"
    keys = [*conf.all_keys(), "resume"]
    same = [key for key in keys if name in (key, key.rpartition(".")[2])]
    if found := sorted(same, key=len) or difflib.get_close_matches(name, keys, n=1, cutoff=0.75):
        return f"Settings have the form KEY=VALUE: type {found[0]}={value or 'true'}"
    if found := difflib.get_close_matches(flag, _HYDRA_FLAGS, n=1, cutoff=0.75):
        return f"Did you mean {found[0]}?"
    return "Settings have the form KEY=VALUE, such as seed=1. See hgqga --help"


# Finds what `GROUP=NAME` means: a packaged file, a plugin, or something of the user's own.


_PROVIDER = "hgqga "  # then a node's `Source`: Hydra takes its store to a launcher's workers
_GRID_TASKS = {"tune", "compare", "tuning", "comparison"}


class Source(NamedTuple):
    """What the user typed for a group, and the file or class of their own that it stands for."""

    typed: str
    place: str | None = None


def option(group: str, typed: str, folders: Sequence[Path], own_configs: bool) -> str:
    """The name under which Hydra finds what the user means."""
    offered = conf.options(group)
    packaged = typed.lower() in map(str.lower, offered)
    if group == "problem" and typed.lower() != "custom" and (path := listed_file(typed, folders)):
        node = {**conf.load("problem/custom"), **read_problem_file(path)}
        return _stored(group, path.stem, path, node, typed)
    if group == "algorithm" and build.is_class(typed):
        node = build.node_for(typed)
        return _stored(group, node["name"], node["class"], node, typed)
    if (own_configs and not packaged) or (group, typed) == ("experiment", "null"):
        return typed  # Hydra may find it in the user's own folder
    name = checks.choice(group, typed, offered)
    if not (conf.FOLDER / group / f"{name}.yaml").exists():
        node = build.node_for(name) if group == "algorithm" else {"name": name}
        internals.store(group, name, node)
    return name


def _stored(group: str, stem: str, place: str | Path, node: conf.Config, typed: str) -> str:
    name, provider = _stored_name(stem, place), _PROVIDER + json.dumps(Source(typed, str(place)))
    internals.store(group, name, node, provider)
    return name


def _stored_name(stem: str, place: str | Path) -> str:
    """The name under which Hydra knows something of the user's own. Its grammar takes few signs."""
    stem = re.sub(r"\W", "_", stem, flags=re.ASCII)
    return f"{stem}_{zlib.crc32(os.fsencode(place)):08x}"


def stored_file(name: str, folders: Iterable[Path]) -> Path | None:
    """The file in these folders that Hydra once knew by this name, if there is one."""
    if not (stored := re.fullmatch(r"(\w+)_[0-9a-f]{8}", name)):
        return None
    pattern = f"{stored[1].replace('_', '?')}.*"
    paths = (path.resolve() for folder in folders for path in folder.glob(pattern))
    return next((path for path in paths if _stored_name(path.stem, path) == name), None)


def source(group: str, name: str) -> Source:
    """Where one of `option`'s names came from, in any process of the command."""
    try:
        provider = ConfigStore.instance().load(f"{group}/{name}.yaml").provider or ""
    except ConfigLoadError:
        provider = ""
    is_own = provider.startswith(_PROVIDER)
    return Source(*json.loads(provider.removeprefix(_PROVIDER))) if is_own else Source(name)


def as_mapping(overrides: Sequence[str]) -> dict[str, str]:
    """The text of each overridden key."""
    return dict(override.lstrip("+").partition("=")[::2] for override in overrides)


def hydra_key(key: str, typed: Mapping[str, str]) -> str:
    """The key, with `++` if no file need list it. `typed` holds all the command's overrides.

    Whatever takes such a key checks it: the grid, the algorithm or the backend.
    """

    def chosen(group: str) -> set[str]:
        return set(re.findall(r"[^\s,()'\"]+", typed.get(group, "").lower()))

    bare = key.lstrip("+")
    if bare.startswith("task.grid."):
        is_open = key != bare or bool((chosen("task") | chosen("experiment")) & _GRID_TASKS)
    elif bare.split(".")[:2] in (["backend", "options"], ["problem", "limits"]):
        is_open = True
    elif bare.startswith(("algorithm.", "backend.")):
        group = bare.partition(".")[0]
        is_open = key != bare or bool(chosen(group) - set(conf.packaged(group)))
    else:
        is_open = key != bare and bare == "task.rivals"
    return f"++{bare}" if is_open else key


# Turns what people type into what Hydra's grammar accepts, before Hydra writes anything.


_OVERRIDE = re.compile(r"([+~]{0,2}[\w./@]+)=(.*)", re.DOTALL)
_SECRET = r"(token|api_?key|password|secret)"
_CREDENTIAL = re.compile(
    rf"QISKIT_IBM_TOKEN|^\+*(\w+_)?{_SECRET}=|^\+*(task\.)?backend.*{_SECRET}\W*[=:]", re.IGNORECASE
)
_OPTIONS = re.compile(r"^\+*(?:task|backend)\b.*?\boptions\b(.*)", re.DOTALL)
CONFIG_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_IN_OWN_FOLDER = f"problem.cwd='{OWN_FOLDER}'"
_CUSTOM_KEYS = ("problem.function", "problem.command", "problem.variables")


def checked(typed: Sequence[str]) -> list[str]:
    """The arguments as the user meant them, if they are safe to hand on."""
    yaml_files.check_overrides(typed)
    arguments = rejoined(typed)
    yaml_files.check_overrides(arguments)
    refuse_credentials(arguments)
    refuse_slips(arguments)
    return arguments


def refuse_credentials(arguments: Sequence[str]) -> None:
    """Hydra saves every override, and quotes it in its errors, so no token may get that far."""
    secrets = [value for value in credentials.in_environment() if len(value) >= 12]
    for argument in arguments:
        options = _OPTIONS.search(argument)
        keys = re.findall(r"([\w-]+)['\"]?\s*[=:.]", options[1]) if options else []
        if (
            _CREDENTIAL.search(argument)
            or any(map(credentials.is_credential, keys))
            or any(secret in argument for secret in secrets)
        ):
            raise checks.BadValue(build.NO_CREDENTIALS)


def is_for_job(argument: str) -> bool:
    """Whether an argument overrides a key of the job, and is no flag and none of Hydra's keys."""
    is_override = argument.startswith("~") or bool(_OVERRIDE.fullmatch(argument))
    return is_override and not argument.lstrip("+~").startswith(("hydra.", "hydra/"))


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """`checked` overrides, with names in their own case and awkward values quoted, then flags."""
    flags = [argument for argument in arguments if not _OVERRIDE.fullmatch(argument)]
    pairs = [match.groups() for match in map(_OVERRIDE.fullmatch, arguments) if match]
    given = {key.lstrip("+"): value for key, value in pairs}
    keys = set(given)
    own_configs = any(flag.startswith(CONFIG_FLAGS) for flag in flags)
    sweep = bool({"-m", "--multirun"} & set(flags))
    implied = []
    if "problem" not in keys and keys & set(_CUSTOM_KEYS):
        implied = ["problem=custom"]
    elif not own_configs and not keys & {"problem", "algorithm", "task", "experiment"}:
        implied = ["experiment=case_study"]
    folders = [Path(), *(Path(flag.rpartition("=")[2]) for flag in flags if own_configs)]
    overrides, plain, files = [], [], list[Path]()
    for key, value in pairs:
        group = key.lstrip("+")
        if group in conf.GROUPS and not value.startswith(("glob(", "choice(")):
            names = [value] if Path(value).is_file() else value.split(",")
            names = [name.strip("'\" ") for name in names]
            chosen = [option(group, name, folders, own_configs) for name in names]
            overrides.append(f"{group}={','.join(chosen)}")
            if group == "problem":
                files += filter(None, (listed_file(name, folders) for name in names))
        else:
            plain.append(parseable(hydra_key(key, given), value, sweep))
            overrides.append(plain[-1])
    if len(files) == 1:  # its program is still found beside it
        beside = f"problem.cwd={quoted_path(files[0].parent / OWN_FOLDER)}"
        overrides = [beside if each == _IN_OWN_FOLDER else each for each in overrides]
    _check_sizes(plain, files, count_jobs=sweep and "hydra/sweeper" not in keys)
    # argparse wants the overrides together, and ~key is one though it has no value.
    loose = [flag for flag in flags if flag.startswith("~")]
    return [*implied, *overrides, *loose, *(flag for flag in flags if flag not in loose)]


def _check_sizes(overrides: list[str], files: Sequence[Path], count_jobs: bool) -> None:
    """Refuse what is short to type, but that Hydra would expand without end."""
    texts = [*(o.encode(errors="replace") for o in overrides), *map(Path.read_bytes, files)]
    interpolates = any(b"$" in text or b"\\" in text for text in texts)
    if not interpolates and not count_jobs:
        return
    settings: list[tuple[str, Any]] = []
    jobs = 1.0
    for override in OverridesParser.create().parse_overrides(overrides):
        value: Any = override.value()
        if isinstance(value, RangeSweep):
            span = (value.stop or 0) - (value.start or 0)
            jobs *= max(1, span / value.step) if value.step else math.inf
        elif isinstance(value, ChoiceSweep):
            jobs *= len(value.list)
        else:
            settings.append((override.key_or_group, value))
    if count_jobs:
        yaml_files.require(
            "a sweep", jobs, yaml_files.MAX_JOBS, "jobs", "runs=N repeats within one job"
        )
    for problem in [read_problem_file(path) for path in files if interpolates] or [{}]:
        yaml_files.check_interpolations([("problem", problem), *settings])


def parseable(key: str, value: str, sweep: bool = False) -> str:
    """The override as typed if Hydra can read it, or else spelt so that it can."""
    if key.lstrip("+") == "problem.command" and value != "null":
        return f"{key}={_command(value)}"
    if key.lstrip("+") == "problem.cwd" and unquoted(value) == OWN_FOLDER:
        return _IN_OWN_FOLDER
    as_list = value.replace("π", "pi").replace("(", "[").replace(")", "]")
    for spelling in [value, *([as_list] if value.startswith(("[", "(", "{")) else [])]:
        try:
            OverridesParser.create().parse_overrides([f"{key}={spelling}"])
        except HydraException:
            continue
        return f"{key}={spelling}"
    if value.startswith(("[", "{")):
        raise checks.BadValue(
            f"{key} must be a list such as [a,b] or a mapping such as {{a: 1}}, with quotes round "
            f"any unusual text; got {checks.quote(value)}"
        )
    parts = value.split(",") if sweep else [value]
    return f"{key}=" + ",".join(map(_quoted, parts))


def _command(value: str) -> str:
    """A command's commas and braces are its own. To sweep over commands, quote each."""
    if re.fullmatch(r"""('[^']*'|"[^"]*")(,\s*('[^']*'|"[^"]*"))*""", value):
        return value
    if not value.startswith("["):
        return _quoted(value)
    words = yaml_files.from_yaml(f"command: {value}", "problem.command")["command"]
    if not all(isinstance(word, str) for word in words):
        raise checks.BadValue(f"problem.command must be a list of words, got {checks.quote(value)}")
    return f"[{','.join(map(_quoted, words))}]"


def quoted_path(path: Path) -> str:
    """A path as the value of an override."""
    return _quoted(str(path).replace("${", r"\${"))


def unquoted(text: str) -> str:
    """An override's value without the quotes round it."""
    return text[1:-1] if re.fullmatch(r"""'[^']*'|"[^"]*\"""", text) else text


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
