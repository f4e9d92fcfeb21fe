"""What a tuning study or a comparison is to run: its problems, contenders and grid of settings.

The command and the Python functions both build their study with `plan_study`. A *setting* is an
algorithm with one value from each axis of the grid. This module also spells settings as labels
and as overrides.
"""

import dataclasses
import itertools
import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from hgqga import checks
from hgqga.algorithms import HGQGA, Algorithm, fields
from hgqga.algorithms.registry import algorithm_names, as_algorithm, get_algorithm
from hgqga.studies.trial import Trial
from hgqga.system import shell_word

_LEVELS_ITERATIONS = "levels_iterations"  # the paper varies both at once, to keep the budget equal
# The 32 settings of section 5.2, as conf/task/grid/paper.yaml has them.
PAPER_GRID: dict[str, list[Any]] = {
    "elitism": ["deterministic", "pure", "reinforcement"],
    "delta": ["pi/8", "pi/16"],
    "mu": [0.15, 0.3],
    "rho": ["pi/8", "pi/16"],
    _LEVELS_ITERATIONS: [[3, 7], [4, 5]],
}
_PAPER_LABEL_KEYS = ("elitism", "delta", "mu", "rho", "levels", "iterations")
_MAX_SETTINGS = 10_000
_DERIVED_RIVALS = ("coin", "hqga_equal")  # made from the compared algorithm, once that is tuned
_UNQUOTED_TEXT = re.compile(r"(?!(?i:true|false|null|inf|nan)$)[^\W\d][\w./-]*")  # in an override


@dataclass(frozen=True)
class Contender:
    """One of the algorithms in a study: the algorithm under study, or a rival to it.

    Attributes:
        label: its name in tables and files.
        algorithm: its settings before tuning, or None for a control such as `coin`, which is made
            from the algorithm under study once that is tuned.
        pinned: the settings that the user gave, which tuning leaves as they are.
        typed_name: its name on the command line.
        needs_circuits: True for a control that is skipped if the algorithm under study makes no
            circuits, since it would then be the same algorithm.
    """

    label: str
    algorithm: Algorithm | None = None
    pinned: Collection[str] = ()
    typed_name: str = ""
    needs_circuits: bool = False


@dataclass(frozen=True)
class Grid:
    """The values that tuning tries for each setting. A key whose values are None is not varied.

    `paper_keys` are the axes that come from the paper and not from the user. They vary only HGQGA
    and its subclasses, since another algorithm's `mu` means something else.
    """

    axes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    paper_keys: Collection[str] = ()

    @property
    def varied_keys(self) -> list[str]:
        """The names of the settings that the grid varies."""
        keys = [key for key, values in self.axes.items() if values is not None]
        return [*keys, "levels", "iterations"] if _LEVELS_ITERATIONS in keys else keys

    def check(self, algorithms: Iterable[Algorithm]) -> None:
        """Raise if a key of the grid is not a setting of any of these algorithms.

        A key that is a setting of HGQGA only gives a warning, since the default grid is HGQGA's.
        """
        usable = [key for algorithm in algorithms for key in fields.of(type(algorithm))]
        valid = dict.fromkeys([*usable, *fields.of(HGQGA), _LEVELS_ITERATIONS])
        checks.keys("a key of task.grid", self.axes, valid)
        for key in self.axes.keys() - {*usable, *self.paper_keys, _LEVELS_ITERATIONS}:
            if self.axes[key] is not None:
                checks.warn(f"task.grid.{key} has no effect: no algorithm here has that setting")

    def expand(self, base: Algorithm, pinned: Collection[str] = ()) -> dict[str, Algorithm]:
        """Return a copy of `base` for each combination of the grid's values, by label.

        A key is not varied if `base` lacks it, if it is `pinned`, or where it has no effect.
        """
        kind = type(base)
        skipped = () if isinstance(base, HGQGA) else self.paper_keys
        settable = [key for key in fields.of(kind) if key not in pinned]
        keys = [
            key
            for key, values in self.axes.items()
            if values is not None and key not in skipped and key in (*settable, _LEVELS_ITERATIONS)
        ]
        axes = [_axis(key, self.axes[key]) for key in keys]
        count = math.prod(map(len, axes))
        checks.whole("the number of settings in task.grid", count, 1, _MAX_SETTINGS)
        varied = [key for key in settable if any(key in axis[0] for axis in axes)]
        varied.sort(key=[*keys, *varied].index)
        settings: dict[str, Algorithm] = {}
        for combination in itertools.product(*axes):
            changes = {k: v for part in combination for k, v in part.items() if k in settable}
            algorithm = dataclasses.replace(base, **fields.from_plain(kind, changes))
            settings.setdefault(_setting_label(algorithm, varied), algorithm)
        return settings


def _axis(key: str, values: Any) -> list[dict[str, Any]]:
    """Return `{key: value}` for each value of a grid's axis. `levels_iterations` sets two keys."""
    values = values if isinstance(values, list) else [values]
    if key != _LEVELS_ITERATIONS:
        return [{key: value} for value in values]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in values):
        raise checks.BadValue(
            f"task.grid.{key} must be pairs, as in [[3,7],[4,5]], got {checks.quote(values)}"
        )
    return [{"levels": levels, "iterations": iterations} for levels, iterations in values]


