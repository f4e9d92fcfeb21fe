"""The validation study: the same circuits, and whole runs, on each backend."""

import dataclasses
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
from hgqga.call import MAX_QUBITS
from hgqga.engine.runner import Runner
from hgqga.ir import Batch, Circuit
from hgqga.result import Results
from hgqga.studies.contest import Findings
from hgqga.studies.statistics import nan_as_worst
from hgqga.studies.trial import Answers, Trial
from hgqga.studies.validation.diagnosis import ErrorMap
from hgqga.studies.validation.examination import Examination
from hgqga.tables import Table

# The verdicts of a validation in words and tables.


Verdicts = Mapping[str, Mapping[str, Any]]  # by a backend's label

_CHECKS = ("outcomes", "independence", "fresh draws", "whole runs")


def in_words(exam: Examination, verdict: Mapping[str, Any], max_flip_rate: float) -> str:
    """What the tests say of one backend, in a few sentences."""
    if not verdict["agrees"]:
        return "Do not rely on it: " + "; ".join(verdict["faults"]) + "."
    if exam.noise is not None:
        under = " under its own noise rates" if exam.noise else ""
        return f"No test tells its samples or its runs from the exact ones{under}."
    words = (
        f"It flips {verdict['flip_rate']:.1%} of the bits that should be certain, within the limit "
        f"of {100 * max_flip_rate:g}%."
    )
    if exam.errors is None:
        return words
    sound = f"No gate is broken on any of the {len(exam.errors.qubits)} qubits in use."
    return f"{words} {sound} {_weakest(exam.errors)}"


def _weakest(errors: ErrorMap) -> str:
    by_gate, by_qubit = np.nanmean(errors.shares, axis=1), np.nanmean(errors.shares, axis=0)
    if not by_gate.any():
        return "The probes met no error."
    gate, qubit = int(by_gate.argmax()), int(by_qubit.argmax())
    where = "" if errors.is_physical else " of the register"
    return (
        f'Errors are highest in the probe "{errors.gates[gate]}" ({by_gate[gate]:.1%}) and on '
        f"qubit {errors.qubits[qubit]}{where} ({by_qubit[qubit]:.1%})."
    )


def tables(exams: Sequence[Examination], verdicts: Verdicts) -> list[Table]:
    """The verdicts, and each gate's errors if there are any."""
    rows = [
        [
            exam.label,
            "DISAGREES" if not own["agrees"] else "noisy" if exam.noise is None else "agrees",
            own["verdict"],
        ]
        for exam in exams
        for own in [verdicts[exam.label]]
    ]
    notes = [
        f"{exam.label} is judged by its flip rate alone, as this job was planned. "
        "A new job probes each gate and qubit."
        for exam in exams
        if exam.noise is None and exam.diagnosis is None
    ]
    found = [Table("Verdicts", ["backend", "verdict", "why"], rows, "\n".join(notes))]
    maps = {exam.label: exam.errors for exam in exams if exam.errors}
    if any(np.nansum(errors.shares) for errors in maps.values()):
        shares = {
            label: dict(zip(errors.gates, np.nanmean(errors.shares, axis=1), strict=True))
            for label, errors in maps.items()
        }
        gates = list(dict.fromkeys(gate for own in shares.values() for gate in own))
        header = ["backend", *gates]
        rows = [
            [label, *(f"{own[gate]:.1%}" if gate in own else None for gate in gates)]
            for label, own in shares.items()
        ]
        note = "The share of wrong bits in probes whose result is certain, with the readout's own."
        found.append(Table("Errors by gate", header, rows, note))
    return found


