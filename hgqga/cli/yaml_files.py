"""Reads YAML and JSON files as people save them, and limits the size of files and overrides.

A `subject` argument is what an error message calls the input, such as a file's path.
"""

import contextlib
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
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

_INTERPOLATION = re.compile(r"(?<!\\)\$\{[^${}]*\}")  # one with none inside it
# What web pages and word processors put in place of a space, and what they hide.
ODD_SPACES = "\u00a0\u00ad\u1680\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff"
_ODD_IN_SYNTAX = re.compile(
    rf"(?:^[ -]*|[]:,[{{}}] ?)([{ODD_SPACES}])"  # after the indent or a mark
    rf"|([{ODD_SPACES}])(?=[]:,[{{}}# ]|$)"  # before a mark or the line's end
    r"|^ ?[\w.]+(\uff1a)"  # a full-width colon
    r"|(?:^ ?|\{ ?|(?:function|command): )([\u201c\u201d\u2018\u2019])"  # curly quotes
)
_QUOTED_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|(?<![^ \t])#.*""")
_DECIMAL = re.compile(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FENCE_ADVICE = ". Remove the ``` lines, which are Markdown's"
_TAG = "tag:yaml.org,2002:"
_BaseLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def read(path: Path) -> Any:
    """Return the data in a YAML or JSON file. Raise if the file is invalid or too large."""
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    check_limit(path, len(data), MAX_BYTES, "bytes")
    text = checks.decode_text(data).replace("\r\n", "\n").replace("\r", "\n")
    _refuse_odd_characters(text, path)
    content = _from_json(text, path) if path.suffix.lower() == ".json" else from_yaml(text, path)
    _check_data_size(content, path)
    return content


def from_yaml(text: str, subject: object) -> Any:
    """Return the data in YAML text. Raise if the text is invalid or too large."""
    try:
        _check_yaml_size(yaml.parse(text, _Loader), subject)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise checks.BadValue(_syntax_error_message(error, text, subject)) from None
    except checks.InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, OverflowError, RecursionError) as error:
        reason = str(error).partition("\n")[0]
        raise checks.BadValue(f"{subject} cannot be read as YAML: {reason}") from None


def _syntax_error_message(error: yaml.MarkedYAMLError, text: str, subject: object) -> str:
    mark = error.problem_mark
    if mark is None:
        return f"{subject} is not valid YAML: {error.problem}"
    line, hint = "".join(text.split("\n")[mark.line : mark.line + 1]), ""
    if "nesting depth" in str(error.problem):  # libyaml looks ahead, and has a limit of its own
        check_limit(subject, math.inf, MAX_DEPTH, "levels of nesting")
    if re.match(r"[ -]*\t", line):
        hint = ". Indent with spaces, not tabs"
    elif line.startswith("```"):
        hint = _FENCE_ADVICE
    elif "escape" in str(error.problem) or "hexdecimal" in str(error.problem):
        hint = ". Put text with a backslash in single quotes"
    elif re.search(r"\{[\w\[\]]+\}", line):
        hint = ". Put text with a {placeholder} in quotes"
    return f"{subject}, line {mark.line + 1} is not valid YAML: {error.problem}{hint}"


def _from_json(text: str, path: Path) -> Any:
    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in pairs:
            if key in mapping:
                raise ValueError(f"found duplicate key {key}")
            mapping[key] = value
        return mapping

    try:
        return json.loads(text, object_pairs_hook=without_duplicates)
    except json.JSONDecodeError as error:
        where, reason = f"{path}, line {error.lineno}", error.msg
        rest = text[error.pos :].lstrip()
        if rest.startswith("```"):
            reason += _FENCE_ADVICE
        elif rest.startswith(("//", "/*", "#")):
            reason += ". JSON has no comments"
        elif rest.startswith(("]", "}")) and text[: error.pos].rstrip().endswith(","):
            reason += ". JSON allows no comma after the last item"
        elif not text.strip():
            reason = "it is empty"
    except ValueError as error:
        where, reason = str(path), str(error)
    except RecursionError:
        where, reason = str(path), f"it has over {MAX_DEPTH} levels of nesting (the limit)"
    raise checks.BadValue(f"{where} cannot be read as JSON: {reason}")


