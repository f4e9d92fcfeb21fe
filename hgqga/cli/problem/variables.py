"""A problem's variables and limits, with help for what YAML makes of them."""

import dataclasses
import math
import re
from collections.abc import Mapping
from typing import Any

from hgqga import checks
from hgqga.cli.conf import Config, as_list
from hgqga.problems.space import Space

_NO_END = {"none": None, "inf": math.inf, "+inf": math.inf, "-inf": -math.inf}


def space(node: Config) -> Space:
    """The space of a custom problem, from its `variables` or its `bounds`."""
    variables = node["variables"]
    if (variables is None) == (node["bounds"] is None):
        raise checks.BadValue(
            "a custom problem needs either bounds, as in 'problem.bounds=[[0,1],[-5,5]]', or named "
            f"variables; got {'neither' if variables is None else 'both'}"
        )
    if variables is None:
        found = Space.of(numbers(node["bounds"]), node["integrality"], log=node["log"])
    elif isinstance(variables, Mapping) and (node["integrality"], node["log"]) == (None, None):
        found = Space.of(_ranges(variables, "variable", "bounds"))
    else:
        raise checks.BadValue(
            "problem.variables must map each name to [low, high], to {low: ..., high: ...} with "
            "integer, log or step, or to {choices: [...]}, with no separate integrality or log; "
            f"got {checks.shown(variables)}"
        )
    named = checks.flag("problem.named", node["named"])
    return dataclasses.replace(found, by_name=named or found.has_text)


def limits(given: Any) -> dict[str, Any] | None:
    """`problem.limits` as `Settings` takes them. Like bounds, they may be {low: ..., high: ...}."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise checks.BadType(
            "problem.limits must map each output to [low, high], as in {stress: [null, 250]}; "
            f"got {checks.shown(given)}"
        )
    found = {}
    for name, ends in _ranges(given, "output", "limits").items():
        if isinstance(ends, Mapping):
            checks.keys(f"a key of the limits of {name}", ends, ("low", "high"))
            ends = [ends.get("low"), ends.get("high")]
        found[name] = [_NO_END.get(str(end).lower(), end) for end in ends]
    return found


def numbers(value: Any) -> Any:
    """Bounds with text such as `-pi` or `.5e3` read as numbers. `Space` refuses any other text."""
    if isinstance(value, list):
        return [numbers(item) for item in value]
    if isinstance(value, Mapping):
        return {key: item if key == "choices" else numbers(item) for key, item in value.items()}
    try:
        return checks.angle("a bound", value) if isinstance(value, str) else value
    except checks.BadValue:
        return value


def _ranges(given: Mapping[Any, Any], kind: str, ends: str) -> dict[str, Any]:
    for name, item in given.items():
        if not isinstance(name, str):
            raise checks.BadValue(
                f"each {kind}'s name must be text, but YAML read one as {name}: put it in quotes"
            )
        if _has_decimal_comma(item):
            raise checks.BadValue(
                f"the {ends} of {kind} {name} must be a (low, high) pair, with decimal points and "
                f"not commas; got {checks.shown(item)}"
            )
    return {
        name: numbers(item if isinstance(item, Mapping) else as_list(item))
        for name, item in given.items()
    }


def _has_decimal_comma(given: Any) -> bool:
    """YAML reads [0,5, 1] as three numbers, and {low: 0,5} as having the key 5."""
    items = list(given.values()) if isinstance(given, Mapping) else as_list(given)
    if isinstance(given, Mapping):
        split = any(isinstance(key, int | float) for key in given)
    else:
        split = len(items) in (3, 4) and all(isinstance(item, int | None) for item in items)
    return split or any(isinstance(i, str) and re.fullmatch(r"-?\d+,\d+", i) for i in items)