@dataclass(frozen=True)
class StudyPlan:
    """The inputs of a tuning study or a comparison.

    Attributes:
        bases: for each problem, the trial of which the study makes its variants.
        subject: the algorithm that is tuned or compared.
        rivals: the rivals in a comparison, or None for the default ones.
        grid: the settings to try.
        rechecks: the number of rechecks that the user asked for, if any.
    """

    bases: Sequence[Trial]
    subject: Contender
    rivals: Sequence[Contender] | None
    grid: Grid
    rechecks: int | None


def plan_study(
    bases: Sequence[Trial],
    subject: Algorithm | Contender,
    rivals: Iterable[object] | None,
    grid: object,
    typed_keys: Collection[str],
    rechecks: int | None,
    key_prefix: str = "",
) -> StudyPlan:
    """Check the arguments of a tuning study or a comparison, and bundle them as a `StudyPlan`.

    `rivals` may be names, algorithms or mappings. `typed_keys` are the keys of `grid` that the user
    gave, which apply to every algorithm. Keys from the paper's grid apply only to HGQGA. Error
    messages put `key_prefix` before an argument's name.
    """
    contenders = None
    if rivals is not None:
        contenders = [as_contender(rival, f"{key_prefix}rivals") for rival in rivals]
    if not isinstance(grid, Mapping):
        raise checks.BadType(
            f"{key_prefix}grid must map settings to lists, got {checks.quote(grid)}"
        )
    paper_keys = [
        key for key in PAPER_GRID if key not in typed_keys and grid.get(key) == PAPER_GRID[key]
    ]
    return StudyPlan(bases, as_contender(subject), contenders, Grid(grid, paper_keys), rechecks)


def as_contender(given: object, key: str = "task.rivals") -> Contender:
    """Turn a name, an algorithm, or a mapping of a name and settings into a `Contender`.

    Tuning will not change a mapping's settings, nor those of an algorithm that differ from its
    defaults. `key` names the argument in an error message.
    """
    if isinstance(given, Contender):
        return given
    if isinstance(given, str):
        name = checks.choice(f"a name in {key}", given, [*algorithm_names(), *_DERIVED_RIVALS])
        if name in _DERIVED_RIVALS:
            return Contender(name)
        return Contender(name, get_algorithm(name), ("name",), name)
    if isinstance(given, Mapping) and "name" in given:
        algorithm, pinned = get_algorithm(**given), tuple(given)
    else:
        algorithm = as_algorithm(given)
        pinned = ("name", *non_default_keys(algorithm))
    return Contender(algorithm.name, algorithm, pinned, algorithm.name)


# Settings as text


def settings_as_text(algorithm: Algorithm) -> dict[str, str]:
    """Return an algorithm's settings as command-line text, without those that it ignores."""
    unused = ("name", *algorithm.idle_settings)
    return {k: _as_text(value) for k, value in algorithm.settings().items() if k not in unused}


def non_default_keys(algorithm: Algorithm) -> list[str]:
    """Return the names of the settings that take effect and are not at their defaults."""
    settings, defaults = algorithm.settings(), algorithm.defaults()
    return [
        key
        for key in settings_as_text(algorithm)
        if key not in defaults or settings[key] != defaults[key]
    ]


def as_overrides(algorithm: Algorithm, typed_name: str) -> str:
    """Return the overrides that select this algorithm and its settings, ready for a shell."""
    texts, changed = settings_as_text(algorithm), non_default_keys(algorithm)
    always = _PAPER_LABEL_KEYS if isinstance(algorithm, HGQGA) else ()
    keys = [key for key in texts if key in always or key in changed]
    words = [f"algorithm={typed_name}", *(f"algorithm.{key}={texts[key]}" for key in keys)]
    return " ".join(map(shell_word, words))


def _setting_label(algorithm: Algorithm, varied: Iterable[str]) -> str:
    """Return a short label for an algorithm's settings, with `key=value` for each varied one.

    For HGQGA the label begins as in the paper, with the elitism, δ, μ, ρ, levels and iterations.

    >>> _setting_label(HGQGA(rho="pi/16"), ["rho", "bits"])
    'R_pi/8_0.15_pi/16_3_7_bits=5'
    """
    texts, parts = settings_as_text(algorithm), []
    if isinstance(algorithm, HGQGA):
        texts = {"levels": "1", **texts, "elitism": algorithm.elitism[0].upper()}
        parts = [texts.pop(key) for key in _PAPER_LABEL_KEYS if key in texts]
    parts += [f"{key}={texts[key]}" for key in varied if key in texts]
    return "_".join(parts) or algorithm.name


def _as_text(value: Any) -> str:
    """Write a number, text, list or dict as the value of a Hydra override on the command line."""
    if isinstance(value, list):
        return f"[{','.join(map(_as_text, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return _float_as_text(value)
    if isinstance(value, str) and _UNQUOTED_TEXT.fullmatch(value):
        return value
    return json.dumps(value, ensure_ascii=False)


def _float_as_text(value: float) -> str:
    """Spell a float as pi/n if it is exactly that, or else as a decimal number.

    A multiple such as `3*pi/8` stays decimal, since some shells would expand the asterisk.
    """
    if not 0 < value <= math.pi:
        return repr(value)
    ratio = Fraction(value / math.pi).limit_denominator(1024)
    return f"pi/{ratio.denominator}" if math.pi / ratio.denominator == value else repr(value)
