"""`task=optimize`: the runs and their files."""

import contextlib
import csv
import itertools
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import files
from hgqga.arrays import Floats, Mask
from hgqga.cli import build
from hgqga.cli.conf import Config
from hgqga.cli.terminal import Unsuccessful, listing, prose, show
from hgqga.engine.runner import OutOfTime, Runner
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.result import FINISHED, TIMED_OUT, Result, Results, levels_of, problem_of
from hgqga.studies.progress import BatchRecorder, BitProbabilities
from hgqga.studies.statistics import Sample
from hgqga.studies.trial import Answers, Trial, points_as_lists, recheck_count
from hgqga.tables import Table, bit_string, box, join_first_few, point

# `history.csv` of `task=optimize`, written from the runs' arrays.


_ORIGIN = ("run", "evaluation", "level", "generation", "chromosome")


def write_history(path: Path, results: Results) -> None:
    """A row for each evaluation of each run. One that belongs to no generation has no level.

    A file that holds these very evaluations stays: it may know the generations of those that
    have since been adopted from a journal.
    """
    made = np.arange(results.histories.fun.shape[1]) < results.nfev[:, None]
    run, slot = made.nonzero()
    numbers, evaluated = {"run": run, "evaluation": slot + 1}, _evaluations(results, made)
    if path.is_file() and _holds(path, numbers | evaluated):
        return
    level, generation, chromosome = (array[made] for array in results.origins())
    origin = [np.ma.masked_array(column, level == 0) for column in (level, generation)]
    first = dict(zip(_ORIGIN, [*numbers.values(), *origin, chromosome], strict=True))
    files.write_csv(path, first | evaluated)


def _evaluations(results: Results, made: Mask) -> dict[str, Any]:
    """The columns of the variables, the value, the outputs and `maxcv`. Text is in lists."""
    histories, space = results.histories, results.problem.space
    last = {"maxcv": results.violations()[made]} if results.problem.limits else {}
    ours, columns = (*_ORIGIN, "fun", *last), {}
    for place, (name, x) in enumerate(zip(space.names, histories.x[made].T, strict=True)):
        if choices := space.text_choices.get(place):
            x = [_cell(choices.value(index)) for index in x.tolist()]
        columns[f"x.{name}" if name in ours else name] = x
    columns["fun"] = histories.fun[made]
    for name, output in histories.outputs.items():
        columns[f"out.{name}" if name in (*ours, *space.names) else name] = output[made]
    return columns | last


def _cell(choice: Any) -> Any:
    return "None" if choice is None else choice  # an empty cell could be the empty text


def _holds(path: Path, columns: Mapping[str, Any]) -> bool:
    """Whether a history file has these columns, with the same numbers in them."""
    arrays = [isinstance(column, np.ndarray) for column in columns.values()]
    table = np.column_stack([*itertools.compress(columns.values(), arrays)])
    try:
        with path.open(encoding="utf-8", newline="") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file without rows
            places = [0, 1, *range(len(_ORIGIN), len(next(csv.reader(file), ())))]
            numbers = [place for place, is_array in zip(places, arrays, strict=True) if is_array]
            text: dict[str, Any] = {"delimiter": ",", "quotechar": '"', "comments": None}
            found = np.loadtxt(file, usecols=numbers, ndmin=2, **text)
    except (ValueError, csv.Error):
        return False
    return np.array_equal(found, table, equal_nan=True)


# What the terminal and the report show of an optimisation.


_MOST_BITS = 64  # in the table of their chances; the report's figure has them all


def answer_facts(problem: Problem, best: Result, answers: Answers, times: int) -> dict[str, str]:
    """The best run's answer, any mean of so many `times` at it, and all the runs in short."""
    sample, history = answers.sample, best.history
    found = {"Answer": "none"} if np.isnan(best.x).any() else _answer(problem, best)
    count = f"{best.nfev:,}"
    if problem_of(best).limits:
        count += f", of which {np.count_nonzero(history.maxcv == 0):,} feasible"
    if answers.rechecked is not None:
        found[f"Mean of {times} fresh values there"] = f"{sample.raw_values[best.run]:.7g}"
        count += f", and those {times}"
    found["Evaluations"] = count
    if problem.optimum is not None and not math.isnan(value := sample.values[best.run]):
        gap = f"{abs(value - problem.optimum):.2g} in value"
        if problem.optimisers and not problem.space.is_bit_string:
            gap += f", {min(math.dist(best.x, x) for x in problem.optimisers):.2g} in x"
        found["Distance from the known optimum"] = gap
    if len(sample.values) > 1:
        averages = f"mean {sample.mean:.7g}, median {sample.median:.7g}"
        found["Over all runs"] = sample.with_failures(averages)
    return found


