"""Builds a task's calls from its configuration, and decides which keep a journal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hgqga.backends import Backend
from hgqga.backends.noise import known_noise
from hgqga.cli import algorithms
from hgqga.cli.backends import build as build_backend
from hgqga.cli.conf import Config
from hgqga.cli.problem.config import problem as build_problem
from hgqga.problems.problem import Problem
from hgqga.running.call import CHOSEN, Call, Settings
from hgqga.running.journal import CallJournal
from hgqga.studies.trial import Trial


def call(config: Config, folder: Path, *, always_journal: bool) -> Call:
    """The one call of a task that is no study."""
    problem, backend = build_problem(config["problem"]), build_backend(config["backend"])
    journal = folder / "journal.jsonl"
    # No seed repeats a prior, nor a course that a journal already holds.
    kept = always_journal or config["prior"] or journal.exists()
    kept = kept or _worth_keeping(config, [problem], [backend])
    return Call(problem, _settings(config, problem, folder), backend, journal if kept else None)


def trials(
    config: Config, folder: Path, problems: Sequence[Problem], backend: Backend, *others: Backend
) -> list[Trial]:
    """For each problem, the trial that a study varies. `others` are its other backends."""
    kept = folder if _worth_keeping(config, problems, [backend, *others]) else None
    return [
        Trial(p, _settings(config, p, folder), backend, key=p.name, folder=kept) for p in problems
    ]


def journals(folder: Path) -> list[Path]:
    """The journals that a job has begun."""
    return [*folder.glob("journal*.jsonl"), *folder.glob("journals/*.jsonl")]


def _settings(config: Config, problem: Problem, folder: Path) -> Settings:
    return Settings(
        problem.space,
        algorithms.build(config["algorithm"]),
        runs=config["runs"],
        maximize=problem.maximize,
        constraints=problem.constraints,
        limits=problem.limits,
        **{name: config[name] for name in CHOSEN} | {"prior": _prior(config, problem, folder)},
    )


def _prior(config: Config, problem: Problem, folder: Path) -> Any:
    """`prior`, or if its file is gone and the job has no copy, what a journal holds of it."""
    given, space = config["prior"], problem.space
    if isinstance(given, str) and not Path(given).expanduser().exists():
        for journal in map(CallJournal, journals(folder)):
            if journal.prior and journal.is_on(space):
                return journal.prior
    return given


def _worth_keeping(
    config: Config, problems: Sequence[Problem], backends: Sequence[Backend]
) -> bool:
    """Our own functions on a plain simulator are quicker to run again, if there is time."""
    is_paid = any(b.paid or known_noise(b) is None for b in backends)
    return is_paid or not all(p.built_in for p in problems) or config["max_time"] is not None
