"""Builds a task's calls from its configuration, and decides which keep a journal."""

from collections.abc import Sequence
from pathlib import Path

from hgqga.backends import Backend
from hgqga.backends.noise import known_noise
from hgqga.backends.registry import as_backend
from hgqga.cli import algorithms
from hgqga.cli.conf import Config
from hgqga.cli.problem.config import problem as build_problem
from hgqga.problems.problem import Problem
from hgqga.running.call import Call
from hgqga.running.settings import CHOSEN, Settings
from hgqga.studies.trial import Trial


def call(config: Config, folder: Path, *, always_journal: bool) -> Call:
    """The one call of a task that is no study."""
    problem, backend = build_problem(config["problem"]), as_backend(config["backend"])
    journal = folder / "journal.jsonl"
    # No seed repeats a prior, nor a course that a journal already holds.
    kept = always_journal or config["prior"] or journal.exists() or _costly([problem], [backend])
    return Call(problem, _settings(config, problem), backend, journal if kept else None)


def trials(
    config: Config, folder: Path, problems: Sequence[Problem], backend: Backend, *others: Backend
) -> list[Trial]:
    """For each problem, the trial that a study varies. `others` are its other backends."""
    kept = folder if _costly(problems, [backend, *others]) else None
    return [Trial(p, _settings(config, p), backend, key=p.name, folder=kept) for p in problems]


def _settings(config: Config, problem: Problem) -> Settings:
    return Settings(
        problem.space,
        algorithms.build(config["algorithm"]),
        runs=config["runs"],
        maximize=problem.maximize,
        **{name: config[name] for name in CHOSEN},
    )


def _costly(problems: Sequence[Problem], backends: Sequence[Backend]) -> bool:
    """Our own functions on a plain simulator are quicker to run again than to journal."""
    return any(b.paid or known_noise(b) is None for b in backends) or not all(
        p.built_in for p in problems
    )
