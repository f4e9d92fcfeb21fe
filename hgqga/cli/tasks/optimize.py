"""`task=optimize`: the runs, their files, and what the terminal shows."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from hgqga.cli import files
from hgqga.cli.conf import Config
from hgqga.cli.errors import Unsuccessful
from hgqga.cli.tasks import building, tables
from hgqga.cli.terminal import listing, prose, show
from hgqga.problems.problem import Problem
from hgqga.running.result import FINISHED, Result, Results, levels_of
from hgqga.running.runner import Runner
from hgqga.studies.statistics import mean
from hgqga.tables import Table, box, point, shortened

_MOST_JOBS = 24  # in the terminal; result.json holds them all
_MOST_ROWS = 500  # of a table in the report; the CSV files hold them all


def optimize(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Make the runs, and show the best of them."""
    call = building.call(config, folder, always_journal=config["history"])
    runner.announce([call])
    (results,) = runner.run([call])
    problem, best = call.problem, results.best
    provenance = {"settings": config, "versions": files.versions()}
    _write_answer(folder / "result.json", problem, best, provenance)
    lead = f"{call.settings.algorithm.name} on {call.backend}, seed {best.seed}"
    if len(results) > 1:
        lead += f", the best of {len(results):,} runs"
    facts, levels, jobs = _facts(problem, results), _levels(best), _hardware_jobs(best)
    generations = _generations(best) if config["verbose"] or config["report"] else []
    shown = [*(generations if config["verbose"] else []), *levels]
    shown += [table.head(_MOST_JOBS) for table in jobs]
    show(prose(f"{problem.name}: {lead}"), *shown, listing(facts))
    if best.success and best.message != FINISHED:  # a failure's message is the job's error
        show("\n" + prose(best.message))
    if config["history"]:
        tables.write_history(folder / "history.csv", results)
    if len(results) > 1:
        tables.write_runs(folder / "runs.csv", problem, results)
    if config["report"]:
        from hgqga.reports.run import write_run_report  # late: it loads matplotlib

        heads = [table.head(_MOST_ROWS) for table in (*levels, *generations, *jobs)]
        write_run_report(folder, problem, best, f"{lead}. {best.message}", facts, heads, provenance)
    show(f"\nOutput: {folder}")
    if not best.success:
        raise Unsuccessful(best.message)
    spread = {"mean": mean(results.fun)} if len(results) > 1 else {}
    return {"seed": best.seed, "fun": best.fun, **spread, "nfev": best.nfev, "x": best.x.tolist()}


def _write_answer(path: Path, problem: Problem, best: Result, provenance: Config) -> None:
    fields = ("fun", "fun_error", "nfev", "nit", "success", "message", "seed", "run")
    answer = {"problem": problem.name, "variables": problem.space.names, "x": best.x.tolist()}
    answer |= {field: getattr(best, field) for field in fields}
    jobs = {"jobs": best.jobs} if best.jobs else {}
    files.write_json(path, {**answer, "optimum": problem.optimum, **jobs, **provenance})


def _facts(problem: Problem, results: Results) -> dict[str, str]:
    best, extreme = results.best, "Maximum" if problem.maximize else "Minimum"
    facts = {"Answer": point(best.x.tolist(), problem.space.names)}
    if best.fun_error is None:
        own = math.isnan(best.fun) or best.fun in best.history.fun
        facts[f"{extreme} found"] = f"{best.fun:.10g}" + ("" if own else " (from the prior)")
    else:
        facts[f"{extreme}, estimated"] = f"{best.fun:.7g} ± {best.fun_error:.2g} (standard error)"
    facts["Evaluations"] = f"{best.nfev:,}"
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


def _levels(result: Result) -> list[Table]:
    """Each level's best point, or under noise, where that is mere luck, its median value."""
    noisy, rows = result.fun_error is not None, []
    for level in levels_of(result):
        if noisy:
            known = level.fun[~np.isnan(level.fun)]
            median = float(np.quantile(known, 0.5, method="nearest")) if len(known) else None
            found: list[Any] = [len(level.fun), median]
        else:
            found = [point(level.x[level.best].tolist()), f"{level.fun[level.best]:.10g}"]
        rows.append([level.number, box(level.granule.tolist()), *found])
    last = ["evaluations", "median value"] if noisy else [f"best {_point_heading(result)}", "value"]
    return [Table("Levels", ["level", "granule", *last], rows)] if rows else []


def _generations(result: Result) -> list[Table]:
    rows = [
        [generation.level, generation.number, bits or None, point(x), f"{fun:.10g}"]
        for generation in result.generations
        for bits, x, fun in zip(
            generation.chromosomes, generation.x.tolist(), generation.fun, strict=True
        )
    ]
    header = ["level", "generation", "chromosome", _point_heading(result), "value"]
    return [Table("Generations", header, rows)] if rows else []


def _hardware_jobs(result: Result) -> list[Table]:
    jobs = result.jobs
    header = list(dict.fromkeys(k for job in jobs for k, value in job.items() if value is not None))
    rows = [[job.get(key) for key in header] for job in jobs]
    return [Table("Jobs", header, rows)] if rows else []
