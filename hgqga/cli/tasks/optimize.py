"""`task=optimize`: the runs and their files."""

import contextlib
from pathlib import Path
from typing import Any

from hgqga import files
from hgqga.cli.conf import Config
from hgqga.cli.errors import Unsuccessful
from hgqga.cli.tasks import building, shown
from hgqga.cli.tasks.history import write_history
from hgqga.cli.terminal import listing, prose, show
from hgqga.problems.problem import Problem
from hgqga.running.result import FINISHED, TIMED_OUT, Result, settings_of
from hgqga.running.runner import OutOfTime, Runner
from hgqga.studies import rechecks
from hgqga.studies.contests import Answers, listed
from hgqga.studies.qubits import Trace
from hgqga.studies.trial import Trial

_MOST_JOBS = 24  # in the terminal; result.json holds them all
_MOST_ROWS = 500  # of a table in the report; the CSV files hold them all


def optimize(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Make the runs, and show the best of them."""
    call = building.call(config, folder, always_journal=config["history"])
    problem, trace = call.problem, Trace()
    times = rechecks.count(config["task"].get("rechecks"), problem)
    runner.announce([call])
    results = runner.watched(call, trace if problem.space.is_bit_string else None)
    # The rechecks' journal goes below the job's folder, as those of a study do.
    trial = Trial(problem, call.settings, call.backend, folder=folder if call.journal else None)
    best, answers = results.best, Answers.of(results)
    if not results.timed_out:
        with contextlib.suppress(OutOfTime):  # the answer is still worth showing
            answers = answers.judged(runner, trial, times)
    timed_out = results.timed_out or (times > 0 and answers.rechecked is None)
    provenance = {"settings": config, "versions": files.versions()}
    _write_answer(folder / "result.json", problem, best, answers, provenance)
    lead = f"{call.settings.algorithm.name} on {call.backend}, seed {best.seed}"
    if len(results) > 1:
        lead += f", the best of {len(results):,} runs"
    facts, jobs = shown.facts(problem, best, answers, times), shown.hardware_jobs(best)
    course = trace.course(best) if problem.space.is_bit_string else None
    levels = shown.levels(best) if course is None else [shown.chances(course, best)]
    generations = shown.generations(problem, best) if config["verbose"] or config["report"] else []
    printed = [*(generations if config["verbose"] else []), *levels]
    printed += [table.head(_MOST_JOBS) for table in jobs]
    outputs = shown.outputs(best, answers)
    show(prose(f"{problem.name}: {lead}"), *printed, *outputs, listing(facts))
    # A failure's message is the job's error.
    if (best.success or timed_out) and best.message != FINISHED:
        show("\n" + prose(best.message))
    if config["history"]:
        write_history(folder / "history.csv", results)
    if len(results) > 1:
        files.write_csv(folder / "runs.csv", answers.columns(problem))
    if config["report"]:
        from hgqga.reports.run import write_run_report  # late: it loads matplotlib

        heads = [table.head(_MOST_ROWS) for table in (*levels, *generations, *jobs)]
        about = f"{lead}. {best.message}", facts
        write_run_report(folder, problem, best, course, *about, (outputs, heads), provenance)
    show(f"\nOutput: {folder}")
    if timed_out:
        raise OutOfTime(TIMED_OUT)
    if not best.success:
        raise Unsuccessful(best.message)
    spread = {"mean": answers.sample.mean} if len(results) > 1 else {}
    (x,) = listed(problem.space, best.x[None])
    return {"seed": best.seed, "fun": best.fun, **spread, "nfev": best.nfev, "x": x}


def _write_answer(
    path: Path, problem: Problem, best: Result, answers: Answers, provenance: Config
) -> None:
    found = ("params", "fun", "fun_error", "outputs", "maxcv")
    fields = (*found, "nfev", "nit", "success", "message", "seed", "run")
    answer = {"problem": problem.name, "variables": problem.space.names, "x": best.x.tolist()}
    answer |= {field: getattr(best, field) for field in fields}
    answer |= {"maximize": problem.maximize, "scale": answers.scale}  # for a sweep's verdict
    if limits := settings_of(best).limits:
        answer["limits"] = limits.describe()
    answer |= {key: own.item(best.run) for key, own in answers.recheck_columns.items()}
    jobs = {"jobs": best.jobs} if best.jobs else {}
    files.write_json(path, {**answer, "optimum": problem.optimum, **jobs, **provenance})
