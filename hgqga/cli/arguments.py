"""Turns what people type into what Hydra's grammar accepts, before Hydra writes anything."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from hgqga import checks
from hgqga.cli import conf, groups

_OVERRIDE = re.compile(r"([+~]{0,2}[\w./@]+)=(.*)", re.DOTALL)
_SECRET = r"(token|api_?key|password|secret)"
_CREDENTIAL = re.compile(
    rf"QISKIT_IBM_TOKEN|^\+*(\w+_)?{_SECRET}=|^\+*(task\.)?backend.*{_SECRET}\W*[=:]", re.IGNORECASE
)
_CONFIG_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_CUSTOM_KEYS = ("problem.function", "problem.variables")


def refuse_credentials(arguments: Sequence[str]) -> None:
    """Hydra saves every override, and quotes it in its errors, so no token may get that far."""
    token = os.environ.get("QISKIT_IBM_TOKEN", "")
    for argument in arguments:
        if _CREDENTIAL.search(argument) or (len(token) >= 12 and token in argument):
            raise checks.BadValue(
                "a token is never a setting, since settings are saved. Put it in the environment "
                "variable QISKIT_IBM_TOKEN, or in IBM's saved account"
            )


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """The overrides, with names in their own case and awkward values quoted, then the flags."""
    flags = [argument for argument in arguments if not _OVERRIDE.fullmatch(argument)]
    pairs = [match.groups() for match in map(_OVERRIDE.fullmatch, arguments) if match]
    keys = {key.lstrip("+") for key, _ in pairs}
    own_configs = any(flag.startswith(_CONFIG_FLAGS) for flag in flags)
    sweep = bool({"-m", "--multirun"} & set(flags))
    implied = []
    if "problem" not in keys and keys & set(_CUSTOM_KEYS):
        implied = ["problem=custom"]
    elif not own_configs and not keys & {"problem", "algorithm", "task", "experiment"}:
        implied = ["experiment=case_study"]
    folders = [Path(), *(Path(flag.rpartition("=")[2]) for flag in flags if own_configs)]
    overrides = []
    for key, value in pairs:
        group = key.lstrip("+")
        if group in conf.GROUPS and not value.startswith(("glob(", "choice(")):
            names = [value] if Path(value).is_file() else value.split(",")
            chosen = [
                groups.option(group, name.strip("'\" "), folders, own_configs) for name in names
            ]
            overrides.append(f"{group}={','.join(chosen)}")
        else:
            overrides.append(parseable(key, value, sweep))
    # argparse wants the overrides together, and ~key is one though it has no value.
    loose = [flag for flag in flags if flag.startswith("~")]
    return [*implied, *overrides, *loose, *(flag for flag in flags if flag not in loose)]


def parseable(key: str, value: str, sweep: bool = False) -> str:
    """The override as typed if Hydra can read it, or else spelt so that it can."""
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
    return f"{key}=" + ",".join(QuotedString(part, Quote.single).with_quotes() for part in parts)
