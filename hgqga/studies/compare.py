"""An algorithm against its rivals at an equal budget, and the paper's comparison (section 5.3)."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga import checks, seeds
from hgqga.algorithms import HGQGA, HQGA, Algorithm, fields, get_algorithm
from hgqga.algorithms.registry import algorithm_names
from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends import Backend, get_backend
from hgqga.engine.runner import Runner
from hgqga.ir import Batch
from hgqga.journal.series import JournalSeries
from hgqga.studies import latex, progress, tune
from hgqga.studies import summary as results
from hgqga.studies import summary as verdicts
from hgqga.studies.contest import Contest, Findings, hold_contests, run_rows
from hgqga.studies.trial import Trial, recheck_count, recheck_note
from hgqga.studies.tune import Grid

# Who meets in a comparison, under which names, and how each gets the same budget.


# Rivals that are made of the compared algorithm, with its tuned settings.
DERIVED = ("coin", "hqga_equal")
_PAPERS = ("hqga", "hqga_equal", "random", "adaptive")
_USUAL = ("hgqga", "random", "adaptive")


@dataclass(frozen=True)
class Contender:
    """An algorithm under a label. With none, the label says how the rival is derived."""

    label: str
    algorithm: Algorithm | None = None
    pinned: Collection[str] = ()  # settings that the user gave, and that stay as they are
    typed: str = ""  # its name on the command line
    provisional: bool = False  # it drops out if the subject turns out to make no circuits


class Coins(Backend):
    """The control: a fair coin for each qubit, whatever the circuit."""

    name = "coin"
    supports_rz = True

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return seeds.generator(seed).random((batch.size, shots, batch.width)) < 0.5


def line_up(
    subject: Contender,
    rivals: Sequence[Contender] | None,
    bases: Sequence[Trial],
    tuned: Collection[str],
) -> list[Contender]:
    """The subject, then its rivals, each with a label of its own. `tuned` are the grid's keys."""
    rivals = _usual_rivals(subject, bases) if rivals is None else rivals
    if not rivals:
        raise checks.BadValue("task.rivals must name at least one rival, as in [random,coin]")
    if any(rival.label == "hqga_equal" for rival in rivals):
        if not isinstance(subject.algorithm, HGQGA):
            raise checks.BadValue(
                f"the rival hqga_equal takes HGQGA's settings, which {subject.label} lacks: "
                "name hqga, which then gets an equal budget"
            )
        # Beside it, plain hqga is the paper's: the same settings, and so a smaller budget.
        bare = Contender("hqga", HQGA(), ("name",), "hqga")
        rivals = [Contender("hqga") if rival == bare else rival for rival in rivals]
    has_prior = any(base.settings.prior is not None for base in bases)
    for place, rival in enumerate(rivals):
        if rival in rivals[:place]:
            raise checks.BadValue(f"task.rivals names {rival.typed or rival.label} twice")
        if has_prior and rival.algorithm and not rival.algorithm.observes:
            raise checks.BadValue(
                f"the rival {rival.label} cannot use prior, so it would not meet {subject.label} "
                "on equal terms: drop prior, or that rival"
            )
    return _told_apart([subject, *rivals], tuned)


def _usual_rivals(subject: Contender, bases: Sequence[Trial]) -> list[Contender]:
    if type(subject.algorithm) is HGQGA:
        return [*map(named, _PAPERS)]
    names = [name for name in _USUAL if name != subject.label and _can_enter(name, bases)]
    return [*map(named, names), Contender("coin", provisional=bool(names))]


def _can_enter(name: str, bases: Sequence[Trial]) -> bool:
    """Whether an algorithm can use the problems' prior, and keep their constraints."""
    try:
        for base in bases:
            if base.settings.prior is not None or base.problem.constraints:
                base.changed(algorithm=get_algorithm(name))
    except checks.BadValue:
        return False
    return True


