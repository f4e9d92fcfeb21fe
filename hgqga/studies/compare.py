"""An algorithm against its rivals at an equal budget, as in section 5.3 of the paper.

The compared algorithm is the *subject*, and its budget is everyone's. Each contender is first
tuned on each problem, and its best setting then makes the runs that count. A *derived* rival is
not tuned, but is made from the subject's best setting: `coin` replaces its circuits by coin
tosses, and `hqga` and `hqga_equal` drop its levels.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from hgqga import checks, seeds
from hgqga.algorithms import HGQGA, HQGA, Algorithm, fields, get_algorithm
from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends import Backend, get_backend
from hgqga.engine.runner import Runner
from hgqga.ir import Batch
from hgqga.ir.gates import ALL_GATES
from hgqga.journal.series import JournalSeries
from hgqga.studies import latex, progress
from hgqga.studies.contest import Findings, StudyContest, Trials, all_trials, run_contests, run_rows
from hgqga.studies.plan import (
    Contender,
    Grid,
    StudyPlan,
    as_contender,
    non_default_keys,
    settings_as_text,
)
from hgqga.studies.summary import detail_tables, headline, main_tables, summarise
from hgqga.studies.trial import Trial, recheck_count, recheck_note

_RIVALS_OF_HGQGA = ("hqga", "hqga_equal", "random", "adaptive")
_RIVALS_OF_OTHERS = ("hgqga", "random", "adaptive")
_DERIVED_RIVAL_NOTES = {
    "hqga": "hqga follows the paper's protocol: the same settings and one level, and so a "
    "fraction of the evaluations.",
    "hqga_equal": "hqga_equal has the same settings, one level, and as many generations.",
    "coin": "coin is the same algorithm with the same settings, and a fair coin in place of each "
    "measured qubit.",
}


def run_comparison(runner: Runner, plan: StudyPlan, tuning_runs: int) -> Findings:
    """Tune each algorithm on each problem, run the best settings, and test the differences.

    Tuning makes `tuning_runs` runs of each setting. With 0, the contenders keep their settings.
    """
    comparison = _Comparison(runner, plan, checks.whole("task.tuning_runs", tuning_runs, 0))
    expected = comparison.expected_trials()
    comparison.announce(expected)
    trials, best_settings = comparison.tune()
    # A bank can now be stocked for the winners, and an unexpected winner's runs have had no plan.
    if plan.bases[0].settings.bank or _restarted_journals(trials) != _restarted_journals(expected):
        comparison.announce(trials)
    if any(not journal.exists() for journal in _restarted_journals(trials)):
        checks.warn(
            "the larger budget gives some contenders other settings, so their runs begin again. "
            "They reuse the stored value of every point that they meet again"
        )
    contests = comparison.run(trials)
    summary = summarise(contests, trials, best_settings)
    method = comparison.describe_method(contests[0].samples)
    return Findings(
        title="Comparison",
        method=method,
        rows=run_rows(contests, "algorithm"),
        summary=summary,
        tables=main_tables(summary),
        details=detail_tables(summary),
        contests=contests,
        ecdf=_ecdf(contests),
        latex=latex.format_comparison(summary, method),
        headline=headline(summary),
    )


def _restarted_journals(problems: Sequence[Trials]) -> list[Path]:
    """Return the paths of journals that start afresh because the algorithm's settings changed."""
    return [trial.journal for trial in all_trials(problems) if trial.journal and trial.superseded]


def _ecdf(contests: Sequence[StudyContest]) -> dict[str, tuple[Ints, Floats]]:
    """Return each algorithm's share of target values reached, against the number of evaluations.

    The targets are values near each problem's optimum. Problems with noise are left out, since a
    lucky draw could reach a target there.
    """
    problems = [
        (contest.problem, {k: a.improvements for k, a in contest.answers.items() if a.improvements})
        for contest in contests
        if not contest.rechecks
    ]
    return progress.ecdf(problems) if problems else {}