def p_values(exams: Sequence[Examination], verdicts: Verdicts, tests: int, alpha: float) -> Table:
    """The figures behind the verdicts."""
    rows = []
    for exam in exams:
        verdict = verdicts[exam.label]
        found = dict(verdict["p_values"])
        if exam.noise is None and found:  # its gates and qubits share a column
            found["outcomes"] = min(p for check, p in found.items() if check not in _CHECKS)
        rate = None if verdict["flip_rate"] is None else f"{verdict['flip_rate']:.2%}"
        rows.append(
            [exam.label, *(f"{found[c]:.2g}" if c in found else None for c in _CHECKS), rate]
        )
    note = (
        f"Each check's least p-value, times the {tests:,} tests (Bonferroni). A backend disagrees "
        f"if one is at most {alpha:g}; 1 means that there is no sign of a fault."
    )
    return Table("The tests", ["backend", *_CHECKS, "bit-flip rate"], rows, note * bool(tests))


# The validation study: the same circuits, and whole runs, on each backend.


def noiseless_backends() -> list[Backend]:
    """Every installed backend without noise. The pool only passes circuits on, so it is not one."""
    found = []
    for name in backend_names():
        try:
            maker = backend_maker(name)
        except checks.MissingExtra:
            continue
        if name != "pool" and not any(getattr(maker, trait, False) for trait in ("noisy", "paid")):
            found.append(get_backend(name))
    return found


def validate(
    runner: Runner,
    base: Trial,
    backends: Sequence[Backend],
    shots: int,
    alpha: float,
    max_flip_rate: float,
) -> Findings:
    """Hold each backend against exact probabilities, and against runs on `base`'s backend."""
    alpha = checks.real("task.alpha", alpha, 0, 1)
    max_flip_rate = checks.real("task.max_flip_rate", max_flip_rate, 0, 1)
    shots = checks.whole("task.shots", shots, 1)
    if not base.problem.space.has_free_variables:
        raise checks.BadValue("validation needs circuits, but every variable is fixed")
    references = {
        name: base.variant(f"reference-{name}", algorithm=algorithm)
        for name, algorithm in _algorithms(base.settings.algorithm).items()
    }
    sources = [trial.variant("circuits", runs=1) for trial in references.values()]
    foreseen, real = _foreseen(sources, shots)
    width = max(batch.width for batch in foreseen)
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
    planned = [(exam.backend, work) for exam in exams for work in exam.workloads(foreseen, real)]
    journals = [runner.check(trial) for trial in (*references.values(), *sources)]
    if any(j and j.budget_has_grown for j in journals) and any(
        exam.measured("samples") for exam in exams
    ):
        raise checks.BadValue(
            "maxfev cannot grow here, since this validation has measured the circuits of its "
            "shorter runs. Start a new job"
        )
    runner.announce(list(whole_runs.values()), planned)
    batches = _circuits(runner, sources)
    for exam in exams:
        exam.run(batches)
    rows = _test_whole_runs(runner, references, whole_runs, exams)
    tests = sum(exam.tests for exam in exams)
    verdicts = {exam.label: exam.verdict(alpha, tests) for exam in exams}
    for exam in exams:
        verdicts[exam.label]["verdict"] = in_words(exam, verdicts[exam.label], max_flip_rate)
    jobs = [job for exam in exams for job in exam.jobs]
    wrong = [label for label, verdict in verdicts.items() if not verdict["agrees"]]
    faults = [f"{label}: {fault}" for label in wrong for fault in verdicts[label]["faults"]]
    failure = f"these backends disagree with the exact results: {', '.join(wrong)}"
    return Findings(
        title="Validation of backends",
        method=(
            f"{sum(map(len, batches))} circuits from real runs on {base.problem.name} "
            f"({', '.join(references)}), {shots:,} shots each. {_methods(exams, base)}"
        ),
        rows=rows,
        summary={"agree": not wrong, "alpha": alpha, "tests": tests, "backends": verdicts}
        | ({"jobs": jobs} if jobs else {}),
        tables=tables(exams, verdicts),
        details=[p_values(exams, verdicts, tests, alpha)],
        errors={exam.label: exam.errors for exam in exams if exam.errors},
        failure=". ".join([failure, *faults]) if wrong else "",
        headline={"passed": len(exams) - len(wrong), "failed": len(wrong)},
    )


def _labels(backends: Sequence[Backend]) -> list[str]:
    """Each backend's name, and a number where two devices call themselves the same."""
    names = [str(backend) for backend in backends]
    counts = [names[: place + 1].count(name) for place, name in enumerate(names)]
    return [name + f" no. {count}" * (count > 1) for name, count in zip(names, counts, strict=True)]