def named(name: str, key: str = "task.rivals") -> Contender:
    """A derived rival, or a registered algorithm with its defaults."""
    name = checks.choice(f"a name in {key}", name, [*algorithm_names(), *DERIVED])
    return (
        Contender(name)
        if name in DERIVED
        else Contender(name, get_algorithm(name), ("name",), name)
    )


def _told_apart(contenders: Sequence[Contender], tuned: Collection[str]) -> list[Contender]:
    """Namesakes add the settings that are not their defaults, or else their file or a number."""
    labels: list[str] = []
    for each in contenders:
        label = each.label
        namesakes = [other for other in contenders if other.label == label]
        if each.algorithm is not None and len(namesakes) > 1:
            if len({type(other.algorithm) for other in namesakes if other.algorithm}) > 1:
                label = each.typed
            words = tune.spelt(each.algorithm)
            own = [k for k in tune.unusual(each.algorithm) if k in each.pinned or k not in tuned]
            label = " ".join([label, *(f"{key}={words[key]}" for key in own)])
        labels.append(label if label not in labels else f"{label} #{len(labels) + 1}")
    return [
        dataclasses.replace(each, label=label, typed=each.typed or each.label)
        for each, label in zip(contenders, labels, strict=True)
    ]


def derived(rival: Contender, base: Trial, ours: Algorithm) -> Trial:
    """The trial of a rival that is made of the compared algorithm."""
    if rival.typed == "coin":
        return base.variant(rival.label, algorithm=ours, backend=Coins(), bank=False)
    assert isinstance(ours, HGQGA)  # line_up saw to it
    hqga = HQGA(**{key: getattr(ours, key) for key in fields.of(HQGA)})
    if rival.typed == "hqga_equal":
        hqga = dataclasses.replace(hqga, iterations=ours.generations - 1)
    return base.variant(rival.label, algorithm=hqga)


def at_equal_budget(rival: Contender, setting: Algorithm, base: Trial, ours: Algorithm) -> Trial:
    """`base` with this setting of the rival, which may spend what the compared algorithm may."""
    settings = base.changed(algorithm=ours).settings
    budget, given = settings.budget, int(settings.x0 is not None)
    planned = budget
    if isinstance(ours, HGQGA) and isinstance(setting, HGQGA):
        planned = ours.budget(settings.domain, None, given)  # maxfev cuts both short alike
    fitted = setting.for_budget(planned, given)
    if any(getattr(fitted, k, None) != getattr(setting, k, None) for k in rival.pinned):
        fitted = setting
    if fitted != setting and fitted.budget(settings.domain, settings.maxfev, given) == budget:
        return base.changed(algorithm=fitted)
    return base.changed(algorithm=fitted, maxfev=budget)


# An algorithm against its rivals at an equal budget, and the paper's comparison (section 5.3).


Field = dict[str, Trial]  # one problem's trials, by label

_DERIVED = {
    "hqga": "hqga follows the paper's protocol: the same settings and one level, and so a "
    "fraction of the evaluations.",
    "hqga_equal": "hqga_equal has the same settings, one level, and as many generations.",
    "coin": "coin is the same algorithm with the same settings, and a fair coin in place of each "
    "measured qubit.",
}


def compare(
    runner: Runner,
    bases: Sequence[Trial],
    subject: Contender,
    rivals: Sequence[Contender] | None,
    grid: Grid,
    tuning_runs: int,
    rechecks: int | None,
) -> Findings:
    """Tune each contender on each problem (unless `tuning_runs` is 0), then let them meet."""
    tuning_runs = checks.whole("task.tuning_runs", tuning_runs, 0)
    grid = grid if tuning_runs else Grid()
    subject = dataclasses.replace(subject, pinned=())
    contenders = line_up(subject, rivals, bases, grid.keys)
    grid.check(each.algorithm for each in contenders if each.algorithm)
    meeting = _Meeting(runner, bases, contenders, grid, tuning_runs, rechecks)
    expected = meeting.expected()
    meeting.announce(expected)
    fields, winners = meeting.tuned()
    # A bank now stocks the winners' pieces, and a new winner's runs have had no plan.
    if bases[0].settings.bank or _restarts(fields) != _restarts(expected):
        meeting.announce(fields)
    if any(not journal.exists() for journal in _restarts(fields)):
        checks.warn(
            "the larger budget gives some contenders other settings, so their runs begin again. "
            "They reuse the stored value of every point that they meet again"
        )
    contests = meeting.contests(fields)
    summary = verdicts.summarise(contests, fields, winners)
    method = meeting.method(contests[0].samples)
    return Findings(
        title="Comparison",
        method=method,
        rows=run_rows(contests, "algorithm"),
        summary=summary,
        tables=results.tables(summary),
        details=results.details(summary),
        contests=contests,
        ecdf=_ecdf(contests),
        latex=latex.table(summary, method),
        headline=verdicts.headline(summary),
    )


