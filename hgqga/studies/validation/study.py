"""The validation study, which tests backends on an algorithm's circuits and on whole runs.

Each backend gets an `Examination`. A simulator must also make whole runs that are distributed like
those on a reference backend. The verdicts are then put into words and tables.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from hgqga import checks
from hgqga.algorithms import HGQGA, Algorithm
from hgqga.algorithms.hgqga import ELITISMS
from hgqga.arrays import Floats
from hgqga.backends import Backend, get_backend
from hgqga.backends.noise import NOISELESS, Noise
from hgqga.backends.registry import backend_maker, backend_names
from hgqga.engine.runner import Runner
from hgqga.ir import Batch, Circuit
from hgqga.ir.batch import MAX_QUBITS
from hgqga.result import Results
from hgqga.studies.contest import Findings
from hgqga.studies.statistics import nan_as_worst
from hgqga.studies.trial import Answers, Trial
from hgqga.studies.validation.diagnosis import ErrorMap
from hgqga.studies.validation.examination import Examination
from hgqga.tables import Table

_CHECKS = ("outcomes", "independence", "fresh draws", "whole runs")  # columns of the p-values

Verdicts = Mapping[str, Mapping[str, Any]]  # by a backend's label


def noiseless_backends() -> list[Backend]:
    """Return every installed backend that is free and has no noise."""
    backends = []
    for name in backend_names():
        try:
            maker = backend_maker(name)
        except checks.MissingExtra:
            continue
        is_noisy_or_paid = getattr(maker, "noisy", False) or getattr(maker, "paid", False)
        if name != "pool" and not is_noisy_or_paid:  # a pool only passes circuits on
            backends.append(get_backend(name))
    return backends


def validate(
    runner: Runner,
    base: Trial,
    backends: Sequence[Backend],
    shots: int,
    alpha: float,
    max_flip_rate: float,
) -> Findings:
    """Test that backends sample circuits correctly, and that optimising on them works.

    `base` gives the problem, the algorithm and the reference backend. Each circuit gets `shots`
    shots, which are tested against its exact probabilities. `alpha` is the chance of a false alarm
    in all the tests together. A backend of unknown noise fails if more than `max_flip_rate` of its
    deterministic bits are wrong.
    """
    alpha = checks.real("task.alpha", alpha, 0, 1)
    max_flip_rate = checks.real("task.max_flip_rate", max_flip_rate, 0, 1)
    shots = checks.whole("task.shots", shots, 1)
    if not base.problem.space.has_free_variables:
        raise checks.BadValue("validation needs circuits, but every variable is fixed")
    references = {
        name: base.variant(f"reference-{name}", algorithm=algorithm)
        for name, algorithm in _algorithms_to_test(base.settings.algorithm).items()
    }
    # One run of each algorithm supplies the circuits that all backends sample.
    sources = [trial.variant("circuits", runs=1) for trial in references.values()]
    planned_batches, are_real = _batches_for_plan(sources, shots)
    width = max(batch.width for batch in planned_batches)
    exams = [
        Examination(label, backend, base, width, shots, max_flip_rate)
        for label, backend in zip(_labels(backends), backends, strict=True)
    ]
    whole_runs = {
        (exam.label, name): trial.variant(exam.label, backend=exam.backend)
        for exam in exams
        for name, trial in references.items()
        if exam.noise is not None
    }

    # Plan, and refuse before anything is sent.
    workloads = [
        (exam.backend, workload)
        for exam in exams
        for workload in exam.workloads(planned_batches, are_real)
    ]
    journals = [runner.check(trial) for trial in (*references.values(), *sources)]
    budget_has_grown = any(journal and journal.budget_has_grown for journal in journals)
    if budget_has_grown and any(exam.count_sent("samples") for exam in exams):
        raise checks.BadValue(
            "maxfev cannot grow here, since this validation has measured the circuits of its "
            "shorter runs. Start a new job"
        )
    runner.announce(list(whole_runs.values()), workloads)

    # Sample and test.
    by_source = [_collect_circuits(runner, trial) for trial in sources]
    batches = list(itertools.chain(*by_source))
    # The signal is that of the user's own circuits, or of HGQGA's if their algorithm has none.
    signal_source, signal_batches = "HGQGA", len(batches)
    if by_source[-1] and not isinstance(base.settings.algorithm, HGQGA):
        signal_source, signal_batches = base.settings.algorithm.name, len(by_source[-1])
    for exam in exams:
        exam.run(batches, signal_batches)
    rows = _test_whole_runs(runner, references, whole_runs, exams)
    method = (
        f"{max(exam.circuit_count for exam in exams)} circuits from real runs on "
        f"{base.problem.name} ({', '.join(references)}), {shots:,} shots each. "
        f"{_describe_tests(exams, base)} The signal says how much of {signal_source}'s circuits "
        "survives: 1 for exact samples, and 0 for fair coins."
    )
    return _findings(exams, method, rows, alpha, max_flip_rate)


def _algorithms_to_test(given: Algorithm) -> dict[str, Algorithm]:
    """Return one HGQGA for each value of `elitism`, plus the given algorithm if it is another."""
    genetic = given if isinstance(given, HGQGA) else HGQGA()
    algorithms: dict[str, Algorithm] = {
        name: dataclasses.replace(genetic, elitism=name) for name in ELITISMS.values()
    }
    if genetic is not given:
        algorithms[given.name] = given
    return algorithms


def _labels(backends: Sequence[Backend]) -> list[str]:
    """Return each backend's name, with a number added if an earlier one has the same name."""
    names, labels = [str(backend) for backend in backends], []
    for index, name in enumerate(names):
        number = names[: index + 1].count(name)
        labels.append(f"{name} no. {number}" if number > 1 else name)
    return labels


