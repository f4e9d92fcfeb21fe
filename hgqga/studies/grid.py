"""The tuning grid, under the paper's labels."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from hgqga import checks
from hgqga.algorithms import HGQGA, Algorithm

MAX_SETTINGS = 10_000
_PAIRED = "levels_iterations"  # the paper varies the two together, to keep the budget equal
_LABELLED = ("elitism", "delta", "mu", "rho", "levels", "iterations")


def expand(grid: Mapping[str, Any], base: Algorithm) -> dict[str, Algorithm]:
    """Every combination of the grid's values in `base`, by label.

    Settings that the algorithm lacks are left out, and so is `rho` without reinforcement.
    """
    checks.keys("a key of task.grid", grid, [_PAIRED, *_settable(HGQGA())])
    axes = [_axis(key, values) for key, values in grid.items() if values is not None]
    checks.whole("the number of settings in task.grid", math.prod(map(len, axes)), 1, MAX_SETTINGS)
    extras = [key for key in grid if key in _settable(base) and key not in _LABELLED]
    settings: dict[str, Algorithm] = {}
    for combination in itertools.product(*axes):
        changes = {k: v for part in combination for k, v in part.items() if k in _settable(base)}
        algorithm = dataclasses.replace(base, **changes)
        settings.setdefault(label(algorithm, extras), algorithm)
    return settings


def label(algorithm: Algorithm, extras: list[str]) -> str:
    """The paper's name for a setting (section 5.2).

    >>> label(HGQGA(rho="pi/16"), [])
    'R_pi/8_0.15_pi/16_3_7'
    """
    if not isinstance(algorithm, HGQGA):
        return algorithm.name
    spelt = {"levels": "1", **_spelt(algorithm), "elitism": algorithm.elitism[0].upper()}
    parts = [spelt[key] for key in _LABELLED if key in spelt]
    return "_".join(parts + [f"{key}={spelt[key]}" for key in extras])


def overrides(algorithm: Algorithm) -> str:
    """The algorithm as overrides, ready to paste."""
    default = _spelt(type(algorithm)())
    shown = {k: v for k, v in _spelt(algorithm).items() if k in _LABELLED or v != default[k]}
    return " ".join(
        [f"algorithm={algorithm.name}", *(f"algorithm.{k}={v}" for k, v in shown.items())]
    )


def _settable(algorithm: Algorithm) -> list[str]:
    return [key for key in algorithm.settings() if key != "name"]


def _axis(key: str, values: Any) -> list[dict[str, Any]]:
    values = values if isinstance(values, list) else [values]
    if key != _PAIRED:
        return [{key: value} for value in values]
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in values):
        raise checks.BadValue(
            f"task.grid.{_PAIRED} must be pairs, as in [[3,7],[4,5]], got {checks.shown(values)}"
        )
    return [{"levels": levels, "iterations": iterations} for levels, iterations in values]


def _spelt(algorithm: Algorithm) -> dict[str, str]:
    """The settings that take effect, as a user would type them."""
    settings = algorithm.settings()
    unused = {"name"} if settings.get("elitism") == "reinforcement" else {"name", "rho"}
    return {
        key: _angle(value) if key in ("delta", "rho") else str(value)
        for key, value in settings.items()
        if key not in unused
    }


def _angle(value: float) -> str:
    # Only pi/n: a factor's * would need quoting in some shells.
    ratio = Fraction(value / math.pi).limit_denominator(1024)
    return f"pi/{ratio.denominator}" if math.pi / ratio.denominator == value else repr(value)
