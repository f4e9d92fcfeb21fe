"""An algorithm against its rivals at an equal budget, and the paper's comparison (section 5.3)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from hgqga import checks
from hgqga.algorithms import Algorithm
from hgqga.backends import get_backend
from hgqga.running.runner import Runner
from hgqga.studies import rivals as rivalry
from hgqga.studies.findings import Findings, hold_contests
from hgqga.studies.grid import Grid
from hgqga.studies.rivals import Coins, Contender
from hgqga.studies.trial import Trial
from hgqga.studies.verdicts import Verdicts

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
) -> Findings:
    """Tune each contender on each problem (unless `tuning_runs` is 0), then let them meet."""
    tuning_runs = checks.whole("task.tuning_runs", tuning_runs, 0)
    grid = grid if tuning_runs else Grid()
    subject = dataclasses.replace(subject, pinned=())
    contenders = rivalry.line_up(subject, rivals, bases[0], grid.keys)
    grid.check(each.algorithm for each in contenders if each.algorithm)
    meeting = _Meeting(runner, bases, contenders, grid, tuning_runs)
    meeting.announce(meeting.longest())
    fields, winners = meeting.tuned()
    if bases[0].settings.bank:  # it now stocks the winners' pieces
        meeting.announce(fields)
    contests, rows = hold_contests(runner, fields, "algorithm", curves=True)
    verdicts = Verdicts(contests, fields, winners)
    return Findings(
        title="Comparison",
        method=meeting.method(),
        rows=rows,
        summary=verdicts.summary(),
        tables=verdicts.tables(),
        details=verdicts.details(),
        contests=contests,
        headline=verdicts.headline(),
    )


class _Meeting:
    """The trials of a comparison. The first contender is its subject, and sets the budget."""

    def __init__(
        self,
        runner: Runner,
        bases: Sequence[Trial],
        contenders: Sequence[Contender],
        grid: Grid,
        tuning_runs: int,
    ) -> None:
        self._runner, self._bases, self._tuning_runs = runner, bases, tuning_runs
        self._subject, *self._rivals = contenders
        self._settings = {
            each.label: grid.expand(each.algorithm, each.pinned)
            for each in contenders
            if each.algorithm
        }

    def announce(self, fields: Sequence[Field]) -> None:
        """Plan the work of the user's backend."""
        trials = [trial for field in fields for trial in field.values()]
        self._runner.announce([trial for trial in trials if not isinstance(trial.backend, Coins)])

    def longest(self) -> list[Field]:
        """The trials with the most batches, which stand for winners that are not known yet."""

        def field(base: Trial, ours: Algorithm) -> Field:
            firsts = {label: next(iter(each.values())) for label, each in self._settings.items()}
            return self._field(base, {**firsts, self._subject.label: ours})

        def batches(ours: Algorithm) -> int:
            trials = field(self._bases[0], ours).values()
            return sum(work.batches for trial in trials for work in trial.settings.workloads())

        own = list(self._settings[self._subject.label].values())
        ours = max(own, key=batches) if len(own) > 1 else own[0]
        return [field(base, ours) for base in self._bases]

    def tuned(self) -> tuple[list[Field], list[dict[str, str]]]:
        """Each problem's trials, and the label of the setting that each contender has there."""
        own = self._settings[self._subject.label]
        options = [{k: base.changed(algorithm=a) for k, a in own.items()} for base in self._bases]
        winners = [{self._subject.label: winner} for winner in self._tune(options, "")]
        ours = [own[won[self._subject.label]] for won in winners]
        for rival in self._rivals:
            if settings := self._settings.get(rival.label):
                options = [
                    {k: rivalry.at_equal_budget(rival, a, *pair) for k, a in settings.items()}
                    for pair in zip(self._bases, ours, strict=True)
                ]
                for won, winner in zip(
                    winners, self._tune(options, f"{rival.label} "), strict=True
                ):
                    won[rival.label] = winner
        fields = [
            self._field(base, {label: self._settings[label][key] for label, key in won.items()})
            for base, won in zip(self._bases, winners, strict=True)
        ]
        return fields, winners

    def _tune(self, options: Sequence[Field], prefix: str) -> list[str]:
        """Each problem's best setting, found on the simulator as in the paper."""
        if len(options[0]) == 1:
            return [next(iter(trials)) for trials in options]
        changes: dict[str, Any] = {
            "runs": self._tuning_runs,
            "backend": get_backend("numpy"),
            "bank": False,
        }
        fields = [
            {key: trial.varied(prefix + key, **changes) for key, trial in trials.items()}
            for trials in options
        ]
        return [contest.winner for contest in hold_contests(self._runner, fields, None)[0]]

    def _field(self, base: Trial, chosen: Mapping[str, Algorithm]) -> Field:
        ours = chosen[self._subject.label]
        field = {self._subject.label: base.varied(self._subject.label, algorithm=ours)}
        for rival in self._rivals:
            if rival.algorithm is None:
                field[rival.label] = rivalry.derived(rival, base, ours)
            else:
                trial = rivalry.at_equal_budget(rival, chosen[rival.label], base, ours)
                field[rival.label] = trial.varied(rival.label)
        return field

    def method(self) -> str:
        """What was done, in words."""
        subject = self._subject.label
        tuned = [
            f"{k} has the best of {len(v)} settings"
            for k, v in self._settings.items()
            if len(v) > 1
        ]
        settings = "Each has its given settings."
        if tuned:
            settings = f"Over {self._tuning_runs} runs on other seeds, {' and '.join(tuned)}."
        derived = [_DERIVED[rival.typed] for rival in self._rivals if rival.algorithm is None]
        return " ".join(
            [
                f"{self._bases[0].settings.runs} runs of each algorithm on each problem.",
                settings,
                f"A rival may make as many evaluations as {subject}.",
                *derived,
            ]
        )
