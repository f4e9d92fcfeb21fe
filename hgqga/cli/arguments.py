"""Turns what people type into what Hydra's grammar accepts, before Hydra writes anything.

`clean` repairs or refuses slips in typing, and `for_hydra` then spells the arguments for Hydra. An
*override* is an argument of the form KEY=VALUE or GROUP=NAME.
"""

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
from hgqga.cli.problem import find_problem_file, problem_keys_for_hydra
from hgqga.cli.program import EVALUATION_FOLDER
from hgqga.cli.yaml_files import ODD_SPACES, odd_character_message

CONFIG_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
SWEEP_FLAGS = frozenset({"-m", "--multirun"})
_LONG_FLAGS = (
    *("--help", "--hydra-help", "--version", "--cfg", "--resolve", "--package", "--run"),
    *("--multirun", "--shell-completion", "--config-path", "--config-name", "--config-dir"),
    *("--experimental-rerun", "--info"),
)
_SHORT_FLAGS = ("-h", "-c", "-p", "-r", "-m", "-sc", "-cp", "-cn", "-cd", "-i")

_KEY = r"[+~]{0,2}[A-Za-z_][\w./@]*"
_OVERRIDE = re.compile(r"([+~]{0,2}[\w./@]+)=(.*)", re.DOTALL)
_NEW_ARGUMENT = re.compile(rf"{_KEY}=|--?[A-Za-z][\w-]*(=|$)(?<!-pi)|~\w")
_SWEEPER_PARAMS = re.compile(r"\+{0,2}hydra\.sweeper\.params(?:\.([\w./]+))?=(.*)", re.DOTALL)
# A typographic dash, quote or space in a key, a flag or a number. A path or a name may hold one.
_ODD_CHARACTER = re.compile(
    rf"^([\u2010-\u2015\u2212\u201c\u2018])|^[^=]*?([{ODD_SPACES}])|([{ODD_SPACES}])(?:{_KEY}=|$)"
    rf"|=[-\d.,\[\] ]*([\u2212\u2013{ODD_SPACES}])[\d.]"
)

_SECRET = r"(token|api_?key|password|secret)"
_CREDENTIAL = re.compile(
    rf"QISKIT_IBM_TOKEN|^\+*(\w+_)?{_SECRET}=|^\+*(task\.)?backend.*{_SECRET}\W*[=:]", re.IGNORECASE
)
_DEVICE_OPTIONS = re.compile(r"^\+*(?:task|backend)\b.*?\boptions\b(.*)", re.DOTALL)

_CWD_IS_EVALUATION_FOLDER = f"problem.cwd='{EVALUATION_FOLDER}'"
_CUSTOM_PROBLEM_KEYS = {"problem.function", "problem.command", "problem.variables"}
_TASKS_WITH_GRID = {"tune", "compare", "tuning", "comparison"}
# A choice's `Source` follows this in its provider, as Hydra copies that to a launcher's workers.
_PROVIDER_PREFIX = "hgqga "


# Checking what was typed.


def clean(argv: Sequence[str]) -> list[str]:
    """Check the command's arguments, and rejoin an override that was typed with spaces.

    Raise if they are too long, or hold a credential, an unknown flag, or a typographic dash or
    space.
    """
    yaml_files.check_overrides(argv)
    arguments = rejoin(argv)
    yaml_files.check_overrides(arguments)
    _refuse_credentials(arguments)
    _refuse_slips(arguments)
    return arguments


def rejoin(arguments: Sequence[str]) -> list[str]:
    """Join the parts of each override that a shell has split at spaces.

    >>> rejoin(["x0=[4,", "-2]", "seed", "=", "1", "-m", "runs=1,", "2"])
    ['x0=[4, -2]', 'seed=1', '-m', 'runs=1, 2']
    """
    joined: list[str] = []
    for argument in arguments:
        key, equals, value = (joined[-1] if joined else "").partition("=")
        # `step=2)` looks like an override, but after `range(1, 9,` it ends a call.
        ends_call = value.endswith(",") and argument.count(")") > argument.count("(")
        is_split_at_equals = not value if equals else argument.startswith("=")
        is_unclosed = sum(map(value.count, "[({")) > sum(map(value.count, "])}"))
        if not re.fullmatch(_KEY, key) or (_NEW_ARGUMENT.match(argument) and not ends_call):
            joined.append(argument)
        elif is_split_at_equals:
            joined[-1] += argument
        elif is_unclosed or value.endswith(",") or (equals and argument.startswith(",")):
            joined[-1] += f" {argument}"
        else:
            joined.append(argument)
    return joined


