"""Cross-simulator validation: the same circuits, and whole runs, on each backend."""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from scipy import stats

from hgqga import checks
from hgqga.algorithms import HGQGA, Algorithm
from hgqga.algorithms.hgqga import ELITISMS
from hgqga.arrays import Bits, Floats
from hgqga.backends import Backend, get_backend
from hgqga.backends.registry import MissingExtra, backend_class, backend_names
from hgqga.ir import Batch, Workload
from hgqga.running.journal import Journal, finished_batches
from hgqga.running.result import Results
from hgqga.running.runner import Runner
from hgqga.running.sampling import Sampler
from hgqga.running.settings import MAX_QUBITS
from hgqga.studies.findings import Findings, run_rows
from hgqga.studies.probes import Probes
from hgqga.studies.statistics import rankable
from hgqga.studies.trial import Trial
from hgqga.tables import Table

_CHECKS = ("outcomes", "independence", "fresh draws", "whole runs")


def noiseless_backends() -> list[Backend]:
    """Every installed backend without noise. The pool only passes circuits on, so it is not one."""
    found = []
    for name in backend_names():
        try:
            kind = backend_class(name)
        except MissingExtra:
            continue
        if name != "pool" and not kind.noisy and not kind.paid:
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
    if not base.settings.searches:
        raise checks.BadValue("validation needs circuits, but every variable is fixed")
    labels = _labels(backends)
    references = {
        name: base.varied(f"reference-{name}", algorithm=algorithm)
        for name, algorithm in _algorithms(base.settings.algorithm).items()
    }
    whole_runs = {
        (label, name): trial.varied(label, backend=backend)
        for label, backend in labels.items()
        for name, trial in references.items()
        if not backend.noisy
    }
    sources = [trial.varied("circuits", runs=1) for trial in references.values()]
    runner.announce(list(whole_runs.values()), _planned_probes(sources, labels, shots))
    batches = [
        Batch.of([c for batch in runner.circuits(trial) for c in batch]) for trial in sources
    ]
    p_values, flip_rates = {}, {}
    for label, backend in labels.items():
        probes = Probes(batches, shots, backend.noisy)
        samples = _samples(base, label, backend, probes)
        p_values[label], flip_rates[label] = probes.p_values(samples), probes.flip_rate(samples)
    rows = _test_whole_runs(runner, references, whole_runs, p_values)
    tests = sum(len(values) for found in p_values.values() for values in found.values())
    verdicts = {
        label: _verdict(p_values[label], tests, alpha, flip_rates[label], max_flip_rate)
        for label in labels
    }
    wrong = [label for label, verdict in verdicts.items() if not verdict["agrees"]]
    circuits = sum(batch.size for batch in batches)
    return Findings(
        title="Validation of backends",
        method=(
            f"{circuits} circuits from real runs on {base.problem.name} ({', '.join(references)}), "
            f"{shots:,} shots each, under binomial tests against exact probabilities; and "
            f"{base.settings.runs} whole runs of each kind against {base.backend}, under "
            "Mann-Whitney's test. A noisy backend is judged by its flip rate alone."
        ),
        rows=rows,
        summary={"agree": not wrong, "alpha": alpha, "tests": tests, "backends": verdicts},
        tables=[_table(verdicts, tests, alpha)],
        failure=f"these backends disagree with the exact results: {', '.join(wrong)}" * bool(wrong),
    )


def _labels(backends: Sequence[Backend]) -> dict[str, Backend]:
    labels = {str(backend): backend for backend in backends}
    if not backends or len(labels) < len(backends):
        got = [str(backend) for backend in backends]
        raise checks.BadValue(f"task.backends must name different backends, got {got}")
    return labels


def _algorithms(given: Algorithm) -> dict[str, Algorithm]:
    """All three elitisms, and the given algorithm too if it has none."""
    genetic = given if isinstance(given, HGQGA) else HGQGA()
    found: dict[str, Algorithm] = {
        name: dataclasses.replace(genetic, elitism=name) for name in ELITISMS.values()
    }
    return found if genetic is given else {**found, given.name: given}


