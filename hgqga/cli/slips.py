"""Slips in typing a command: mended where the meaning is plain, and otherwise named."""

import difflib
import re
from collections.abc import Sequence

from hgqga import checks
from hgqga.cli import conf
from hgqga.cli.problem.syntax import ODD_SPACES, has_odd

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
            raise checks.BadValue(f"the argument {checks.shown(argument)} {has_odd(character)}")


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