def _refuse_credentials(arguments: Sequence[str]) -> None:
    """Raise if an argument holds a credential, since Hydra saves and quotes every override."""
    secrets = [value for value in credentials.environment_secrets() if len(value) >= 12]
    for argument in arguments:
        options = _DEVICE_OPTIONS.search(argument)
        keys = re.findall(r"([\w-]+)['\"]?\s*[=:.]", options[1]) if options else []
        if (
            _CREDENTIAL.search(argument)
            or any(map(credentials.is_credential, keys))
            or any(secret in argument for secret in secrets)
        ):
            raise checks.BadValue(build.NO_CREDENTIALS)


def _refuse_slips(arguments: Sequence[str]) -> None:
    """Raise, saying what to type instead, for an unknown flag or a typographic character."""
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        flag, equals, value = argument.partition("=")
        if flag.startswith("-") and flag.isascii() and not _is_hydra_flag(flag):
            if not equals and not _NEW_ARGUMENT.match(following):
                value = following
            raise checks.BadValue(f"there is no option {flag}. {_advice_for_flag(flag, value)}")
        if not flag.startswith("--") and (odd := _ODD_CHARACTER.search(argument)):
            complaint = odd_character_message(next(filter(None, odd.groups())))
            raise checks.BadValue(f"the argument {checks.quote(argument)} {complaint}")


def _is_hydra_flag(flag: str) -> bool:
    if flag in _SHORT_FLAGS + _LONG_FLAGS:
        return True
    # argparse accepts the start of a long flag, but --mu means algorithm.mu and not --multirun.
    names_key = any(key.rpartition(".")[2] == flag.lstrip("-") for key in conf.all_keys())
    return not names_key and any(long_flag.startswith(flag) for long_flag in _LONG_FLAGS)


def _advice_for_flag(flag: str, value: str) -> str:
    name = flag.lstrip("-").replace("-", "_").lower()
    if name.startswith("no_"):
        name, value = name.removeprefix("no_"), "false"
    keys = [*conf.all_keys(), "resume"]
    same_name = sorted((key for key in keys if name in (key, key.rpartition(".")[2])), key=len)
    if near_keys := same_name or difflib.get_close_matches(name, keys, n=1, cutoff=0.75):
        return f"Settings have the form KEY=VALUE: type {near_keys[0]}={value or 'true'}"
    if near_flags := difflib.get_close_matches(flag, _LONG_FLAGS, n=1, cutoff=0.75):
        return f"Did you mean {near_flags[0]}?"
    return "Settings have the form KEY=VALUE, such as seed=1. See hgqga --help"


def expand_sweeper_params(arguments: Sequence[str]) -> list[str]:
    """Replace a sweep's `hydra.sweeper.params` with the plain overrides that they stand for.

    >>> expand_sweeper_params(["-m", "+hydra.sweeper.params={seed: '1,2'}"])
    ['seed=1,2', '-m']
    """
    if not SWEEP_FLAGS.intersection(arguments):
        return list(arguments)
    params, others = [], []
    for argument in arguments:
        match = _SWEEPER_PARAMS.fullmatch(argument)
        if match and match[1]:
            params.append(f"{match[1]}={unquote(match[2])}")
        elif match and match[2].startswith("{"):
            mapping: Any = OverridesParser.create().parse_overrides([argument])[0].value()
            params += [f"{key}={value}" for key, value in mapping.items()]
        else:
            others.append(argument)
    return [*clean(params), *others]