def _batches_for_plan(sources: Sequence[Trial], shots: int) -> tuple[list[Batch], bool]:
    """Return batches from which to price a validation, and whether they are the exact ones.

    The exact ones are known only by running the algorithm, which is done here only for a built-in
    problem. For a user's problem they are an upper bound.
    """
    workloads = [work for trial in sources if (work := trial.settings.workload(runs=1)).batches]
    largest = max(work.batches * work.example.size * work.example.width for work in workloads)
    checks.whole("circuits × qubits × task.shots", largest * shots, 1, MAX_QUBITS)
    if not sources[0].problem.built_in:
        return [work.example.repeated(work.batches) for work in workloads], False
    without_journals = [dataclasses.replace(trial, journal=None) for trial in sources]
    with Runner() as runner:
        by_source = [_collect_circuits(runner, trial) for trial in without_journals]
    return list(itertools.chain(*by_source)), True


def _collect_circuits(runner: Runner, source: Trial) -> list[Batch]:
    """Run a trial, and return the circuits that it made, as one batch for each width."""
    by_width: dict[int, list[Circuit]] = {}
    for batch in runner.circuits(source):
        by_width.setdefault(batch.width, []).extend(batch)
    return [Batch.of(circuits) for circuits in by_width.values() if circuits]


def _test_whole_runs(
    runner: Runner,
    references: Mapping[str, Trial],
    whole_runs: Mapping[tuple[str, str], Trial],
    exams: Sequence[Examination],
) -> list[dict[str, Any]]:
    """Test that optimising on each simulator gives the same results as on the reference backend.

    Both have the same noise, and Mann-Whitney's test compares their runs. The p-values are added to
    `exams`, and a table row is returned for each run. The keys of `references` are algorithms'
    names, and those of `whole_runs` are (backend's label, name).
    """
    simulators = [(exam, exam.noise) for exam in exams if exam.noise is not None]
    trials = {(_reference_label(NOISELESS), name): trial for name, trial in references.items()}
    for _, noise in simulators:
        if noise:
            backend = get_backend("numpy", **noise.rates())
            for name, trial in references.items():
                trials[_reference_label(noise), name] = trial.variant(str(noise), backend=backend)
    trials |= whole_runs
    rows, statistics = [], {}
    for (label, name), trial in trials.items():
        (results,) = runner.run([trial])
        rows += Answers.from_results(results).rows(trial.problem, backend=label, variant=name)
        statistics[label, name] = _run_statistics(results)
    for exam, noise in simulators:
        for name in references:
            reference = statistics[_reference_label(noise), name]
            test = stats.mannwhitneyu(statistics[exam.label, name], reference)
            p_values = np.nan_to_num(np.ravel(test.pvalue), nan=1)  # NaN if all runs are alike
            exam.p_values.setdefault("whole runs", []).extend(p_values.tolist())
    return rows


