"""`load`, which reads the results that a journal holds. It evaluates and sends nothing."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from hgqga import checks, result
from hgqga.algorithms.registry import algorithm_class, get_algorithm
from hgqga.call import Settings, first_point
from hgqga.engine.answers import run_answers
from hgqga.engine.loop import replay_journal
from hgqga.engine.sampler import describe_jobs
from hgqga.history import Histories
from hgqga.journal import CallJournal, JournalError
from hgqga.result import CallRecord, Result, Results


def load(journal: str | os.PathLike[str]) -> Sequence[Result]:
    """Read the results that a journal holds, even while its runs go on. The file is not changed.

    Args:
        journal: the path of a journal, or of a job's folder that has one.

    Returns:
        The result so far of each run. Its `generations` come from a replay. They are empty if the
        problem has constraints, or if the algorithm that wrote the journal is not available.
    """
    path = checks.path("journal", journal)
    path = path / "journal.jsonl" if path.is_dir() else path
    stored = CallJournal(path)
    if not stored.header:
        raise JournalError(f"there is no journal at {path}")
    if "bounds" not in stored.header["settings"]:
        raise JournalError(f"the journal {path} holds measured bits, but no run")
    # A replay needs the constraint functions, which a journal does not store. It also fails if the
    # algorithm is a user's that is not installed, or whose code has changed.
    if "constraints" not in stored.header["settings"]:
        with contextlib.suppress(checks.InputError):
            return _results_by_replay(stored)
    return _results_as_stored(stored)


def _results_by_replay(journal: CallJournal) -> Results:
    """Run the stored algorithm on the stored bits and values, which recovers its generations."""
    stored = journal.header["settings"]
    settings = Settings(
        journal.read_problem(),
        get_algorithm(**stored["algorithm"]),
        maxfev=journal.latest_maxfev(),
        x0=_stored_x0(stored),
        **{
            key: stored[key] for key in ("runs", "seed", "target", "cache", "bank") if key in stored
        },
    )
    journal.resume_with(settings)
    return replay_journal(journal).results()


def _results_as_stored(journal: CallJournal) -> Results:
    """Build the results from the stored evaluations alone."""
    stored = journal.header["settings"]
    problem, prior = journal.read_problem(), journal.read_prior()
    # Format 1 stored a budget only among the algorithm's settings.
    first_budget = journal.header.get("budget") or stored["algorithm"]["evaluations"]
    budget = journal.latest_budget() or first_budget
    journal.read_steps(first_budget)

    histories = Histories(stored["runs"], budget, len(problem.space.low))
    for number in range(journal.step_count):
        runs, _, x, fun, outputs = journal.evaluations(number)
        histories.add(histories.step_from_evaluations(runs, x, fun, outputs))
    has_first_point = first_point(problem.space, _stored_x0(stored), prior) is not None
    nit = np.zeros(stored["runs"], np.int64)
    for step in histories.steps[1:] if has_first_point else histories.steps:
        nit += step.took_part()

    answers = run_answers(problem, histories, prior, journal.estimates(journal.step_count))
    has_stopped = histories.nfev == budget
    if stored["target"] is not None:
        target = problem.sign * stored["target"]
        has_stopped |= problem.fitness(answers.fun, answers.outputs) <= target
    has_finished = journal.ends_at(journal.step_count) or has_stopped.all()

    settings = {key: value for key, value in stored.items() if key not in ("args", "backend")}
    settings["maxfev"] = journal.latest_maxfev()
    return Results(
        CallRecord(problem, settings, budget, _models_constraints(stored["algorithm"]["name"])),
        histories,
        answers,
        nit=nit,
        status=result.FINISHED if has_finished else result.RUNNING,
        backend=stored["backend"],
        jobs=describe_jobs(journal.job_notes()),
        batches=len(journal.stored("bits")),
    )


def _stored_x0(settings: dict[str, Any]) -> np.ndarray | None:
    """Return the `x0` in a journal's settings as an array of floats, or None if it has none.

    `Settings` would read a list as the values of categorical variables, and not their indices.
    """
    return None if settings["x0"] is None else np.array(settings["x0"], float)


def _models_constraints(name: str) -> bool:
    """Return True if the algorithm of this name is installed and handles constraints itself."""
    try:
        return algorithm_class(name).models_constraints
    except checks.InputError:
        return False
