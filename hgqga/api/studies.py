"""`compare` and `tune`, which run studies from Python, and the `Study` that they return."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hgqga import checks, files, parallel, seeds
from hgqga.algorithms import Algorithm, fields
from hgqga.algorithms.registry import as_algorithm
from hgqga.api.minimize import build_runner, pick
from hgqga.backends import Backend
from hgqga.backends.registry import as_backend
from hgqga.call import SETTING_KEYWORDS, Settings
from hgqga.evaluation import EvaluationOptions
from hgqga.problems.catalogue import as_problems
from hgqga.studies.compare import run_comparison
from hgqga.studies.contest import Findings
from hgqga.studies.plan import PAPER_GRID, StudyPlan, plan_study
from hgqga.studies.trial import base_trial
from hgqga.studies.tune import run_tuning

_QUARTILE_COLUMNS = ("lower_quartile", "median", "upper_quartile")


class StudyOptions(EvaluationOptions, total=False):
    """The keyword options of `compare` and `tune`: `rechecks`, and some of `minimize`'s."""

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


class Study:
    """A finished study, as `compare` and `tune` return it.

    Printing it, or showing it in a notebook, gives its tables.

    Attributes:
        summary: the statistics, verdicts, settings and versions, as in `summary.json`.
        heading: the kind of study and its seed.
    """

    def __init__(self, findings: Findings, settings: Mapping[str, Any]) -> None:
        self._findings = findings
        self._provenance = {"settings": settings, "versions": files.versions()}
        jobs = {
            job["id"]: job
            for contest in findings.contests
            for answers in contest.answers.values()
            for job in answers.jobs
        }
        self.summary: dict[str, Any] = {
            "task": settings["task"]["name"],
            "seed": settings["seed"],
            "method": findings.method,
            **findings.summary,
            **({"jobs": list(jobs.values())} if jobs else {}),
            **self._provenance,
        }
        self.heading = f"{findings.title}, seed {settings['seed']}"

    def save(self, folder: str | os.PathLike[str], report: bool = True) -> Path:
        """Write the files that the command writes for this study.

        Those are `runs.csv` and `summary.json` and, for a comparison, `table.tex`,
        `convergence.csv` and `ecdf.csv`.

        Args:
            folder: where to write them. It is created if need be.
            report: also write `report.html` and its figures, which takes some seconds.

        Returns:
            The folder's path.
        """
        findings, path = self._findings, checks.path("folder", folder)
        path.mkdir(parents=True, exist_ok=True)
        files.write_records(path / "runs.csv", findings.rows)
        files.write_json(path / "summary.json", self.summary)
        for name, rows in ("convergence", self._curve_rows()), ("ecdf", self._ecdf_rows()):
            if rows:
                files.write_records(path / f"{name}.csv", rows)
        if findings.latex:
            (path / "table.tex").write_text(findings.latex, encoding="ascii")
        if report:
            self.write_report(path)
        return path

    def write_report(self, folder: Path) -> None:
        """Write only `report.html` and its figures.

        Args:
            folder: an existing folder to write them in.
        """
        if len(self._findings.contests) > 1:
            parallel.preload("hgqga.reports.study")
        from hgqga.reports.study import write_study_report  # late: it loads matplotlib

        write_study_report(folder, self._findings, self._provenance)

    def _curve_rows(self) -> list[dict[str, Any]]:
        return [
            {"problem": contest.name, "algorithm": label, "evaluation": evaluation}
            | dict(zip(_QUARTILE_COLUMNS, values, strict=True))
            for contest in self._findings.contests
            for label, (evaluations, quartiles) in contest.curves.items()
            for evaluation, values in zip(evaluations.tolist(), quartiles.T.tolist(), strict=True)
        ]

    def _ecdf_rows(self) -> list[dict[str, Any]]:
        return [
            {"algorithm": label, "evaluation": evaluation, "share": share}
            for label, (evaluations, shares) in self._findings.ecdf.items()
            for evaluation, share in zip(evaluations.tolist(), shares.tolist(), strict=True)
        ]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, [self.heading, *self._findings.tables]))

    def _repr_html_(self) -> str:
        from hgqga.reports.page import fragment  # late: it loads matplotlib

        return fragment(self.heading, self._findings.method, self._findings.tables)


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
    """Compare an algorithm with its rivals at an equal budget, as `task=compare` does.

    Each algorithm is first tuned on each problem, on other seeds than those of the comparison.

    >>> study = compare("qea", ["random"], ["knapsack"], maxfev=500, seed=1)
    >>> study.summary["winners"]["knapsack"]["winner"]
    'qea'

    Args:
        algorithm: the algorithm to compare, as a name or an instance. It sets the budget.
        rivals: names, instances, or mappings such as `{"name": "hgqga", "mu": 0.1}`. Tuning keeps
            the settings in a mapping, and those of an instance that are not its defaults. The
            rival `"coin"` is the algorithm itself with coin tosses in place of its circuits. By
            default the rivals are some built-in algorithms that can run on the problems.
        problems: names, suites, results of `get_problem`, `(function, bounds)` pairs, or mappings
            with `function`, `bounds` and more, such as `constraints` and `limits`. By default they
            are the paper's 14 functions.
        runs: the number of runs of each algorithm on each problem.
        tuning_runs: the number of runs of each setting of the grid. With 0, nothing is tuned.
        grid: the values to try for each setting. By default it is the paper's grid, which varies
            only HGQGA and its subclasses.
        **options: `rechecks` is the number of fresh evaluations by which each run's answer is
            judged: by default 10 under noise, and otherwise 0. `seed`, `maxfev`, `backend`, `bank`,
            `cache`, `target`, `x0`, `prior`, `progress`, `workers`, `timeout`, `on_error` and
            `max_time` are as in `minimize`, except that running out of time raises an error.

    Returns:
        The study. Its `summary` has the statistics of each algorithm under `"problems"`, each
        problem's winner under `"winners"`, and the verdict against each rival under `"overall"`.
    """
    if isinstance(rivals, str | Algorithm | Mapping):
        rivals = [rivals]
    plan = _plan(algorithm, rivals, problems, runs, grid, options)
    with build_runner(options) as runner:
        findings = run_comparison(runner, plan, tuning_runs)
    return Study(findings, _as_config(plan, name="compare", tuning_runs=tuning_runs))