class _Comparison:
    """Carries out a comparison: it tunes each algorithm, and then runs the best settings.

    A trial describes the runs of one algorithm on one problem, and the final trials are those whose
    results are reported. In the methods, `base` is the template trial for a problem. `ours` is the
    algorithm under study, whose budget all its rivals get.
    """

    def __init__(self, runner: Runner, plan: StudyPlan, tuning_runs: int) -> None:
        self._runner, self._bases, self._tuning_runs = runner, plan.bases, tuning_runs
        grid = plan.grid if tuning_runs else Grid()
        self._contenders = _line_up(plan, grid.varied_keys)
        self._subject, *self._rivals = self._contenders
        grid.check(contender.algorithm for contender in self._contenders if contender.algorithm)
        # The settings to try, by contender and then by their own label. Derived rivals have none.
        self._settings = {
            contender.label: grid.expand(contender.algorithm, contender.pinned)
            for contender in self._contenders
            if contender.algorithm
        }
        algorithms = [a for settings in self._settings.values() for a in settings.values()]
        self._rechecks = [recheck_count(plan.rechecks, b.problem, algorithms) for b in plan.bases]

    def expected_trials(self) -> list[Trials]:
        """Guess the outcome of tuning, and return the runs that would follow it.

        The cost of those runs can then be checked before tuning. A resumed study reads the tuned
        settings from its journals. Otherwise the algorithm under study is assumed to get its
        costliest setting, and each rival its first.
        """
        subject = self._subject.label
        firsts = {label: next(iter(tried.values())) for label, tried in self._settings.items()}

        def count_batches(ours: Algorithm) -> int:
            trials = self._final_trials(self._bases[0], {**firsts, subject: ours}).values()
            return sum(work.batches for trial in trials for work in trial.settings.workloads())

        costliest = firsts[subject]
        # Counting batches may take a rehearsal, so it is done only if a plan will ask for them.
        if len(self._settings[subject]) > 1 and self._runner.needs_plan(self._bases[0]):
            costliest = max(self._settings[subject].values(), key=count_batches)
        problems = []
        for base in self._bases:
            ours = self._setting_in_journal(self._subject, base, costliest) or costliest
            chosen = {**firsts, subject: ours}
            for rival in self._rivals:
                if setting := self._setting_in_journal(rival, base, ours):
                    chosen[rival.label] = setting
            problems.append(self._final_trials(base, chosen))
        return problems

    def announce(self, problems: Sequence[Trials]) -> None:
        """Tell the backend of the study's final runs, so that it can refuse their cost.

        Also raise if any of the study's journals cannot be resumed.
        """
        for base, trials in zip(self._bases, problems, strict=True):
            if base.folder:
                ours = trials[self._subject.label].settings.algorithm
                tuning = (self._tuning_trials(c, base, ours) for c in self._contenders)
                for trial in all_trials(tuning):
                    self._runner.check(trial)
        planned = []
        for trial in all_trials(problems):
            if isinstance(trial.backend, Coins):
                self._runner.check(trial)
            else:
                planned.append(trial)
        self._runner.announce(planned)

    def tune(self) -> tuple[list[Trials], list[dict[str, str]]]:
        """Find each algorithm's best setting on each problem, by running all its settings.

        Returns two lists with an item for each problem: the final runs to make, and the label of
        each algorithm's best setting.
        """
        best_labels: list[dict[str, str]] = [{} for _ in self._bases]
        ours = [base.settings.algorithm for base in self._bases]
        for contender in self._contenders:
            if not (settings := self._settings.get(contender.label)):
                continue
            winners = [next(iter(settings))] * len(self._bases)
            if len(settings) > 1:
                problems = [
                    self._tuning_trials(contender, base, setting)
                    for base, setting in zip(self._bases, ours, strict=True)
                ]
                winners = [c.best for c in run_contests(self._runner, problems, self._rechecks)]
            for labels, winner in zip(best_labels, winners, strict=True):
                labels[contender.label] = winner
            if contender is self._subject:
                ours = [settings[winner] for winner in winners]
        trials = [
            self._final_trials(base, {k: self._settings[k][best] for k, best in labels.items()})
            for base, labels in zip(self._bases, best_labels, strict=True)
        ]
        return trials, best_labels

    def run(self, problems: Sequence[Trials]) -> list[StudyContest]:
        """Make every algorithm's final runs, and return their results on each problem.

        A rival that `needs_circuits` is skipped if the algorithm under study made no circuits.
        """

        def run_only(labels: Collection[str]) -> list[StudyContest]:
            selected = [{label: trials[label] for label in labels} for trials in problems]
            return run_contests(self._runner, selected, self._rechecks, with_progress=True)

        deferred = [rival.label for rival in self._rivals if rival.needs_circuits]
        contests = run_only([label for label in problems[0] if label not in deferred])
        if not deferred or not any(c.answers[self._subject.label].batches for c in contests):
            return contests
        return [
            StudyContest.from_answers(first.problem, first.answers | later.answers, first.rechecks)
            for first, later in zip(contests, run_only(deferred), strict=True)
        ]

    def describe_method(self, labels: Collection[str]) -> str:
        """Say in a few sentences how the algorithms with these labels were compared."""
        tuned = [
            f"{label} has the best of {len(settings)} settings"
            for label, settings in self._settings.items()
            if len(settings) > 1
        ]
        tuning = "Each has its given settings."
        if tuned:
            tuning = f"Over {self._tuning_runs} runs on other seeds, {' and '.join(tuned)}."
        sentences = [
            f"{self._bases[0].settings.runs} runs of each algorithm on each problem.",
            tuning,
            f"A rival may make as many evaluations as {self._subject.label}.",
        ]
        for rival in self._rivals:
            if rival.algorithm is None and rival.label in labels:
                sentences.append(_DERIVED_RIVAL_NOTES[rival.typed_name])
        return " ".join(sentences) + recheck_note(self._rechecks)

    def _setting_in_journal(
        self, contender: Contender, base: Trial, ours: Algorithm
    ) -> Algorithm | None:
        """Return the setting that tuning chose for `contender` before a resume, or None.

        It is read from the journal for `base`'s problem. `ours` is the algorithm that sets the
        budget.
        """
        first_journal = base.variant(contender.label).journal
        if first_journal is None or not first_journal.exists():
            return None
        journals = JournalSeries(first_journal)
        for setting in self._settings.get(contender.label, {}).values():
            trial = self._trial_at_budget(contender, setting, base, ours)
            if journals.has_algorithm(trial.settings.algorithm):
                return setting
        return None

    def _tuning_trials(self, contender: Contender, base: Trial, ours: Algorithm) -> Trials:
        """Return the runs that try each of an algorithm's settings on `base`'s problem, by label.

        There are none if it has only one setting. `ours` is the compared algorithm, which sets the
        budget. As in the paper, tuning runs on the simulator.
        """
        settings = self._settings.get(contender.label, {})
        if len(settings) < 2:
            return {}
        is_rival = contender is not self._subject
        prefix = f"{contender.label} " if is_rival else ""
        simulator, trials = get_backend("numpy"), {}
        for label, setting in settings.items():
            trial = self._trial_at_budget(contender, setting, base, ours)
            trial = trial.variant(
                prefix + label, runs=self._tuning_runs, backend=simulator, bank=False
            )
            trials[label] = trial.with_matching_journal(budget_may_shrink=is_rival)
        return trials

    def _final_trials(self, base: Trial, chosen: Mapping[str, Algorithm]) -> Trials:
        """Return each algorithm's `Trial` for the reported runs on `base`'s problem.

        `chosen` holds each algorithm with its tuned settings, by label.
        """
        ours, trials = chosen[self._subject.label], {}
        for contender in self._contenders:
            label = contender.label
            if contender.algorithm is None:
                trial = _derived_trial(contender, base, ours)
            else:
                trial = self._trial_at_budget(contender, chosen[label], base, ours).variant(label)
            is_rival = contender is not self._subject
            trials[label] = trial.with_matching_journal(budget_may_shrink=is_rival)
        return trials

    def _trial_at_budget(
        self, contender: Contender, setting: Algorithm, base: Trial, ours: Algorithm
    ) -> Trial:
        """Return a copy of the trial `base` that runs the algorithm `setting`.

        If `contender` is a rival, the copy gets the same budget as the algorithm `ours`.
        """
        if contender is self._subject:
            return base.with_settings(algorithm=setting)
        return _rival_trial(contender, setting, base, ours)


