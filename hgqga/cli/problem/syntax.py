"""From the bytes of a YAML or JSON file, as people save it, to plain data."""

import json
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from hgqga import checks
from hgqga.cli import limits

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
_FENCE = ". Remove the ``` lines, which are Markdown's"
_TAG = "tag:yaml.org,2002:"
_BaseLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_BaseLoader):  # type: ignore[misc]
    """Reads what OmegaConf's loader does, ten times as fast, and words and choices as typed."""

    def construct_document(self, node: yaml.Node) -> Any:
        for index, (key, value) in enumerate(_pairs(node)):
            if key.value == "command" and isinstance(value, yaml.SequenceNode):
                value.value = [_as_typed(word) for word in value.value]
            elif key.value == "cwd" and isinstance(value, yaml.MappingNode):
                node.value[index] = key, _as_typed(value)
            elif key.value == "variables":
                for name, items in (pair for _, each in _pairs(value) for pair in _pairs(each)):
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

    def construct_whole(self, node: yaml.ScalarNode) -> Any:
        if ":" in node.value:  # YAML 1.1 reads 1:30 as 90, and 010 as 8
            return node.value
        digits = node.value.replace("_", "")
        return int(digits) if digits.lstrip("+-").isdigit() else self.construct_yaml_int(node)


_Loader.add_implicit_resolver(
    _TAG + "float", re.compile(r"[-+]?[0-9][0-9_]*(\.[0-9_]*)?[eE][-+]?[0-9]+$"), "-+0123456789"
)
_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?[0-9]+$"), "-+0123456789")
_Loader.add_constructor(_TAG + "int", _Loader.construct_whole)
_Loader.add_constructor(_TAG + "timestamp", _Loader.construct_yaml_str)


def _pairs(node: yaml.Node) -> list[tuple[yaml.Node, yaml.Node]]:
    return node.value if isinstance(node, yaml.MappingNode) else []


def _as_choice(item: yaml.Node) -> yaml.Node:
    """A decimal number, true, false and null are what they say. No, off, 0805 and 1:30 are text."""
    if not isinstance(item, yaml.ScalarNode) or item.style:  # it is in quotes
        return item
    if _DECIMAL.fullmatch(item.value):
        return item if item.tag == _TAG + "int" else yaml.ScalarNode(_TAG + "float", item.value)
    is_constant = item.value.lower() in ("true", "false") or item.tag == _TAG + "null"
    return item if is_constant else _as_typed(item)


def _as_typed(word: yaml.Node) -> yaml.Node:
    """A command's 1.10 is no 1.1, its `no` is no false, and its {radius} is no mapping."""
    if isinstance(word, yaml.ScalarNode):
        return yaml.ScalarNode(_TAG + "str", word.value)
    if isinstance(word, yaml.MappingNode) and len(word.value) == 1:
        key, value = word.value[0]
        if isinstance(key, yaml.ScalarNode) and value.value == "":
            return yaml.ScalarNode(_TAG + "str", f"{{{key.value}}}")
    return word


def read(path: Path) -> Any:
    """What the file holds, if it is within the limits."""
    with path.open("rb") as file:
        data = file.read(limits.MAX_BYTES + 1)
    limits.require(path, len(data), limits.MAX_BYTES, "bytes")
    text = checks.decoded(data).replace("\r\n", "\n").replace("\r", "\n")
    _refuse_odd_characters(text, path)
    content = _from_json(text, path) if path.suffix.lower() == ".json" else from_yaml(text, path)
    limits.check_data(content, path)
    return content


def from_yaml(text: str, subject: object) -> Any:
    """The data that YAML text spells."""
    try:
        limits.check_yaml(yaml.parse(text, _Loader), subject)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise checks.BadValue(_invalid(error, text, subject)) from None
    except checks.InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, OverflowError, RecursionError) as error:
        reason = str(error).partition("\n")[0]
        raise checks.BadValue(f"{subject} cannot be read as YAML: {reason}") from None


def _invalid(error: yaml.MarkedYAMLError, text: str, subject: object) -> str:
    mark = error.problem_mark
    if mark is None:
        return f"{subject} is not valid YAML: {error.problem}"
    line, hint = "".join(text.split("\n")[mark.line : mark.line + 1]), ""
    if "nesting depth" in str(error.problem):  # libyaml looks ahead, and has a limit of its own
        limits.require(subject, math.inf, limits.MAX_DEPTH, "levels of nesting")
    if re.match(r"[ -]*\t", line):
        hint = ". Indent with spaces, not tabs"
    elif line.startswith("```"):
        hint = _FENCE
    elif "escape" in str(error.problem) or "hexdecimal" in str(error.problem):
        hint = ". Put text with a backslash in single quotes"
    elif re.search(r"\{[\w\[\]]+\}", line):
        hint = ". Put text with a {placeholder} in quotes"
    return f"{subject}, line {mark.line + 1} is not valid YAML: {error.problem}{hint}"


def _from_json(text: str, path: Path) -> Any:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise ValueError(f"found duplicate key {key}")
            found[key] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=mapping)
    except json.JSONDecodeError as error:
        where, reason = f"{path}, line {error.lineno}", error.msg
        rest = text[error.pos :].lstrip()
        if rest.startswith("```"):
            reason += _FENCE
        elif rest.startswith(("//", "/*", "#")):
            reason += ". JSON has no comments"
        elif rest.startswith(("]", "}")) and text[: error.pos].rstrip().endswith(","):
            reason += ". JSON allows no comma after the last item"
        elif not text.strip():
            reason = "it is empty"
    except ValueError as error:
        where, reason = str(path), str(error)
    except RecursionError:
        where, reason = str(path), f"it has over {limits.MAX_DEPTH} levels of nesting (the limit)"
    raise checks.BadValue(f"{where} cannot be read as JSON: {reason}")


def _refuse_odd_characters(text: str, path: Path) -> None:
    """YAML would take such a character for part of a name, or blame another line."""
    for number, line in enumerate([] if text.isascii() else text.split("\n"), 1):
        if not line.isascii():
            bare = re.sub(" +", " ", _QUOTED_OR_COMMENT.sub("''", line))
            if odd := _ODD_IN_SYNTAX.search(bare):
                character = next(filter(None, odd.groups()))
                raise checks.BadValue(f"{path}, line {number} {has_odd(character)}")


def has_odd(character: str) -> str:
    """The end of a message about a character that only looks like the right one."""
    name = unicodedata.name(character, "character").lower()
    return f"has a {name} (U+{ord(character):04X}): delete it, or type the plain character"
