"""Turns what people type into what Hydra's grammar accepts, before Hydra writes anything."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Quote, QuotedString, RangeSweep
from hydra.errors import HydraException

from hgqga import checks
from hgqga.backends import credentials
from hgqga.cli import backends, conf, groups, limits, slips
from hgqga.cli.problem import syntax
from hgqga.cli.problem.file import listed_file, read_problem_file
from hgqga.cli.problem.program import OWN_FOLDER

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
    limits.check_overrides(typed)
    arguments = slips.rejoined(typed)
    limits.check_overrides(arguments)
    refuse_credentials(arguments)
    slips.refuse_slips(arguments)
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
            raise checks.BadValue(backends.NO_CREDENTIALS)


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
            chosen = [groups.option(group, name, folders, own_configs) for name in names]
            overrides.append(f"{group}={','.join(chosen)}")
            if group == "problem":
                files += filter(None, (listed_file(name, folders) for name in names))
        else:
            plain.append(parseable(groups.hydra_key(key, given), value, sweep))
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
        limits.require("a sweep", jobs, limits.MAX_JOBS, "jobs", "runs=N repeats within one job")
    for problem in [read_problem_file(path) for path in files if interpolates] or [{}]:
        limits.check_interpolations([("problem", problem), *settings])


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
            f"any unusual text; got {checks.shown(value)}"
        )
    parts = value.split(",") if sweep else [value]
    return f"{key}=" + ",".join(map(_quoted, parts))


def _command(value: str) -> str:
    """A command's commas and braces are its own. To sweep over commands, quote each."""
    if re.fullmatch(r"""('[^']*'|"[^"]*")(,\s*('[^']*'|"[^"]*"))*""", value):
        return value
    if not value.startswith("["):
        return _quoted(value)
    words = syntax.from_yaml(f"command: {value}", "problem.command")["command"]
    if not all(isinstance(word, str) for word in words):
        raise checks.BadValue(f"problem.command must be a list of words, got {checks.shown(value)}")
    return f"[{','.join(map(_quoted, words))}]"


def quoted_path(path: Path) -> str:
    """A path as the value of an override."""
    return _quoted(str(path).replace("${", r"\${"))


def unquoted(text: str) -> str:
    """An override's value without the quotes round it."""
    return text[1:-1] if re.fullmatch(r"""'[^']*'|"[^"]*\"""", text) else text


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