# The contenders and their labels


def _line_up(plan: StudyPlan, tuned_keys: Collection[str]) -> list[Contender]:
    """Return the algorithm under study and then its rivals, each with a unique label.

    Raise if there is no rival, if one is named twice, or if one cannot run on equal terms. Settings
    in `tuned_keys` are kept out of the labels.
    """
    subject = dataclasses.replace(plan.subject, pinned=())
    rivals = _default_rivals(subject, plan.bases) if plan.rivals is None else plan.rivals
    if not rivals:
        raise checks.BadValue("task.rivals must name at least one rival, as in [random,coin]")
    if any(rival.label == "hqga_equal" for rival in rivals):
        if not isinstance(subject.algorithm, HGQGA):
            raise checks.BadValue(
                f"the rival hqga_equal takes HGQGA's settings, which {subject.label} lacks: "
                "name hqga, which then gets an equal budget"
            )
        # Beside hqga_equal, plain hqga is the paper's: the same settings, and so a smaller budget.
        plain_hqga = Contender("hqga", HQGA(), ("name",), "hqga")
        rivals = [Contender("hqga") if rival == plain_hqga else rival for rival in rivals]
    has_prior = any(base.settings.prior is not None for base in plan.bases)
    for index, rival in enumerate(rivals):
        if rival in rivals[:index]:
            raise checks.BadValue(f"task.rivals names {rival.typed_name or rival.label} twice")
        if has_prior and rival.algorithm and not rival.algorithm.observes:
            raise checks.BadValue(
                f"the rival {rival.label} cannot use prior, so it would not meet {subject.label} "
                "on equal terms: drop prior, or that rival"
            )
    return _with_distinct_labels([subject, *rivals], tuned_keys)


