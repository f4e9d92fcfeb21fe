"""Writes the public names of release 0.3.0 (f259742), which later releases must keep.

Run it from `tests/stored/v3`, with a checkout of that release on the path:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python ../write_v3_names.py
"""

import importlib
import inspect
from pathlib import Path

import hgqga

STABLE_MODULES = ["hgqga", "hgqga.backends", "hgqga.ir", "hgqga.reports", "hgqga.testing"]


def public_members(cls):
    """The methods, properties and fields of a class, without those that Python gives it."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("hgqga")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    return {name for name in names if not name.startswith("_")}


def public_names():
    """The full name of all that the stable modules export, and of their classes' members."""
    names = set()
    for module in map(importlib.import_module, STABLE_MODULES):
        for name in module.__all__:
            full_name, value = f"{module.__name__}.{name}", getattr(module, name)
            names.add(full_name)
            if inspect.isclass(value):
                names.update(f"{full_name}.{member}" for member in public_members(value))
    return names


if __name__ == "__main__":
    print("Writing with", hgqga.__file__)
    lines = [f"{name}\n" for name in sorted(public_names())]
    Path("names.txt").write_text("".join(lines), encoding="utf-8")