def _refuse_odd_characters(text: str, path: Path) -> None:
    """Raise if a typographic space, quote or colon stands where the syntax needs a plain one.

    YAML would take such a character for part of a name, or blame another line.
    """
    if text.isascii():
        return
    for number, line in enumerate(text.split("\n"), 1):
        if not line.isascii():
            bare = re.sub(" +", " ", _QUOTED_OR_COMMENT.sub("''", line))
            if odd := _ODD_IN_SYNTAX.search(bare):
                character = next(filter(None, odd.groups()))
                raise checks.BadValue(f"{path}, line {number} {odd_character_message(character)}")


def odd_character_message(character: str) -> str:
    """Return advice such as "has a no-break space (U+00A0): delete it…" for a pasted character."""
    name = unicodedata.name(character, "character").lower()
    return f"has a {name} (U+{ord(character):04X}): delete it, or type the plain character"


# The YAML loader.


class _Loader(_BaseLoader):  # type: ignore[misc]
    """A YAML loader like OmegaConf's, but ten times as fast.

    It also keeps the words of a problem's `command`, and its variables' `choices`, as typed.
    """

    def construct_document(self, node: yaml.Node) -> Any:
        for index, (key, value) in enumerate(_pairs(node)):
            if key.value == "command" and isinstance(value, yaml.SequenceNode):
                value.value = [_as_text(word) for word in value.value]
            elif key.value == "cwd" and isinstance(value, yaml.MappingNode):
                node.value[index] = key, _as_text(value)
            elif key.value == "variables":
                for _, variable in _pairs(value):
                    for name, items in _pairs(variable):
                        if name.value == "choices" and isinstance(items, yaml.SequenceNode):
                            items.value = [_as_choice(item) for item in items.value]
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.Node, deep: bool = False) -> Any:
        seen = set()
        for key, _ in _pairs(node):
            if key.tag == _TAG + "str":
                if key.value in seen:
                    problem = f"found duplicate key {key.value}"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> Any:
        if ":" in node.value:  # YAML 1.1 reads 1:30 as 90, and 010 as 8
            return node.value
        digits = node.value.replace("_", "")
        return int(digits) if digits.lstrip("+-").isdigit() else self.construct_yaml_int(node)


_Loader.add_implicit_resolver(
    _TAG + "float", re.compile(r"[-+]?[0-9][0-9_]*(\.[0-9_]*)?[eE][-+]?[0-9]+$"), "-+0123456789"
)
_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?[0-9]+$"), "-+0123456789")
_Loader.add_constructor(_TAG + "int", _Loader.construct_integer)
_Loader.add_constructor(_TAG + "timestamp", _Loader.construct_yaml_str)


def _pairs(node: yaml.Node) -> list[tuple[yaml.Node, yaml.Node]]:
    return node.value if isinstance(node, yaml.MappingNode) else []


def _as_choice(item: yaml.Node) -> yaml.Node:
    """Keep a choice in a YAML file as the text that was typed, where YAML would change it.

    So `no` does not become False, nor `0805` a number. Plain numbers, `true`, `false` and `null`
    are still parsed.
    """
    if not isinstance(item, yaml.ScalarNode) or item.style:  # it is in quotes
        return item
    if _DECIMAL.fullmatch(item.value):
        return item if item.tag == _TAG + "int" else yaml.ScalarNode(_TAG + "float", item.value)
    is_constant = item.value.lower() in ("true", "false") or item.tag == _TAG + "null"
    return item if is_constant else _as_text(item)


def _as_text(word: yaml.Node) -> yaml.Node:
    """Tag a YAML node as text, so that `1.10`, `no` and `{radius}` are read as they were typed."""
    if isinstance(word, yaml.ScalarNode):
        return yaml.ScalarNode(_TAG + "str", word.value)
    if isinstance(word, yaml.MappingNode) and len(word.value) == 1:
        key, value = word.value[0]
        if isinstance(key, yaml.ScalarNode) and value.value == "":
            return yaml.ScalarNode(_TAG + "str", f"{{{key.value}}}")
    return word


# Limits, which are checked before YAML or Hydra spends time on the input.


def check_limit(subject: object, count: float, limit: int, unit: str, advice: str = "") -> None:
    """Raise if `count` exceeds `limit`. `unit` says what is counted, such as "bytes"."""
    if count > limit:
        message = f"{subject} must have at most {limit:,} {unit} (the limit), got more"
        raise checks.BadValue(f"{message}. {advice}" if advice else message)