def _answer(problem: Problem, best: Result) -> dict[str, str]:
    extreme = "Maximum" if problem.maximize else "Minimum"
    found = {"Infeasible answer" if best.maxcv else "Answer": problem.space.format_point(best.x)}
    found |= problem.explain(best.x) if problem.explain else {}
    if best.fun_error is None:
        own = math.isnan(best.fun) or best.fun in best.history.fun
        name, value = f"{extreme} found", f"{best.fun:.10g}" + ("" if own else " (from the prior)")
    else:
        name = f"{extreme}, estimated"
        value = f"{best.fun:.7g} ± {best.fun_error:.2g} (standard error)"
    return found | {"Its value" if best.maxcv else name: value}


def output_tables(best: Result, answers: Answers) -> list[Table]:
    """The answer's outputs, and any means of its rechecks, beside their limits."""
    limits, columns = problem_of(best).limits, {"value": best.outputs}
    if answers.rechecked is not None:
        fresh = answers.rechecked.outputs
        columns["rechecked"] = {name: own.item(best.run) for name, own in fresh.items()}
    rows = []
    row: list[Any]
    for name in {**limits, **best.outputs} if not np.isnan(best.x).any() else ():
        values = [column.get(name, math.nan) for column in columns.values()]
        row = [name, *("missing" if math.isnan(value) else value for value in values)]
        if name in limits:
            low, high = limits[name]
            row += [*limits.describe()[name], _yes(low <= values[-1] <= high)]
        rows.append(row + [None] * 3 * bool(limits and name not in limits))
    header = ["output", *columns, *["low", "high", "within"] * bool(limits)]
    return [Table("Outputs at the answer", header, rows)] if rows else []


def _yes(holds: bool) -> str:
    return "yes" if holds else "no"


def _point(space: Space, x: Floats) -> str:
    return point(points_as_lists(space, x[None])[0])


def _granule(space: Space, edges: Floats) -> str:
    """As `box`, with the choices that it holds in place of their indices."""
    parts = [box([pair]) for pair in edges.tolist()]
    for place, choices in space.text_choices.items():
        held = choices.values[int(edges[place, 0]) : int(edges[place, 1]) + 1]
        parts[place] = "{" + join_first_few([*map(str, held)], ", ") + "}"
    return join_first_few(parts, " x ")


def _point_heading(result: Result) -> str:
    return f"point ({join_first_few(result.settings['variables'], ', ')})"


def level_tables(result: Result) -> list[Table]:
    """Each level's best point, or under noise, where that is mere luck, its median value."""
    space, noisy, rows = problem_of(result).space, result.fun_error is not None, []
    for level in levels_of(result):
        if noisy:
            median = Sample(level.fun, result.settings["maximize"]).median
            found: list[Any] = [len(level.fun), median]
        else:
            note = " (infeasible)" if level.maxcv[level.best] else ""
            found = [_point(space, level.x[level.best]), f"{level.fun[level.best]:.10g}{note}"]
        rows.append([level.number, _granule(space, level.granule), *found])
    last = ["evaluations", "median value"] if noisy else [f"best {_point_heading(result)}", "value"]
    return [Table("Levels", ["level", "granule", *last], rows)] if rows else []


def chances(course: BitProbabilities, result: Result) -> Table:
    """A few generations, with a digit for each bit."""
    places = np.unique(np.linspace(0, len(course.generations) - 1, 6).round().astype(int))
    tenths = (10 * course.values[places, :_MOST_BITS] + 1e-9).astype(int).clip(max=9)
    rows = [
        [number, "".join(map(str, own))]
        for number, own in zip(course.generations[places].tolist(), tenths, strict=True)
    ]
    rows.append(["answer", bit_string(result.x[:_MOST_BITS].tolist())])
    bits = f"bits 1 to {tenths.shape[1]}"
    return Table(f"{course.quantity}, in tenths (9 is 90% or more)", ["generation", bits], rows)