def _ecdf(contests: Sequence[Contest]) -> dict[str, tuple[Ints, Floats]]:
    """Over the problems without noise: under noise, a target is reached by luck."""
    problems = [
        (contest.problem, {k: own.course[1] for k, own in contest.answers.items() if own.course})
        for contest in contests
        if not contest.rechecks
    ]
    return progress.ecdf(problems) if problems else {}


def _restarts(fields: Sequence[Field]) -> list[Path]:
    """The journals of the trials that take over from ones with other settings."""
    return [t.journal for field in fields for t in field.values() if t.journal and t.superseded]


class _Meeting:
    """The trials of a comparison. The first contender is its subject, and sets the budget."""

    def __init__(
        self,
        runner: Runner,
        bases: Sequence[Trial],
        contenders: Sequence[Contender],
        grid: Grid,
        tuning_runs: int,
        rechecks: int | None,
    ) -> None:
        self._runner, self._bases, self._tuning_runs = runner, bases, tuning_runs
        self._subject, *self._rivals = contenders
        self._settings = {
            each.label: grid.expand(each.algorithm, each.pinned)
            for each in contenders
            if each.algorithm
        }
        every = [setting for own in self._settings.values() for setting in own.values()]
        self._rechecks = [recheck_count(rechecks, base.problem, every) for base in bases]

    def announce(self, fields: Sequence[Field]) -> None:
        """Check every trial, and plan the work of the user's backend."""
        trials = [trial for field in fields for trial in field.values()]
        for base, field in zip(self._bases, fields, strict=True):
            ours = field[self._subject.label].settings.algorithm
            for each in (self._subject, *self._rivals) if base.folder else ():
                for trial in self._tuning(each, base, ours).values():
                    self._runner.check(trial)
        for trial in trials:
            if isinstance(trial.backend, Coins):
                self._runner.check(trial)
        self._runner.announce([trial for trial in trials if not isinstance(trial.backend, Coins)])

    def expected(self) -> list[Field]:
        """The trials before tuning: the winners that journals show, or else those of most work."""

        def batches(ours: Algorithm) -> int:
            trials = self._field(self._bases[0], {**firsts, self._subject.label: ours}).values()
            return sum(work.batches for trial in trials for work in trial.settings.workloads())

        firsts = {label: next(iter(each.values())) for label, each in self._settings.items()}
        own = list(self._settings[self._subject.label].values())
        is_planned = self._runner.needs_plan(
            self._bases[0]
        )  # counting batches may take a rehearsal
        longest = max(own, key=batches) if len(own) > 1 and is_planned else own[0]
        fields = []
        for base in self._bases:
            ours = self._journalled(self._subject, base, longest) or longest
            rivals = {r.label: self._journalled(r, base, ours) for r in self._rivals}
            chosen = {label: rivals.get(label) or first for label, first in firsts.items()}
            fields.append(self._field(base, {**chosen, self._subject.label: ours}))
        return fields

    def _journalled(self, each: Contender, base: Trial, ours: Algorithm) -> Algorithm | None:
        """The contender's setting with which an earlier attempt has begun its runs, if any."""
        first = base.variant(each.label).journal
        if first is None or not first.exists():
            return None
        journals = JournalSeries(first)
        for setting in self._settings.get(each.label, {}).values():
            if journals.has_algorithm(self._fitted(each, setting, base, ours).settings.algorithm):
                return setting
        return None

    def tuned(self) -> tuple[list[Field], list[dict[str, str]]]:
        """Each problem's trials, and the label of the setting that each contender has there."""
        winners: list[dict[str, str]] = [{} for _ in self._bases]
        ours = [base.settings.algorithm for base in self._bases]
        for each in (self._subject, *self._rivals):
            if not (settings := self._settings.get(each.label)):
                continue
            keys = [next(iter(settings))] * len(self._bases)
            if len(settings) > 1:
                fields = [self._tuning(each, *pair) for pair in zip(self._bases, ours, strict=True)]
                keys = [c.best for c in hold_contests(self._runner, fields, self._rechecks)]
            for won, key in zip(winners, keys, strict=True):
                won[each.label] = key
            if each is self._subject:
                ours = [settings[key] for key in keys]
        fields = [
            self._field(base, {label: self._settings[label][key] for label, key in won.items()})
            for base, won in zip(self._bases, winners, strict=True)
        ]
        return fields, winners

    def contests(self, fields: Sequence[Field]) -> list[Contest]:
        """Run the trials. A `provisional` rival runs only if the subject has made circuits."""

        def held(labels: Collection[str]) -> list[Contest]:
            own = [{label: field[label] for label in labels} for field in fields]
            return hold_contests(self._runner, own, self._rechecks, with_courses=True)

        late = [rival.label for rival in self._rivals if rival.provisional]
        contests = held([label for label in fields[0] if label not in late])
        if not late or not any(c.answers[self._subject.label].batches for c in contests):
            return contests
        return [
            dataclasses.replace(contest, answers=contest.answers | more.answers)
            for contest, more in zip(contests, held(late), strict=True)
        ]

    def _tuning(self, each: Contender, base: Trial, ours: Algorithm) -> Field:
        """The trials that find a contender's best setting, on the simulator as in the paper."""
        settings = self._settings.get(each.label, {})
        prefix = "" if each is self._subject else f"{each.label} "
        changes: dict[str, Any] = {
            "runs": self._tuning_runs,
            "backend": get_backend("numpy"),
            "bank": False,
        }
        field = {}
        for key, setting in settings.items() if len(settings) > 1 else ():
            trial = self._fitted(each, setting, base, ours).variant(prefix + key, **changes)
            field[key] = trial.refitted(follows_budget=each is not self._subject)
        return field

    def _fitted(self, each: Contender, setting: Algorithm, base: Trial, ours: Algorithm) -> Trial:
        if each is self._subject:
            return base.changed(algorithm=setting)
        return at_equal_budget(each, setting, base, ours)

    def _field(self, base: Trial, chosen: Mapping[str, Algorithm]) -> Field:
        ours, field = chosen[self._subject.label], {}
        for each in (self._subject, *self._rivals):
            if each.algorithm is None:
                trial = derived(each, base, ours)
            else:
                trial = self._fitted(each, chosen[each.label], base, ours).variant(each.label)
            field[each.label] = trial.refitted(follows_budget=each is not self._subject)
        return field

    def method(self, met: Collection[str]) -> str:
        """What was done, in words, by the contenders that have `met`."""
        subject = self._subject.label
        tuned = [
            f"{k} has the best of {len(v)} settings"
            for k, v in self._settings.items()
            if len(v) > 1
        ]
        settings = "Each has its given settings."
        if tuned:
            settings = f"Over {self._tuning_runs} runs on other seeds, {' and '.join(tuned)}."
        derived = [
            _DERIVED[r.typed] for r in self._rivals if r.algorithm is None and r.label in met
        ]
        return " ".join(
            [
                f"{self._bases[0].settings.runs} runs of each algorithm on each problem.",
                settings,
                f"A rival may make as many evaluations as {subject}.",
                *derived,
            ]
        ) + recheck_note(self._rechecks)