# Spelling the arguments for Hydra.


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Rewrite the user's checked arguments as Hydra's command line: overrides, then flags.

    A value such as `problem=my.yaml` gets the name that Hydra knows it by, values that Hydra cannot
    parse are quoted, and a choice that the command implies, such as `problem=custom`, is added.
    """
    flags = [argument for argument in arguments if not _OVERRIDE.fullmatch(argument)]
    pairs = [match.groups() for match in map(_OVERRIDE.fullmatch, arguments) if match]
    values = {key.lstrip("+"): value for key, value in pairs}
    has_config_flag = any(flag.startswith(CONFIG_FLAGS) for flag in flags)
    is_sweep = bool(SWEEP_FLAGS.intersection(flags))
    folders = [Path()]
    if has_config_flag:
        folders += [Path(flag.rpartition("=")[2]) for flag in flags]

    overrides, key_overrides, problem_files = [], [], list[Path]()
    for key, value in pairs:
        group = key.lstrip("+")
        if group in conf.GROUPS and not value.startswith(("glob(", "choice(")):
            names = [value] if Path(value).is_file() else value.split(",")
            names = [name.strip("'\" ") for name in names]
            choices = [register_choice(group, name, folders, has_config_flag) for name in names]
            overrides.append(f"{group}={','.join(choices)}")
            if group == "problem":
                problem_files += filter(None, (find_problem_file(name, folders) for name in names))
        else:
            override = spell_override(hydra_key(key, values), value, is_sweep)
            key_overrides.append(override)
            overrides.append(override)
    if len(problem_files) == 1:  # its program must still be found beside the file
        cwd = f"problem.cwd={quote_path(problem_files[0].parent / EVALUATION_FOLDER)}"
        overrides = [cwd if text == _CWD_IS_EVALUATION_FOLDER else text for text in overrides]
    count_jobs = is_sweep and "hydra/sweeper" not in values
    _check_expansion(key_overrides, problem_files, count_jobs)

    # argparse wants the overrides together, and ~key is one though it has no value.
    deletions = [flag for flag in flags if flag.startswith("~")]
    flags = [flag for flag in flags if flag not in deletions]
    return [*_implied_choices(set(values), has_config_flag), *overrides, *deletions, *flags]


def _implied_choices(keys: set[str], has_config_flag: bool) -> list[str]:
    if "problem" not in keys and keys & _CUSTOM_PROBLEM_KEYS:
        return ["problem=custom"]
    if not has_config_flag and not keys & {"problem", "algorithm", "task", "experiment"}:
        return ["experiment=case_study"]
    return []


def hydra_key(key: str, values: Mapping[str, str]) -> str:
    """Return an override's key, with the prefix `++` if the config may lack that key.

    Hydra then adds the key instead of refusing it. The prefix goes on the keys of a tuning grid, a
    device's options and a problem's limits, and on the settings of an algorithm or backend that has
    no packaged file. `values` holds all the command's overrides, by key.
    """

    def choices(group: str) -> set[str]:
        return set(re.findall(r"[^\s,()'\"]+", values.get(group, "").lower()))

    bare, has_plus = key.lstrip("+"), key.startswith("+")
    if bare.startswith("task.grid."):
        may_add = has_plus or bool((choices("task") | choices("experiment")) & _TASKS_WITH_GRID)
    elif bare.split(".")[:2] in (["backend", "options"], ["problem", "limits"]):
        may_add = True
    elif bare.startswith(("algorithm.", "backend.")):
        group = bare.partition(".")[0]
        may_add = has_plus or bool(choices(group) - set(conf.packaged_options(group)))
    else:
        may_add = has_plus and bare == "task.rivals"
    return f"++{bare}" if may_add else key


def spell_override(key: str, value: str, is_sweep: bool = False) -> str:
    """Return `key=value` as typed if Hydra can parse it, or else quoted or respelt so it can."""
    if key.lstrip("+") == "problem.command" and value != "null":
        return f"{key}={_spell_command(value)}"
    if key.lstrip("+") == "problem.cwd" and unquote(value) == EVALUATION_FOLDER:
        return _CWD_IS_EVALUATION_FOLDER
    spellings = [value]
    if value.startswith(("[", "(", "{")):
        spellings.append(value.replace("π", "pi").replace("(", "[").replace(")", "]"))
    for spelling in spellings:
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
    parts = value.split(",") if is_sweep else [value]
    return f"{key}=" + ",".join(map(_quote, parts))


def _spell_command(value: str) -> str:
    """Quote a `problem.command`, so that Hydra leaves its commas and braces alone."""
    if re.fullmatch(r"""('[^']*'|"[^"]*")(,\s*('[^']*'|"[^"]*"))*""", value):
        return value  # quoted already, or a sweep over quoted commands
    if not value.startswith("["):
        return _quote(value)
    words = yaml_files.from_yaml(f"command: {value}", "problem.command")["command"]
    if not all(isinstance(word, str) for word in words):
        raise checks.BadValue(f"problem.command must be a list of words, got {checks.quote(value)}")
    return f"[{','.join(map(_quote, words))}]"


def _check_expansion(overrides: list[str], problem_files: Sequence[Path], count_jobs: bool) -> None:
    """Raise if the overrides and problem files take too many steps to resolve their `${...}`.

    With `count_jobs`, also raise if the overrides sweep over too many jobs.
    """
    texts = [override.encode(errors="replace") for override in overrides]
    texts += [path.read_bytes() for path in problem_files]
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
        advice = "runs=N repeats within one job"
        yaml_files.check_limit("a sweep", jobs, yaml_files.MAX_JOBS, "jobs", advice)
    problems = [problem_keys_for_hydra(path) for path in problem_files] if interpolates else []
    for problem in problems or [{}]:
        yaml_files.check_interpolations([("problem", problem), *settings])


