"""Algorithms in the configuration: ours, a plugin's, or a class named as `mine.py:Mine`.

A node holds the name, the settings and, for a user's class, its place under `class`. That is a
keyword of Python, so no setting can have it as its name.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm, fields
from hgqga.algorithms.registry import algorithm_class, as_class
from hgqga.cli import user_code
from hgqga.cli.conf import Config

_NOT_SETTINGS = ("name", "class")


def is_class(typed: str) -> bool:
    """Whether the text names a class, or tries to, and not a registered algorithm."""
    return ":" in typed or typed.endswith(".py")


def node_for(typed: str) -> dict[str, Any]:
    """The node of an algorithm that has no file: its settings, with their defaults."""
    if is_class(typed):
        place = {"class": user_code.anchored(typed, [Path.cwd()])}
        head = {"name": _class_of(place).name, **place}
    else:
        head = {"name": typed}
    defaults = {key: _literal(value) for key, value in _class_of(head).defaults().items()}
    return {**head, **defaults}


def _literal(value: Any) -> Any:
    """A default that Hydra will not take for an interpolation."""
    return value.replace("${", r"\${") if isinstance(value, str) else value


def build(node: Config) -> Algorithm:
    """The algorithm that a node describes."""
    kind = _class_of(node)
    settings = {key: value for key, value in node.items() if key not in _NOT_SETTINGS}
    known = fields.of(kind)
    checks.keywords(f"a setting of {kind.name}", settings, known)
    defaults = kind.defaults()
    if missing := [key for key in known if key not in defaults and key not in settings]:
        raise checks.BadValue(
            f"{kind.name} has no default for {missing[0]}, so give it: algorithm.{missing[0]}=..."
        )
    return kind(**fields.from_plain(kind, settings))


def from_value(value: object, key: str) -> tuple[Algorithm, dict[str, Any]]:
    """An algorithm and its node, from a name, a class, or a mapping of either with settings."""
    node = dict(value) if isinstance(value, Mapping) else {"name": value}
    name = node.get("class", node.get("name"))
    if not isinstance(name, str):
        raise checks.BadType(
            f"{key} must hold names, classes such as mine.py:Mine, or mappings such as "
            f"{{name: hgqga, mu: 0.3}}; got {checks.shown(value)}"
        )
    if is_class(name):
        node["class"] = name
    return build(node), node


def typed(node: Config) -> str:
    """What follows `algorithm=` in a command that is typed here."""
    if "class" not in node:
        return str(node["name"])
    source, _, name = node["class"].rpartition(":")
    if Path(source).is_relative_to(Path.cwd()):
        source = str(Path(source).relative_to(Path.cwd()))
    return f"{source}:{name}"


def _class_of(node: Config) -> type[Algorithm]:
    if (spec := node.get("class")) is None:
        kind = algorithm_class(node.get("name"))  # type: ignore[arg-type]  # it checks
    else:
        kind = as_class(user_code.load(str(spec), Path.cwd(), "algorithm"), str(spec))
    user_code.answers_for(
        parent
        for parent in kind.__mro__
        if issubclass(parent, Algorithm) and not fields.packaged(parent)
    )
    return kind