def _planned_probes(
    sources: Sequence[Trial], backends: Mapping[str, Backend], shots: int
) -> list[tuple[Backend, Workload]]:
    """The probes still to be sent, at their largest: the real circuits are not made yet."""
    works = [work for trial in sources for work in trial.settings.workloads()]
    largest = max(work.batches * work.example.size * work.example.width for work in works)
    checks.whole("circuits × qubits × task.shots", largest * shots, 1, MAX_QUBITS)
    batches = [work.example.repeated(work.batches) for work in works]
    planned = []
    for label, backend in backends.items():
        requests = Probes(batches, shots, backend.noisy).requests()
        left = requests[finished_batches(sources[0].journal_for(f"samples-{label}")) :]
        planned += [(backend, Workload(*request, batches=1)) for request in left]
    return planned


def _samples(base: Trial, label: str, backend: Backend, probes: Probes) -> list[Bits]:
    key = f"samples-{label}"
    seed = base.seed_for(key)
    with ExitStack() as stack:
        journal = None
        if path := base.journal_for(key):
            settings = {"seed": seed, "backend": backend.settings()}
            journal = stack.enter_context(closing(Journal(path, settings)))
        sampler = Sampler(backend, seed, journal)
        return [sampler.samples(batch, shots) for batch, shots in probes.requests()]


def _test_whole_runs(
    runner: Runner,
    references: Mapping[str, Trial],
    trials: Mapping[tuple[str, str], Trial],
    p_values: Mapping[str, dict[str, list[float]]],
) -> list[dict[str, Any]]:
    """Add the p-values of whole runs. Returns a row for each run."""
    every = {("reference", name): trial for name, trial in references.items()} | dict(trials)
    rows, measures = [], {}
    for results, ((label, name), trial) in zip(
        runner.run(list(every.values())), every.items(), strict=True
    ):
        rows += run_rows(trial.problem, results, backend=label, variant=name)
        measures[label, name] = _measures(results)
        if label != "reference":
            test = stats.mannwhitneyu(measures[label, name], measures["reference", name])
            found = np.nan_to_num(np.ravel(test.pvalue), nan=1)  # NaN if all runs are alike
            p_values[label].setdefault("whole runs", []).extend(found.tolist())
    return rows


def _measures(results: Results) -> Floats:
    """For each run: its least, median and greatest value, and how many distinct points it saw."""
    return np.array(
        [
            [
                *np.quantile(rankable(r.history.fun), [0, 0.5, 1], method="lower"),
                len(np.unique(r.history.x, axis=0)),
            ]
            for r in results
        ]
    )


def _verdict(
    p_values: Mapping[str, list[float]],
    tests: int,
    alpha: float,
    flip_rate: float | None,
    max_flip_rate: float,
) -> dict[str, Any]:
    corrected = {check: min(1.0, min(ps, default=1) * tests) for check, ps in p_values.items()}
    if corrected:
        agrees = min(corrected.values()) > alpha
    elif flip_rate is not None:
        agrees = flip_rate <= max_flip_rate
    else:
        raise checks.BadValue(
            "a flip rate needs bits that are certain, so runs of 2 generations or more"
        )
    return {"agrees": agrees, "noisy": not corrected, "p_values": corrected, "flip_rate": flip_rate}


def _table(verdicts: Mapping[str, Any], tests: int, alpha: float) -> Table:
    rows = [
        [
            label,
            *(None if v["noisy"] else f"{v['p_values'][check]:.2g}" for check in _CHECKS),
            None if v["flip_rate"] is None else f"{v['flip_rate']:.2%}",
            "DISAGREES" if not v["agrees"] else "noisy" if v["noisy"] else "agrees",
        ]
        for label, v in verdicts.items()
    ]
    note = f"Least p-values, times the {tests:,} tests (Bonferroni). At most {alpha:g} disagrees."
    header = ["backend", *_CHECKS, "bit-flip rate", "verdict"]
    return Table("Agreement with exact probabilities", header, rows, note * bool(tests))
