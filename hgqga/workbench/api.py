"""`compare` and `tune`: the command's studies, from Python."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks, seeds
from hgqga.algorithms import Algorithm, fields
from hgqga.algorithms.registry import as_algorithm, get_algorithm
from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.problems.lists import as_problems
from hgqga.running.api import as_runner, picked
from hgqga.running.call import CHOSEN, Settings
from hgqga.running.evaluation import EvaluationOptions
from hgqga.studies import compare as comparison
from hgqga.studies import rivals as rivalry
from hgqga.studies import tune as tuning
from hgqga.studies.grid import PAPER, Grid, unusual
from hgqga.studies.rivals import Contender
from hgqga.studies.trial import Trial
from hgqga.workbench.study import Study


class StudyOptions(EvaluationOptions, total=False):
    """`rechecks` is the command's `task.rechecks`. `minimize` describes the others."""

    seed: int | None
    maxfev: int | None
    rechecks: int | None
    backend: str | Backend
    bank: bool
    cache: bool
    target: float | None
    x0: ArrayLike | None
    prior: Any
    progress: bool


def compare(
    algorithm: str | Algorithm = "hgqga",
    rivals: Any = None,
    problems: Any = None,
    *,
    runs: int = 25,
    tuning_runs: int = 15,
    grid: Mapping[str, Any] | None = None,
    **options: Unpack[StudyOptions],
) -> Study:
    """An algorithm against its rivals at an equal budget, as `task=compare` does it.

    >>> study = compare("qea", ["random"], ["knapsack"], maxfev=500, seed=1)
    >>> study.summary["winners"]["knapsack"]["winner"]
    'qea'

    Args:
        algorithm: a name, or an instance.
        rivals: names, instances, or mappings such as `{"name": "hgqga", "mu": 0.1}`. Tuning keeps
            the settings in a mapping, and those of an instance that are not its defaults.
        problems: names, suites, results of `get_problem`, `(function, bounds)` pairs, or mappings
            with `function`, `bounds` and more, such as `constraints` and `limits`.
        runs: of each algorithm on each problem.
        tuning_runs: of each setting of the grid. With 0, nothing is tuned.
        grid: as in `tune`.
    """
    bases, listed = _bases(algorithm, problems, runs, options), rivals
    if isinstance(rivals, str | Algorithm | Mapping):
        listed = [rivals]
    others = None if listed is None else [_contender(rival) for rival in listed]
    subject, axes = _contender(bases[0].settings.algorithm), _grid(grid)
    with as_runner(options) as runner:
        findings = comparison.compare(
            runner, bases, subject, others, axes, tuning_runs, options.get("rechecks")
        )
    return Study(findings, _settings(bases, options, axes, name="compare", tuning_runs=tuning_runs))


def tune(
    algorithm: str | Algorithm = "hgqga",
    grid: Mapping[str, Any] | None = None,
    problems: Any = None,
    *,
    runs: int = 15,
    **options: Unpack[StudyOptions],
) -> Study:
    """Every setting of a grid on every problem, as `task=tune` does it.

    `grid` holds the values of each setting that is to vary. By default it is the paper's, which
    varies only HGQGA and its subclasses. The other arguments are those of `compare`.
    """
    bases, axes = _bases(algorithm, problems, runs, options), _grid(grid)
    name = bases[0].settings.algorithm.name
    with as_runner(options) as runner:
        findings = tuning.tune(runner, bases, axes, name, options.get("rechecks"))
    return Study(findings, _settings(bases, options, axes, name="tune"))


def _bases(algorithm: object, problems: Any, runs: int, options: Mapping[str, Any]) -> list[Trial]:
    for key in sorted({"constraints", "limits"} & set(options)):
        raise checks.BadType(
            f"{key} belong to a problem, as in "
            f"problems={{'function': f, 'bounds': [(0, 1)], {key!r}: ...}}"
        )
    checks.keywords("a keyword", options, StudyOptions.__annotations__)
    chosen = picked(options, CHOSEN)
    if chosen.get("seed") is None:
        chosen["seed"] = seeds.fresh()
    subject, backend = as_algorithm(algorithm), as_backend(options.get("backend", "numpy"))
    trials = []
    for problem in as_problems(problems):
        own = {key: getattr(problem, key) for key in ("maximize", "constraints", "limits")}
        settings = Settings(problem.space, subject, runs, **own, **chosen)
        trials.append(Trial(problem, settings, backend, key=problem.name))
    return trials


def _contender(given: object) -> Contender:
    if isinstance(given, str):
        return rivalry.named(given, "rivals")
    if isinstance(given, Mapping) and "name" in given:
        algorithm, pinned = get_algorithm(**given), tuple(given)
    else:
        algorithm = as_algorithm(given)
        pinned = ("name", *unusual(algorithm))
    return Contender(algorithm.name, algorithm, pinned, algorithm.name)


def _grid(given: Mapping[str, Any] | None) -> Grid:
    if given is None:
        return Grid(PAPER, published=PAPER)
    if not isinstance(given, Mapping):
        raise checks.BadType(f"grid must map settings to lists, got {checks.shown(given)}")
    return Grid({key: _as_list(values) for key, values in given.items()})


def _as_list(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.tolist()
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else values


def _settings(
    bases: list[Trial], options: Mapping[str, Any], grid: Grid, **task: Any
) -> dict[str, Any]:
    """What the study was given, in the shape of the command's configuration."""
    settings, problems = bases[0].settings.describe(), [base.problem.name for base in bases]
    task |= {"problems": problems, "grid": grid.axes, "rechecks": options.get("rechecks")}
    shared = picked(settings, ("runs", *CHOSEN, "algorithm"))
    return dict(fields.plain({**shared, "backend": bases[0].backend.settings(), "task": task}))