def tune(
    algorithm: str | Algorithm = "hgqga",
    grid: Mapping[str, Any] | None = None,
    problems: Any = None,
    *,
    runs: int = 15,
    **options: Unpack[StudyOptions],
) -> Study:
    """Run every setting of a grid on every problem and find the best, as `task=tune` does.

    >>> study = tune("qea", {"step": [0.03, 0.3]}, "knapsack", maxfev=100, seed=1)
    >>> list(study.summary["problems"]["knapsack"]["settings"])
    ['step=0.03', 'step=0.3']

    Args:
        algorithm: the algorithm to tune, as a name or an instance. It keeps the settings that the
            grid does not vary.
        grid: the values to try for each setting, such as `{"mu": [0.1, 0.3]}`. By default it is the
            paper's grid, which varies only HGQGA and its subclasses.
        problems: the problems, in any form that `compare` takes.
        runs: the number of runs of each setting on each problem.
        **options: the options that `compare` takes, such as `seed`, `maxfev` and `rechecks`.

    Returns:
        The study. For each problem, `summary["problems"]` has the `"winner"`, the `"overrides"`
        that select it, and the statistics of all the `"settings"`.
    """
    plan = _plan(algorithm, None, problems, runs, grid, options)
    with build_runner(options) as runner:
        findings = run_tuning(runner, plan)
    return Study(findings, _as_config(plan, name="tune"))


def _plan(
    algorithm: object, rivals: Any, problems: Any, runs: int, grid: Any, options: Mapping[str, Any]
) -> StudyPlan:
    """Check the arguments of `compare` or `tune`, and return what the study is to run."""
    for key in sorted({"constraints", "limits"} & set(options)):
        raise checks.BadType(
            f"{key} belong to a problem, as in "
            f"problems={{'function': f, 'bounds': [(0, 1)], {key!r}: ...}}"
        )
    checks.keywords("a keyword", options, StudyOptions.__annotations__)
    keywords = pick(options, SETTING_KEYWORDS)
    if keywords.get("seed") is None:
        keywords["seed"] = seeds.fresh()
    subject, backend = as_algorithm(algorithm), as_backend(options.get("backend", "numpy"))
    bases = [
        base_trial(Settings(problem, subject, runs, **keywords), backend)
        for problem in as_problems(problems)
    ]
    typed_keys = []
    if grid is None:
        grid = PAPER_GRID
    elif isinstance(grid, Mapping):
        grid = {key: _as_list(values) for key, values in grid.items()}
        typed_keys = list(grid)
    return plan_study(bases, subject, rivals, grid, typed_keys, options.get("rechecks"))


def _as_list(values: Any) -> Any:
    """Return an array or another iterable as a list, and text or a single value as it is."""
    if isinstance(values, np.ndarray):
        return values.tolist()
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else values


def _as_config(plan: StudyPlan, **task: Any) -> dict[str, Any]:
    """Return a study's inputs in the shape of the command's configuration."""
    first, problems = plan.bases[0], [base.problem.name for base in plan.bases]
    task |= {"problems": problems, "grid": plan.grid.axes, "rechecks": plan.rechecks}
    settings = pick(first.settings.describe(), ("runs", *SETTING_KEYWORDS, "algorithm"))
    return dict(fields.plain({**settings, "backend": first.backend.settings(), "task": task}))
