"""Limits on problem files and overrides, checked before YAML or Hydra spends time on them."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hgqga import checks
from hgqga.cli import internals

MAX_BYTES = 2_000_000  # of a file, and characters once its aliases are expanded
MAX_VALUES = 100_000  # keys, lists and mappings count too
MAX_DEPTH = 20
MAX_TEXT = 100_000  # characters in one value
MAX_INTERPOLATIONS = 1_000
MAX_OVERRIDE_VALUES = 2_000  # Hydra's grammar takes half a millisecond for each
MAX_OVERRIDE_TEXT = 50_000
MAX_JOBS = 100_000

Key = tuple[str, ...]

_INTERPOLATION = re.compile(r"(?<!\\)\$\{[^${}]*\}")  # one with none inside it


def require(subject: object, count: float, limit: int, what: str, advice: str = "") -> None:
    """Refuse a count that is past its limit."""
    if count > limit:
        raise checks.BadValue(
            f"{subject} must have at most {limit:,} {what} (the limit), got more"
            + (advice and f". {advice}")
        )


def check_overrides(arguments: Sequence[str]) -> None:
    """Refuse a command line that is too long or too deeply nested."""
    for argument in arguments:
        depth = _depth(argument[:MAX_OVERRIDE_TEXT])
        key = argument[:MAX_OVERRIDE_TEXT].partition("=")[0]
        subject = f"the override {checks.shown(key)}"
        require(subject, max(depth, key.count(".")), MAX_DEPTH, "levels of nesting")
    advice = "A problem file takes more"
    values = sum(argument.count(",") + 1 for argument in arguments)
    require("the overrides", values, MAX_OVERRIDE_VALUES, "values", advice)
    require("the overrides", sum(map(len, arguments)), MAX_OVERRIDE_TEXT, "characters", advice)


def check_yaml(events: Iterable[yaml.Event], subject: object) -> None:
    """Refuse YAML that is too large, before any of it is built. An alias counts as its content."""
    anchors: dict[str | None, float] = {}
    opened: list[tuple[str | None, float]] = []
    values = 0.0
    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            require(subject, len(event.value), MAX_TEXT, "characters in one value")
            values += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
            require(subject, len(opened), MAX_DEPTH, "levels of nesting")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchors[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise checks.BadValue(
                    f"{subject} must have at most {MAX_DEPTH} levels of nesting (the limit), but "
                    f"the alias *{event.anchor} lies within itself"
                )
            values += anchors.get(event.anchor, 1)
        _require_values(subject, values)


def check_data(data: Any, subject: object) -> None:
    """Refuse what a file held, if it is too large once shared parts are written out."""
    characters = 0
    for values, (key, value) in enumerate(_parts(data), 1):
        require(subject, len(key), MAX_DEPTH, "levels of nesting")
        _require_values(subject, values)
        text = value if isinstance(value, str) else ""
        require(subject, len(text), MAX_TEXT, "characters in one value")
        if "${" in text:  # OmegaConf's grammar is slow, and recursive
            require(subject, _depth(text), MAX_DEPTH, "levels of nesting")
        characters += len(text) + (len(key[-1]) if key and not key[-1].isdigit() else 0)
        require(subject, characters, MAX_BYTES, "characters, with its aliases written out")


def check_interpolations(settings: Sequence[tuple[str, Any]]) -> None:
    """Refuse (key, value) pairs whose `${...}` multiply, by a trial in which each is counted."""
    followed = 0

    def count(value: Any = None) -> Any:
        nonlocal followed
        # OmegaConf 2.4 works a repeated one out once, so text can multiply in a few of them.
        followed += 1 + (len(value) // 1000 if isinstance(value, str) else 0)
        what = "interpolations, once every ${...} is worked out"
        require("the settings", followed, MAX_INTERPOLATIONS, what)
        return value

    internals.register_resolver("hgqga_counted", count)
    trial = OmegaConf.create()
    for key, value in settings:
        with contextlib.suppress(OmegaConfBaseException):  # Hydra will report it
            OmegaConf.update(trial, key, _counted(value))
    _resolve(trial)
    count()  # OmegaConf took its refusal for an error of its own


def _resolve(node: Any) -> None:
    if OmegaConf.is_config(node):
        for key in node.keys() if OmegaConf.is_dict(node) else range(len(node)):
            with contextlib.suppress(OmegaConfBaseException, RecursionError):
                _resolve(node[key])  # it may name a key that is not here, or itself


def _counted(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _counted(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_counted(item) for item in value]
    is_text = isinstance(value, str)
    return _INTERPOLATION.sub(r"${hgqga_counted:\g<0>}", value) if is_text else value


def _depth(text: str) -> int:
    brackets = re.findall(r"[][(){}]", text)
    return max(itertools.accumulate(1 if each in "[({" else -1 for each in brackets), default=0)


def _parts(value: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    yield key, value
    if isinstance(value, dict | list | tuple):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _parts(item, (*key, str(name)))


def _require_values(subject: object, count: float) -> None:
    advice = "An alias counts as all that it stands for. Let the objective read large data itself"
    require(subject, count, MAX_VALUES, "values", advice)
