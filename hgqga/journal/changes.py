"""The rule for resuming: which settings may differ from those that the work was begun with.

A journal applies the rule to its stored settings, and a job of the command to its configuration.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from hgqga.journal import fingerprint


class Change(NamedTuple):
    """A setting that differs, named by its dotted key. None stands for a missing value."""

    key: str
    old: Any
    new: Any


def forbidden_changes(
    stored: Mapping[str, Any], given: Mapping[str, Any], changeable_in_backend: Collection[str] = ()
) -> list[Change]:
    """Return the differences between two sets of settings that forbid resuming.

    `changeable_in_backend` names the backend's settings that do not affect its samples, such as a
    spending cap. Any change of `maxfev` passes here; the caller checks that the budget has not
    shrunk, which depends on the algorithm.
    """
    free_keys = {"maxfev", *(f"backend.{key}" for key in changeable_in_backend)}
    if "prior" not in given:  # the stored prior is used
        free_keys.add("prior")
    if "args" in given and fingerprint.may_match(stored.get("args"), given["args"]):
        free_keys.add("args")
    return [
        change
        for change in differences(stored, given)
        if change.key not in free_keys
        # Release 0.2 did not record what PennyLane's config.toml sets.
        and not (change.key.endswith(".configured") and change.old is None)
    ]


def differences(old: Any, new: Any, key: str = "") -> Iterator[Change]:
    """Yield each setting that differs between two nested mappings.

    If two groups have different names, as two algorithms do, only the name is reported.

    >>> list(differences({"seed": 1, "algorithm": {"mu": 0.1}}, {"seed": 1, "algorithm": {}}))
    [Change(key='algorithm.mu', old=0.1, new=None)]
    """
    if key.endswith(".backends") and type(old) is type(new) is list and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))  # a pool's members, one by one
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        names = ["name"] if old.get("name") != new.get("name") else {**old, **new}
        for name in names:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new and repr(old) != repr(new):  # NaN does not equal itself
        yield Change(key, old, new)
