"""The tuning study (section 5.2): every setting of a grid on every problem."""

import collections
import dataclasses
import itertools
import json
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from hgqga import checks, parallel
from hgqga.algorithms import HGQGA, Algorithm, fields
from hgqga.engine.runner import Runner
from hgqga.studies import statistics
from hgqga.studies.contest import Contest, Findings, hold_contests, run_rows
from hgqga.studies.trial import Trial, recheck_count, recheck_note
from hgqga.system import shell_word
from hgqga.tables import Table

# The tuning grid: any algorithm's settings, and the paper's under the paper's labels.


MAX_SETTINGS = 10_000
_PAIRED = "levels_iterations"  # the paper varies the two together, to keep the budget equal
# The 32 settings of section 5.2, as conf/task/grid/paper.yaml has them.
PAPER: dict[str, list[Any]] = {
    "elitism": ["deterministic", "pure", "reinforcement"],
    "delta": ["pi/8", "pi/16"],
    "mu": [0.15, 0.3],
    "rho": ["pi/8", "pi/16"],
    _PAIRED: [[3, 7], [4, 5]],
}
_LABELLED = ("elitism", "delta", "mu", "rho", "levels", "iterations")


@dataclasses.dataclass(frozen=True)
class Grid:
    """The values of each key. The `published` keys have the paper's, and nobody typed them.

    Those are for HGQGA and its subclasses alone: another algorithm's `mu` is another thing.
    """

    axes: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    published: Collection[str] = ()

    @property
    def keys(self) -> list[str]:
        """The settings that it varies."""
        given = [key for key, values in self.axes.items() if values is not None]
        return given + ["levels", "iterations"] * (_PAIRED in given)

    def check(self, algorithms: Iterable[Algorithm]) -> None:
        """Refuse a key that none of the algorithms has, or only warn if it is one of HGQGA's."""
        own = [key for each in algorithms for key in fields.of(type(each))]
        valid = dict.fromkeys([*own, *fields.of(HGQGA), _PAIRED])
        checks.keys("a key of task.grid", self.axes, valid)
        for key in self.axes.keys() - {*own, *self.published, _PAIRED}:
            if self.axes[key] is not None:
                checks.warn(f"task.grid.{key} has no effect: no algorithm here has that setting")

    def expand(self, base: Algorithm, pinned: Collection[str] = ()) -> dict[str, Algorithm]:
        """Every combination of the values in `base`, by label.

        Settings that it lacks, that are `pinned`, or that have no effect are left out.
        """
        kind, skipped = type(base), () if isinstance(base, HGQGA) else self.published
        settable = [key for key in fields.of(kind) if key not in pinned]
        keys = [
            key
            for key, values in self.axes.items()
            if values is not None and key not in skipped and key in (*settable, _PAIRED)
        ]
        axes = [_axis(key, self.axes[key]) for key in keys]
        count = math.prod(map(len, axes))
        checks.whole("the number of settings in task.grid", count, 1, MAX_SETTINGS)
        varied = [key for key in settable if any(key in axis[0] for axis in axes)]
        varied.sort(key=[*keys, *varied].index)
        settings: dict[str, Algorithm] = {}
        for combination in itertools.product(*axes):
            changes = {k: v for part in combination for k, v in part.items() if k in settable}
            algorithm = dataclasses.replace(base, **fields.from_plain(kind, changes))
            settings.setdefault(label(algorithm, varied), algorithm)
        return settings


def label(algorithm: Algorithm, varied: Iterable[str]) -> str:
    """A setting's name: for HGQGA the paper's (section 5.2), then whatever else is varied.

    >>> label(HGQGA(rho="pi/16"), ["rho", "bits"])
    'R_pi/8_0.15_pi/16_3_7_bits=5'
    """
    words, parts = spelt(algorithm), []
    if isinstance(algorithm, HGQGA):
        words = {"levels": "1", **words, "elitism": algorithm.elitism[0].upper()}
        parts = [words.pop(key) for key in _LABELLED if key in words]
    return "_".join(parts + [f"{k}={words[k]}" for k in varied if k in words]) or algorithm.name


def overrides(algorithm: Algorithm, typed: str) -> str:
    """The algorithm as overrides, ready to paste. `typed` is its name on the command line."""
    shown, changed = spelt(algorithm), unusual(algorithm)
    always = _LABELLED if isinstance(algorithm, HGQGA) else ()
    keys = [key for key in shown if key in always or key in changed]
    words = [f"algorithm={typed}", *(f"algorithm.{key}={shown[key]}" for key in keys)]
    return " ".join(map(shell_word, words))


def unusual(algorithm: Algorithm) -> list[str]:
    """The settings that take effect and are not at their defaults."""
    settings, defaults = algorithm.settings(), algorithm.defaults()
    return [
        key for key in spelt(algorithm) if key not in defaults or settings[key] != defaults[key]
    ]


def spelt(algorithm: Algorithm) -> dict[str, str]:
    """The settings that take effect, as a user would type them."""
    unused = ("name", *algorithm.idle_settings)
    return {key: _word(value) for key, value in algorithm.settings().items() if key not in unused}