def _default_rivals(subject: Contender, bases: Sequence[Trial]) -> list[Contender]:
    if type(subject.algorithm) is HGQGA:
        return [*map(as_contender, _RIVALS_OF_HGQGA)]
    names = [name for name in _RIVALS_OF_OTHERS if name != subject.label and _can_run(name, bases)]
    return [*map(as_contender, names), Contender("coin", needs_circuits=bool(names))]


def _can_run(name: str, bases: Sequence[Trial]) -> bool:
    """Return True if the named algorithm accepts the constraints and `prior` of every problem.

    `bases` holds each problem with its settings.
    """
    try:
        for base in bases:
            if base.settings.prior is not None or base.problem.constraints:
                base.with_settings(algorithm=get_algorithm(name))
    except checks.BadValue:
        return False
    return True


def _with_distinct_labels(
    contenders: Sequence[Contender], tuned_keys: Collection[str]
) -> list[Contender]:
    """Relabel algorithms that share a label, by their class, changed settings or position.

    The settings in `tuned_keys` do not count unless the user has fixed them.
    """
    labels: list[str] = []
    for contender in contenders:
        label, algorithm = contender.label, contender.algorithm
        namesakes = [other for other in contenders if other.label == label]
        if algorithm is not None and len(namesakes) > 1:
            if len({type(other.algorithm) for other in namesakes if other.algorithm}) > 1:
                label = contender.typed_name
            texts = settings_as_text(algorithm)
            for key in non_default_keys(algorithm):
                if key in contender.pinned or key not in tuned_keys:
                    label += f" {key}={texts[key]}"
        labels.append(label if label not in labels else f"{label} #{len(labels) + 1}")
    return [
        dataclasses.replace(c, label=label, typed_name=c.typed_name or c.label)
        for c, label in zip(contenders, labels, strict=True)
    ]


# The rivals' trials


class Coins(Backend):
    """A backend that tosses a fair coin for each qubit, whatever the circuit, as a control."""

    name = "coin"
    ir_gates = ALL_GATES

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return seeds.generator(seed).random((batch.size, shots, batch.width)) < 0.5


def _derived_trial(rival: Contender, base: Trial, ours: Algorithm) -> Trial:
    """Describe the runs of a control, which is the algorithm `ours` with one part taken away.

    `coin` has random bits in place of its circuits' outcomes. `hqga` does not zoom in, and so stops
    early. `hqga_equal` does not zoom in, but runs for as many generations as `ours`.
    """
    if rival.typed_name == "coin":
        return base.variant(rival.label, algorithm=ours, backend=Coins(), bank=False)
    assert isinstance(ours, HGQGA)  # _line_up has checked it
    hqga = HQGA(**{key: getattr(ours, key) for key in fields.of(HQGA)})
    if rival.typed_name == "hqga_equal":
        hqga = dataclasses.replace(hqga, iterations=ours.generations - 1)
    return base.variant(rival.label, algorithm=hqga)


def _rival_trial(rival: Contender, setting: Algorithm, base: Trial, ours: Algorithm) -> Trial:
    """Return a copy of the trial `base` that runs the algorithm `setting` on the budget of `ours`.

    The algorithm's length is adjusted to that budget, unless the user has set it. If the length
    still differs from the budget, `maxfev` is set to the budget.
    """
    subject = base.with_settings(algorithm=ours).settings
    budget, start_points = subject.budget, int(subject.x0 is not None)
    planned = budget
    if isinstance(ours, HGQGA) and isinstance(setting, HGQGA):
        planned = ours.budget(subject.domain, None, start_points)  # maxfev cuts both short alike
    fitted = setting.for_budget(planned, start_points)
    if any(getattr(fitted, key, None) != getattr(setting, key, None) for key in rival.pinned):
        fitted = setting
    if fitted != setting and fitted.budget(subject.domain, subject.maxfev, start_points) == budget:
        return base.with_settings(algorithm=fitted)
    return base.with_settings(algorithm=fitted, maxfev=budget)