def generation_tables(problem: Problem, result: Result) -> list[Table]:
    """Every point of the run, with the outputs that have limits."""
    space, history, limits = problem.space, result.history, problem_of(result).limits
    is_bits = space.is_bit_string
    limited = {name: history.outputs[name] for name in limits if name in history.outputs}
    rows = [
        [
            generation.level,
            generation.number,
            *([bit_string(x.tolist())] if is_bits else [bits or None, _point(space, x)]),
            f"{history.fun[slot]:.10g}",
            *(output.item(slot) for output in limited.values()),
            *[_yes(history.maxcv[slot] == 0)] * bool(limits),
        ]
        for generation in result.generations
        for bits, x, slot in zip(
            generation.chromosomes, generation.x, generation.evaluation, strict=True
        )
    ]
    where = ["string"] if is_bits else ["chromosome", _point_heading(result)]
    header = ["level", "generation", *where, "value", *limited, *["feasible"] * bool(limits)]
    return [Table("Generations", header, rows)] if rows else []


def hardware_jobs(result: Result) -> list[Table]:
    """What the provider has reported of each."""
    jobs = result.jobs
    header = list(dict.fromkeys(k for job in jobs for k, value in job.items() if value is not None))
    rows = [[job.get(key) for key in header] for job in jobs]
    return [Table("Jobs", header, rows)] if rows else []


# `task=optimize`: the runs and their files.


_MOST_JOBS = 24  # in the terminal; result.json holds them all
_MOST_ROWS = 500  # of a table in the report; the CSV files hold them all


def optimize(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Make the runs, and show the best of them."""
    call = build.call(config, folder, always_journal=config["history"])
    problem, trace = call.problem, BatchRecorder()
    times = recheck_count(config["task"].get("rechecks"), problem)
    runner.announce([call])
    results = runner.run_one(call, trace if problem.space.is_bit_string else None)
    # The rechecks' journal goes below the job's folder, as those of a study do.
    trial = Trial(call.settings, call.backend, folder=folder if call.journal else None)
    best, answers = results.best, Answers.from_results(results)
    if not results.timed_out:
        with contextlib.suppress(OutOfTime):  # the answer is still worth showing
            answers = answers.with_rechecks(runner, trial, times)
    timed_out = results.timed_out or (times > 0 and answers.rechecked is None)
    provenance = {"settings": config, "versions": files.versions()}
    _write_answer(folder / "result.json", problem, best, answers, provenance)
    lead = f"{call.settings.algorithm.name} on {call.backend}, seed {best.seed}"
    if len(results) > 1:
        lead += f", the best of {len(results):,} runs"
    facts, jobs = answer_facts(problem, best, answers, times), hardware_jobs(best)
    course = trace.bit_probabilities(best) if problem.space.is_bit_string else None
    levels = level_tables(best) if course is None else [chances(course, best)]
    generations = generation_tables(problem, best) if config["verbose"] or config["report"] else []
    printed = [*(generations if config["verbose"] else []), *levels]
    printed += [table.head(_MOST_JOBS) for table in jobs]
    outputs = output_tables(best, answers)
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
    (x,) = points_as_lists(problem.space, best.x[None])
    return {"seed": best.seed, "fun": best.fun, **spread, "nfev": best.nfev, "x": x}


def _write_answer(
    path: Path, problem: Problem, best: Result, answers: Answers, provenance: Config
) -> None:
    found = ("params", "fun", "fun_error", "outputs", "maxcv")
    fields = (*found, "nfev", "nit", "success", "message", "seed", "run")
    answer = {"problem": problem.name, "variables": problem.space.names, "x": best.x.tolist()}
    answer |= {field: getattr(best, field) for field in fields}
    answer |= {"maximize": problem.maximize, "scale": answers.scale}  # for a sweep's verdict
    if limits := problem_of(best).limits:
        answer["limits"] = limits.describe()
    answer |= {key: own.item(best.run) for key, own in answers.recheck_columns.items()}
    jobs = {"jobs": best.jobs} if best.jobs else {}
    files.write_json(path, {**answer, "optimum": problem.optimum, **jobs, **provenance})