def quote_path(path: Path) -> str:
    """Return a path quoted and escaped for use as the value of an override."""
    return _quote(str(path).replace("${", r"\${"))


def _quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def unquote(text: str) -> str:
    """Return an override's value without any quotes round it."""
    return text[1:-1] if re.fullmatch(r"""'[^']*'|"[^"]*\"""", text) else text


def as_mapping(overrides: Sequence[str]) -> dict[str, str]:
    """Return the text of each override's value, by its key without any leading `+`."""
    return dict(override.lstrip("+").partition("=")[::2] for override in overrides)


def is_job_override(argument: str) -> bool:
    """Return True if an argument sets a key of the job, and is not a flag or a `hydra.*` key."""
    is_override = argument.startswith("~") or bool(_OVERRIDE.fullmatch(argument))
    return is_override and not argument.lstrip("+~").startswith(("hydra.", "hydra/"))


# What GROUP=NAME stands for: a packaged file, a plugin, or the user's own file or class.


class Source(NamedTuple):
    """What the user typed for a group, such as `problem=`, and where their file or class is."""

    typed: str
    location: str | None = None


def register_choice(group: str, typed: str, folders: Sequence[Path], has_config_flag: bool) -> str:
    """Return the name by which Hydra knows what the user `typed` for a config group.

    For a user's problem file or class, or a plugin, a config is first made and added to Hydra's
    store. Problem files are sought in `folders`. If the command names a config folder of the user's
    (`has_config_flag`), an unknown name is left for Hydra to find there.
    """
    options = conf.options(group)
    is_option = typed.lower() in map(str.lower, options)
    may_be_file = group == "problem" and typed.lower() != "custom"
    if may_be_file and (path := find_problem_file(typed, folders)):
        node = {**conf.load("problem/custom"), **problem_keys_for_hydra(path)}
        return _store(group, path.stem, node, Source(typed, str(path)))
    if group == "algorithm" and build.names_code(typed):
        node = build.default_algorithm_node(typed)
        return _store(group, node["name"], node, Source(typed, node["class"]))
    if group == "backend" and build.names_backend_class(typed):
        node = build.backend_class_node(typed)
        return _store(group, node["name"], node, Source(typed, node["class"]))
    if (has_config_flag and not is_option) or (group, typed) == ("experiment", "null"):
        return typed
    name = checks.choice(group, typed, options)
    if not (conf.FOLDER / group / f"{name}.yaml").exists():
        node = build.default_algorithm_node(name) if group == "algorithm" else {"name": name}
        internals.store(group, name, node)
    return name


def _store(group: str, stem: str, node: conf.Config, source: Source) -> str:
    """Add the config `node` to Hydra's store under `group`, and return its name there.

    The name is `stem` plus a checksum of where `source`, the user's file or class, lies.
    """
    name = _stored_name(stem, str(source.location))
    internals.store(group, name, node, _PROVIDER_PREFIX + json.dumps(source))
    return name


def _stored_name(stem: str, location: str | Path) -> str:
    """Return a name that Hydra's grammar accepts: the stem, and a checksum of the location."""
    stem = re.sub(r"\W", "_", stem, flags=re.ASCII)
    return f"{stem}_{zlib.crc32(os.fsencode(location)):08x}"


def find_stored_file(name: str, folders: Iterable[Path]) -> Path | None:
    """Return the file in `folders` that Hydra's `name` stands for, or None.

    Such a name is a file's stem, an underscore, and a checksum of the file's path.
    """
    if not (match := re.fullmatch(r"(\w+)_[0-9a-f]{8}", name)):
        return None
    pattern = f"{match[1].replace('_', '?')}.*"
    paths = (path.resolve() for folder in folders for path in folder.glob(pattern))
    return next((path for path in paths if _stored_name(path.stem, path) == name), None)


def source_of(group: str, name: str) -> Source:
    """Translate Hydra's `name` for a choice back into what the user typed.

    The two differ only for a user's own problem file, or class of algorithm or backend.
    """
    try:
        provider = ConfigStore.instance().load(f"{group}/{name}.yaml").provider or ""
    except ConfigLoadError:
        provider = ""
    if provider.startswith(_PROVIDER_PREFIX):
        return Source(*json.loads(provider.removeprefix(_PROVIDER_PREFIX)))
    return Source(name)