def _axis(key: str, values: Any) -> list[dict[str, Any]]:
    values = values if isinstance(values, list) else [values]
    if key != _PAIRED:
        return [{key: value} for value in values]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in values):
        raise checks.BadValue(
            f"task.grid.{_PAIRED} must be pairs, as in [[3,7],[4,5]], got {checks.quote(values)}"
        )
    return [{"levels": levels, "iterations": iterations} for levels, iterations in values]


def _word(value: Any) -> str:
    """A plain value in the grammar of overrides."""
    if isinstance(value, list):
        return f"[{','.join(map(_word, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_word(item)}" for key, item in value.items()) + "}"
    if isinstance(value, float):
        return _angle(value)
    if isinstance(value, str) and re.fullmatch(
        r"(?!(?i:true|false|null|inf|nan)$)[^\W\d][\w./-]*", value
    ):
        return value
    return json.dumps(value, ensure_ascii=False)


def _angle(value: float) -> str:
    # Only pi/n: a factor's * would need quoting in some shells.
    if not 0 < value <= math.pi:
        return repr(value)
    ratio = Fraction(value / math.pi).limit_denominator(1024)
    return f"pi/{ratio.denominator}" if math.pi / ratio.denominator == value else repr(value)


# The tuning study (section 5.2): every setting of a grid on every problem.


_KEY = (
    "A label gives the elitism (D, P or R), δ, μ, ρ (with R only), the levels and the iterations. "
)
_LEAD = (
    "A lead is significant if the setting's runs beat those of every other (Mann-Whitney's test at "
    f"{statistics.ALPHA}, with Holm's correction over the problems)."
)


def tune(
    runner: Runner, bases: Sequence[Trial], grid: Grid, typed: str, rechecks: int | None
) -> Findings:
    """Find each problem's setting with the best mean. `typed` names the algorithm in overrides."""
    if len(bases) > 1:  # a helper starts while SciPy loads, and would later only wait for it
        parallel.preload(__name__)
        statistics.scipy_stats()
    algorithm = bases[0].settings.algorithm
    grid.check([algorithm])
    settings = grid.expand(algorithm)
    fields = [{k: base.variant(k, algorithm=own) for k, own in settings.items()} for base in bases]
    times = [recheck_count(rechecks, base.problem, settings.values()) for base in bases]
    runner.announce([trial for field in fields for trial in field.values()])
    contests = hold_contests(runner, fields, times)
    summary: dict[str, dict[str, Any]] = {
        contest.problem.name: {
            "winner": contest.best,
            "overrides": overrides(settings[contest.best], typed),
            "settings": {label: contest.describe(label) for label in settings},
        }
        for contest in contests
    }
    leads = statistics.leads([c.samples for c in contests]) if len(settings) > 1 else []
    for problem, lead in zip(summary.values(), leads, strict=False):
        problem |= {"p_value": lead.p, "significant": not lead.level}
    runs, rows = bases[0].settings.runs, run_rows(contests, "setting")
    return Findings(
        title="Tuning study",
        method=(
            f"{algorithm.name}: {len(settings)} settings × {runs} runs × {len(bases)} problems = "
            f"{len(rows):,} runs. The best mean wins. {_KEY * isinstance(algorithm, HGQGA)}The "
            "best of many means is partly luck, so expect a winner to do a little worse on fresh "
            f"seeds.{recheck_note(times)}"
        ),
        rows=rows,
        summary={"problems": summary},
        tables=[_winners(contests, summary, leads)],
        details=[_means(contests)],
        contests=contests,
        headline=_headline(contests),
    )


def _headline(contests: Sequence[Contest]) -> dict[str, Any]:
    """The setting that wins most often, with its results if there is one problem."""
    ((winner, wins),) = collections.Counter(c.best for c in contests).most_common(1)
    if len(contests) > 1:
        return {"winner": winner, "wins": wins}
    own = contests[0].samples[winner]
    return {"winner": winner, "mean": own.mean, "median": own.median}


def _winners(
    contests: Sequence[Contest], summary: Mapping[str, Any], leads: Sequence[statistics.Lead[str]]
) -> Table:
    words = [lead.in_short() for lead in leads] or ["-"] * len(contests)
    rows = [
        [name, c.best, own.with_failures(own.mean), lead, summary[name]["overrides"]]
        for c, lead in zip(contests, words, strict=True)
        for name, own in [(c.problem.name, c.samples[c.best])]
    ]
    note = _LEAD if leads else "Nothing was varied: add task.grid.SETTING=[a,b]."
    unequal = (statistics.unequal_budgets(c.evaluations, c.best) for c in contests)
    note = f"{note} {next(filter(None, unequal), '')}".strip()
    return Table("Winners", ["problem", "setting", "mean", "lead", "overrides"], rows, note)


def _means(contests: Sequence[Contest]) -> Table:
    rows = [
        [
            label,
            *(c.samples[label].with_failures(f"{c.samples[label].mean:.5g}") for c in contests),
        ]
        for label in contests[0].samples
    ]
    return Table("Mean of every setting", ["setting", *(c.problem.name for c in contests)], rows)
