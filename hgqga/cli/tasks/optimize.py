"""`task=optimize`: the runs, their files, and what the terminal shows."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hgqga.cli.conf import Config
from hgqga.cli.errors import Unsuccessful
from hgqga.cli.jobs import files
from hgqga.cli.tasks import building
from hgqga.cli.terminal import show
from hgqga.problems.problem import Problem
from hgqga.running.levels import levels_of
from hgqga.running.result import Result, Results
from hgqga.running.runner import Runner
from hgqga.studies.findings import run_rows
from hgqga.studies.statistics import mean
from hgqga.tables import Table, box, point, shortened

_MOST_ROWS = 500  # of a table in the report; the CSV files hold them all
_HISTORY = ("run", "evaluation", "level", "generation", "chromosome")


def optimize(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Make the runs, and show the best of them."""
    call = building.call(config, folder, always_journal=config["history"])
    runner.announce([call])
    (results,) = runner.run([call])
    problem, best = call.problem, results.best
    provenance = {"settings": config, "versions": files.versions()}
    _write_files(folder, problem, results, provenance)
    lead = f"{call.settings.algorithm.name} on {call.backend}, seed {best.seed}"
    if len(results) > 1:
        lead += f", the best of {len(results):,} runs"
    facts, levels = _facts(problem, results), _levels(best)
    generations = [_generations(best)] if config["verbose"] or config["report"] else []
    show(f"{problem.name}: {lead}", *(generations if config["verbose"] else []), levels)
    width = max(map(len, facts)) + 2
    show("\n" + "\n".join(f"{name + ':':{width}}{fact}" for name, fact in facts.items()))
    if config["report"]:
        from hgqga.reports.run import write_run_report  # late: it loads matplotlib

        tables = [table.head(_MOST_ROWS) for table in (levels, *generations)]
        write_run_report(
            folder, problem, best, f"{lead}. {best.message}", facts, tables, provenance
        )
    show(f"\nOutput: {folder}")
    if not best.success:
        raise Unsuccessful(best.message)
    spread = {"mean": mean(results.fun)} if len(results) > 1 else {}
    return {"seed": best.seed, "fun": best.fun, **spread, "nfev": best.nfev, "x": best.x.tolist()}


def _write_files(folder: Path, problem: Problem, results: Results, provenance: Config) -> None:
    best, names = results.best, problem.space.names
    fields = ("fun", "nfev", "nit", "success", "message", "seed", "run")
    answer = {"problem": problem.name, "variables": names, "x": best.x.tolist()}
    answer |= {field: getattr(best, field) for field in fields}
    files.write_json(folder / "result.json", {**answer, "optimum": problem.optimum, **provenance})
    columns = [f"x.{name}" if name in (*_HISTORY, "fun") else name for name in names]
    files.write_csv(folder / "history.csv", [*_HISTORY, *columns, "fun"], _history(results))
    if len(results) > 1:
        files.write_records(folder / "runs.csv", run_rows(problem, results))


def _history(results: Results) -> Iterator[list[Any]]:
    """A row for each evaluation of each run. The starting point has no level or generation."""
    for result in results:
        origins: dict[int, tuple[Any, ...]] = {}
        for generation in result.generations:
            for slot, bits in zip(
                generation.evaluation.tolist(), generation.chromosomes, strict=True
            ):
                origins.setdefault(slot, (generation.level, generation.number, bits))
        evaluations = zip(result.history.x.tolist(), result.history.fun.tolist(), strict=True)
        for slot, (x, fun) in enumerate(evaluations):
            yield [result.run, slot + 1, *origins.get(slot, [None] * 3), *x, fun]


def _facts(problem: Problem, results: Results) -> dict[str, str]:
    best = results.best
    facts = {
        "Answer": point(best.x.tolist(), problem.space.names),
        "Maximum found" if problem.maximize else "Minimum found": f"{best.fun:.10g}",
        "Evaluations": f"{best.nfev:,}",
    }
    if problem.optimum is not None:
        gap = f"{abs(best.fun - problem.optimum):.2g} in value"
        if problem.optimisers:
            gap += f", {min(math.dist(best.x, x) for x in problem.optimisers):.2g} in x"
        facts["Distance from the known optimum"] = gap
    if len(results) > 1:
        median = np.quantile(results.fun, 0.5, method="nearest")
        facts["Over all runs"] = f"mean {mean(results.fun):.7g}, median {median:.7g}"
    return facts


def _point_heading(result: Result) -> str:
    return f"point ({shortened(result.settings['variables'], ', ')})"


def _levels(result: Result) -> Table:
    rows = [
        [
            level.number,
            box(level.granule.tolist()),
            point(level.x[level.best].tolist()),
            f"{level.fun[level.best]:.10g}",
        ]
        for level in levels_of(result)
    ]
    return Table("Levels", ["level", "granule", f"best {_point_heading(result)}", "value"], rows)


def _generations(result: Result) -> Table:
    rows = [
        [generation.level, generation.number, bits or None, point(x), f"{fun:.10g}"]
        for generation in result.generations
        for bits, x, fun in zip(
            generation.chromosomes, generation.x.tolist(), generation.fun, strict=True
        )
    ]
    return Table(
        "Generations", ["level", "generation", "chromosome", _point_heading(result), "value"], rows
    )