def _reference_label(noise: Noise) -> str:
    return f"reference ({noise})" if noise else "reference"


def _run_statistics(results: Results) -> Floats:
    """Return each run's least, median and greatest value, and its number of distinct points."""
    rows = []
    for history in (result.history for result in results):
        # Constraints may have rejected every point.
        values = nan_as_worst(history.fun if len(history.fun) else [np.nan])
        distinct = len(np.unique(history.x, axis=0))
        rows.append([*np.quantile(values, [0, 0.5, 1], method="lower"), distinct])
    return np.array(rows)


# The verdicts in words and tables.


def _findings(
    exams: Sequence[Examination],
    method: str,
    rows: list[dict[str, Any]],
    alpha: float,
    max_flip_rate: float,
) -> Findings:
    """Pass or fail each backend at the level `alpha`, and return the study's summary and tables."""
    test_count = sum(exam.test_count for exam in exams)
    verdicts = {exam.label: exam.verdict(alpha, test_count) for exam in exams}
    for exam in exams:
        verdict = verdicts[exam.label]
        sentences = _describe_loss(exam), _describe_verdict(exam, verdict, max_flip_rate)
        verdict["verdict"] = " ".join(filter(None, sentences))
    failed = [label for label, verdict in verdicts.items() if not verdict["agrees"]]
    summary = {"agree": not failed, "alpha": alpha, "tests": test_count, "backends": verdicts}
    if jobs := [job for exam in exams for job in exam.jobs]:
        summary["jobs"] = jobs
    errors = {exam.label: exam.errors for exam in exams if exam.errors}
    tables = [_verdict_table(exams, verdicts)]
    if any(np.nansum(error_map.shares) for error_map in errors.values()):
        tables.append(_gate_error_table(errors))
    failure = f"these backends disagree with the exact results: {', '.join(failed)}"
    faults = [f"{label}: {fault}" for label in failed for fault in verdicts[label]["faults"]]
    return Findings(
        title="Validation of backends",
        method=method,
        rows=rows,
        summary=summary,
        tables=tables,
        details=[_p_value_table(exams, verdicts, test_count, alpha)],
        errors=errors,
        signals={exam.label: exam.signal for exam in exams if exam.signal},
        failure=". ".join([failure, *faults]) if failed else "",
        headline={"passed": len(exams) - len(failed), "failed": len(failed)},
    )


def _describe_tests(exams: Sequence[Examination], base: Trial) -> str:
    """Return sentences for the report that say which statistical tests these backends got."""
    for_known_noise = (
        "A simulator is held to the circuits' exact probabilities by binomial tests, and "
        f"{base.settings.runs} whole runs of each kind to those on {base.backend} with the same "
        "noise, by Mann-Whitney's test."
    )
    for_unknown_noise = (
        "A backend whose noise is unknown is judged by how often it flips their certain bits, and "
        "by probes of each gate on each qubit."
    )
    sentences = [for_unknown_noise if exam.noise is None else for_known_noise for exam in exams]
    return " ".join(dict.fromkeys(sentences))


def _describe_loss(exam: Examination) -> str:
    """Return a warning if under half of the algorithm's circuits survives on a backend, or ""."""
    if exam.signal is None or not exam.signal.is_weak:
        return ""
    return (
        f"Under half of the signal survives: {max(exam.signal.value, 0):.0%}. By that measure, "
        "these circuits give samples that are nearer to fair coins than to the exact ones. Use "
        "fewer two-qubit gates, or a better device."
    )


