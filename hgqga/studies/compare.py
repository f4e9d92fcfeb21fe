"""An algorithm against its rivals at an equal budget, and the paper's comparison (section 5.3)."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.arrays import Floats, Ints
from hgqga.backends import get_backend
from hgqga.running.journal.successors import Succession
from hgqga.running.runner import Runner
from hgqga.studies import latex, progress, results, verdicts
from hgqga.studies import rechecks as rechecking
from hgqga.studies import rivals as rivalry
from hgqga.studies.contests import Contest, hold_contests, run_rows
from hgqga.studies.findings import Findings
from hgqga.studies.grid import Grid
from hgqga.studies.rivals import Coins, Contender
from hgqga.studies.trial import Trial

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
    contenders = rivalry.line_up(subject, rivals, bases, grid.keys)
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
        self._rechecks = [rechecking.count(rechecks, base.problem, every) for base in bases]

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
        is_planned = self._runner.plans(self._bases[0])  # counting batches may take a rehearsal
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
        first = base.varied(each.label).journal
        if first is None or not first.exists():
            return None
        journals = Succession(first)
        for setting in self._settings.get(each.label, {}).values():
            if journals.holds(self._fitted(each, setting, base, ours).settings.algorithm):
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
            trial = self._fitted(each, setting, base, ours).varied(prefix + key, **changes)
            field[key] = trial.refitted(follows_budget=each is not self._subject)
        return field

    def _fitted(self, each: Contender, setting: Algorithm, base: Trial, ours: Algorithm) -> Trial:
        if each is self._subject:
            return base.changed(algorithm=setting)
        return rivalry.at_equal_budget(each, setting, base, ours)

    def _field(self, base: Trial, chosen: Mapping[str, Algorithm]) -> Field:
        ours, field = chosen[self._subject.label], {}
        for each in (self._subject, *self._rivals):
            if each.algorithm is None:
                trial = rivalry.derived(each, base, ours)
            else:
                trial = self._fitted(each, chosen[each.label], base, ours).varied(each.label)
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
        ) + rechecking.in_words(self._rechecks)