def _methods(exams: Sequence[Examination], base: Trial) -> str:
    known = (
        "A simulator is held to the circuits' exact probabilities by binomial tests, and "
        f"{base.settings.runs} whole runs of each kind to those on {base.backend} with the same "
        "noise, by Mann-Whitney's test."
    )
    unknown = (
        "A backend whose noise is unknown is judged by how often it flips their certain bits, and "
        "by probes of each gate on each qubit."
    )
    return " ".join(dict.fromkeys(unknown if exam.noise is None else known for exam in exams))


def _algorithms(given: Algorithm) -> dict[str, Algorithm]:
    """All three elitisms, and the given algorithm too if it has none."""
    genetic = given if isinstance(given, HGQGA) else HGQGA()
    found: dict[str, Algorithm] = {
        name: dataclasses.replace(genetic, elitism=name) for name in ELITISMS.values()
    }
    return found if genetic is given else {**found, given.name: given}


def _foreseen(sources: Sequence[Trial], shots: int) -> tuple[list[Batch], bool]:
    """The batches to plan for, and whether they are the real ones.

    A plan never calls a user's function, so for that it takes the batches at their largest.
    """
    works = [work for trial in sources for work in trial.settings.workloads()]
    largest = max(work.batches * work.example.size * work.example.width for work in works)
    checks.whole("circuits × qubits × task.shots", largest * shots, 1, MAX_QUBITS)
    if not sources[0].problem.built_in:
        return [work.example.repeated(work.batches) for work in works], False
    with Runner() as runner:
        return _circuits(runner, [dataclasses.replace(t, journal=None) for t in sources]), True


def _circuits(runner: Runner, sources: Sequence[Trial]) -> list[Batch]:
    """The circuits of each run as one batch, or as one for each width if it has several."""
    batches = []
    for trial in sources:
        by_width: dict[int, list[Circuit]] = {}
        for batch in runner.circuits(trial):
            by_width.setdefault(batch.width, []).extend(batch)
        batches += [Batch.of(circuits) for circuits in by_width.values() if circuits]
    return batches


def _test_whole_runs(
    runner: Runner,
    references: Mapping[str, Trial],
    trials: Mapping[tuple[str, str], Trial],
    exams: Sequence[Examination],
) -> list[dict[str, Any]]:
    """Give each examination the p-values of its whole runs. Returns a row for each run."""
    exact = [(exam, exam.noise) for exam in exams if exam.noise is not None]
    every = {(_reference(NOISELESS), name): trial for name, trial in references.items()}
    for noise in (noise for _, noise in exact if noise):
        backend = get_backend("numpy", **noise.rates())
        for name, trial in references.items():
            every[_reference(noise), name] = trial.variant(str(noise), backend=backend)
    every |= trials
    rows, measures = [], {}
    for (label, name), trial in every.items():
        (results,) = runner.run([trial])
        rows += Answers.from_results(results).rows(trial.problem, backend=label, variant=name)
        measures[label, name] = _measures(results)
    for exam, noise in exact:
        for name in references:
            test = stats.mannwhitneyu(measures[exam.label, name], measures[_reference(noise), name])
            found = np.nan_to_num(np.ravel(test.pvalue), nan=1)  # NaN if all runs are alike
            exam.p_values.setdefault("whole runs", []).extend(found.tolist())
    return rows


def _reference(noise: Noise) -> str:
    return f"reference ({noise})" if noise else "reference"


def _measures(results: Results) -> Floats:
    """For each run: its least, median and greatest value, and how many distinct points it saw."""
    measures = []
    for history in (result.history for result in results):
        # Constraints may have rejected every point.
        values = nan_as_worst(history.fun if len(history.fun) else [np.nan])
        distinct = len(np.unique(history.x, axis=0))
        measures.append([*np.quantile(values, [0, 0.5, 1], method="lower"), distinct])
    return np.array(measures)