def check_overrides(arguments: Sequence[str]) -> None:
    """Raise if a command line is too long or too deeply nested."""
    for argument in arguments:
        depth = _bracket_depth(argument[:MAX_OVERRIDE_TEXT])
        key = argument[:MAX_OVERRIDE_TEXT].partition("=")[0]
        subject = f"the override {checks.quote(key)}"
        check_limit(subject, max(depth, key.count(".")), MAX_DEPTH, "levels of nesting")
    advice = "A problem file takes more"
    values = sum(argument.count(",") + 1 for argument in arguments)
    check_limit("the overrides", values, MAX_OVERRIDE_VALUES, "values", advice)
    check_limit("the overrides", sum(map(len, arguments)), MAX_OVERRIDE_TEXT, "characters", advice)


def _check_yaml_size(events: Iterable[yaml.Event], subject: object) -> None:
    """Raise if a YAML parser's events describe too much data. An alias counts as its content."""
    anchor_sizes: dict[str | None, float] = {}
    opened: list[tuple[str | None, float]] = []  # each collection's anchor, and `values` before it
    values = 0.0
    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            check_limit(subject, len(event.value), MAX_TEXT, "characters in one value")
            values += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            values += 1
            check_limit(subject, len(opened), MAX_DEPTH, "levels of nesting")
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            anchor_sizes[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise checks.BadValue(
                    f"{subject} must have at most {MAX_DEPTH} levels of nesting (the limit), but "
                    f"the alias *{event.anchor} lies within itself"
                )
            values += anchor_sizes.get(event.anchor, 1)
        _check_value_count(subject, values)


def _check_data_size(data: Any, subject: object) -> None:
    """Raise if a file's data is too large once its shared parts are written out."""
    characters = 0
    for values, (key, value) in enumerate(_walk(data), 1):
        check_limit(subject, len(key), MAX_DEPTH, "levels of nesting")
        _check_value_count(subject, values)
        text = value if isinstance(value, str) else ""
        check_limit(subject, len(text), MAX_TEXT, "characters in one value")
        if "${" in text:  # OmegaConf's grammar is slow, and recursive
            check_limit(subject, _bracket_depth(text), MAX_DEPTH, "levels of nesting")
        characters += len(text) + (len(key[-1]) if key and not key[-1].isdigit() else 0)
        check_limit(subject, characters, MAX_BYTES, "characters, with its aliases written out")


def check_interpolations(settings: Sequence[tuple[str, Any]]) -> None:
    """Raise if resolving the `${...}` in these (key, value) pairs takes too many steps."""
    steps = 0

    def count(value: Any = None) -> Any:
        nonlocal steps
        # OmegaConf 2.4 works a repeated one out once, so text can multiply in a few of them.
        steps += 1 + (len(value) // 1000 if isinstance(value, str) else 0)
        unit = "interpolations, once every ${...} is worked out"
        check_limit("the settings", steps, MAX_INTERPOLATIONS, unit)
        return value

    internals.register_resolver("hgqga_counted", count)
    trial = OmegaConf.create()
    for key, value in settings:
        with contextlib.suppress(OmegaConfBaseException):  # Hydra will report it
            OmegaConf.update(trial, key, _with_counters(value))
    _resolve_all(trial)
    count()  # OmegaConf took its refusal for an error of its own


def _resolve_all(node: Any) -> None:
    if OmegaConf.is_config(node):
        for key in node.keys() if OmegaConf.is_dict(node) else range(len(node)):
            with contextlib.suppress(OmegaConfBaseException, RecursionError):
                _resolve_all(node[key])  # it may name a key that is not here, or itself


def _with_counters(value: Any) -> Any:
    """Wrap each `${...}` in a nested value in a resolver that counts its evaluations."""
    if isinstance(value, dict):
        return {key: _with_counters(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_counters(item) for item in value]
    is_text = isinstance(value, str)
    return _INTERPOLATION.sub(r"${hgqga_counted:\g<0>}", value) if is_text else value


def _bracket_depth(text: str) -> int:
    steps = (1 if bracket in "[({" else -1 for bracket in re.findall(r"[][(){}]", text))
    return max(itertools.accumulate(steps), default=0)


def _walk(value: Any, key: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Yield a value and everything nested in it, each with the path of keys that leads to it."""
    yield key, value
    if isinstance(value, dict | list | tuple):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _walk(item, (*key, str(name)))


def _check_value_count(subject: object, count: float) -> None:
    advice = "An alias counts as all that it stands for. Let the objective read large data itself"
    check_limit(subject, count, MAX_VALUES, "values", advice)