def _describe_verdict(exam: Examination, verdict: Mapping[str, Any], max_flip_rate: float) -> str:
    """Return a few sentences that say what the tests found on one backend."""
    if not verdict["agrees"]:
        return "Do not rely on it: " + "; ".join(verdict["faults"]) + "."
    if exam.noise is not None:
        under = " under its own noise rates" if exam.noise else ""
        return f"No test tells its samples or its runs from the exact ones{under}."
    flips = (
        f"It flips {verdict['flip_rate']:.1%} of the bits that should be certain, within the limit "
        f"of {100 * max_flip_rate:g}%."
    )
    if exam.errors is None:
        return flips
    gates = f"No gate is broken on any of the {len(exam.errors.qubits)} qubits in use."
    return f"{flips} {gates} {_describe_worst_errors(exam.errors)}"


def _describe_worst_errors(errors: ErrorMap) -> str:
    """Return a sentence that names the gate and the qubit with the highest error rates."""
    by_gate, by_qubit = np.nanmean(errors.shares, axis=1), np.nanmean(errors.shares, axis=0)
    if not by_gate.any():
        return "The probes met no error."
    gate, qubit = int(by_gate.argmax()), int(by_qubit.argmax())
    where = "" if errors.is_physical else " of the register"
    return (
        f'Errors are highest in the probe "{errors.gates[gate]}" ({by_gate[gate]:.1%}) and on '
        f"qubit {errors.qubits[qubit]}{where} ({by_qubit[qubit]:.1%})."
    )


def _verdict_table(exams: Sequence[Examination], verdicts: Verdicts) -> Table:
    """Tabulate each backend's verdict, with its reason."""
    rows = []
    for exam in exams:
        verdict = verdicts[exam.label]
        if_passed = "noisy" if exam.noise is None else "agrees"
        if exam.signal and exam.signal.is_weak:
            if_passed = "TOO NOISY"
        word = if_passed if verdict["agrees"] else "DISAGREES"
        signal = str(exam.signal) if exam.signal else None
        rows.append([exam.label, word, signal, verdict["verdict"]])
    notes = [
        f"{exam.label} is judged by its flip rate alone, as this job was planned. "
        "A new job probes each gate and qubit."
        for exam in exams
        if exam.noise is None and exam.diagnosis is None
    ]
    if not any(exam.signal for exam in exams):
        notes.append("There is no signal to measure, since these circuits are fair coins.")
    return Table("Verdicts", ["backend", "verdict", "signal", "why"], rows, "\n".join(notes))


def _gate_error_table(errors: Mapping[str, ErrorMap]) -> Table:
    """Tabulate each backend's error rate for each gate, averaged over its qubits."""
    shares = {
        label: dict(zip(error_map.gates, np.nanmean(error_map.shares, axis=1), strict=True))
        for label, error_map in errors.items()
    }
    gates = list(dict.fromkeys(gate for by_gate in shares.values() for gate in by_gate))
    rows = [
        [label, *(f"{by_gate[gate]:.1%}" if gate in by_gate else None for gate in gates)]
        for label, by_gate in shares.items()
    ]
    note = "The share of wrong bits in probes whose result is certain, with the readout's own."
    return Table("Errors by gate", ["backend", *gates], rows, note)


def _p_value_table(
    exams: Sequence[Examination], verdicts: Verdicts, test_count: int, alpha: float
) -> Table:
    """Tabulate each backend's corrected p-value in each test, and its share of wrong bits."""
    rows = []
    for exam in exams:
        verdict = verdicts[exam.label]
        p_values = dict(verdict["p_values"])
        if exam.noise is None and p_values:  # the checks of its gates and qubits share a column
            p_values["outcomes"] = min(p for check, p in p_values.items() if check not in _CHECKS)
        cells = [f"{p_values[check]:.2g}" if check in p_values else None for check in _CHECKS]
        flip_rate = None if verdict["flip_rate"] is None else f"{verdict['flip_rate']:.2%}"
        rows.append([exam.label, *cells, flip_rate])
    note = (
        f"Each check's least p-value, times the {test_count:,} tests (Bonferroni). A backend "
        f"disagrees if one is at most {alpha:g}; 1 means that there is no sign of a fault."
    )
    header = ["backend", *_CHECKS, "bit-flip rate"]
    return Table("The tests", header, rows, note if test_count else "")
