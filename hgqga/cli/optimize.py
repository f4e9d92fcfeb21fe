"""`task=optimize`: makes the runs, prints the best one's tables, and writes the job's files.

A run's *answer* is the point that it returns. Under noise, its *rechecks* are fresh evaluations of
that point.
"""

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
from hgqga.backends.hardware.spending import Billed
from hgqga.cli import build
from hgqga.cli.conf import Config
from hgqga.cli.terminal import Unsuccessful, format_facts, show, wrap
from hgqga.engine.runner import OutOfTime, Runner
from hgqga.journal import Journal
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.result import (
    FINISHED,
    TIMED_OUT,
    Result,
    Results,
    answer_is_from_prior,
    levels_of,
    problem_of,
)
from hgqga.studies.progress import BatchRecorder, BitProbabilities
from hgqga.studies.statistics import Sample
from hgqga.studies.trial import Answers, Trial, points_as_lists, recheck_count
from hgqga.tables import Table, bit_string, box, cell, join_first_few, point

_MAX_PRINTED_JOBS = 24  # lines; result.json holds every job
_KEYS_OF_EQUAL_JOBS = ("device", "instance", "circuits", "shots", "cost", "failed")
_MAX_REPORT_ROWS = 500  # of a table; the CSV files hold them all
_MAX_PRINTED_BITS = 64  # in the table of their probabilities; the report's figure has them all
_ORIGIN_COLUMNS = ("run", "evaluation", "level", "generation", "chromosome")  # of history.csv
_RESULT_FIELDS = (
    *("params", "fun", "fun_error", "outputs", "maxcv"),
    *("nfev", "nit", "success", "message", "seed", "run"),
)


def optimize(config: Config, folder: Path, runner: Runner) -> dict[str, Any]:
    """Make the runs, show the best one and write the files. Return the job's summary.

    Raise `OutOfTime` or `Unsuccessful`, after writing the files, if that is how the runs ended.
    """
    call = build.build_call(config, folder, always_journal=config["history"])
    problem, recorder = call.problem, BatchRecorder()
    is_bit_string = problem.space.is_bit_string
    rechecks = recheck_count(config["task"].get("rechecks"), problem)
    runner.announce([call])
    is_device = isinstance(call.backend, Billed)
    results = runner.run_one(call, recorder if is_bit_string or is_device else None)
    # The rechecks' journal goes below the job's folder, as those of a study do.
    trial = Trial(call.settings, call.backend, folder=folder if call.journal else None)
    best, answers = results.best, Answers.from_results(results)
    if not results.timed_out:
        with contextlib.suppress(OutOfTime):  # the answer is still worth showing
            answers = answers.with_rechecks(runner, trial, rechecks)
    timed_out = results.timed_out or (rechecks > 0 and answers.rechecked is None)
    provenance = {"settings": config, "versions": files.versions()}
    _write_result(folder / "result.json", problem, best, answers, provenance)

    lead = f"{call.settings.algorithm.name} on {call.backend}, seed {best.seed}"
    if len(results) > 1:
        lead += f", the best of {len(results):,} runs"
    facts, jobs = _summary_facts(problem, best, answers, rechecks), _hardware_job_tables(best)
    probabilities = recorder.bit_probabilities(best) if is_bit_string else None
    levels = _level_tables(best) if probabilities is None else [_bit_table(probabilities, best)]
    generations = _generation_tables(problem, best) if config["verbose"] or config["report"] else []
    outputs = _output_tables(best, answers)
    printed = [*generations, *levels] if config["verbose"] else [*levels]
    printed += [table.head(_MAX_PRINTED_JOBS) for table in jobs]
    show(wrap(f"{problem.name}: {lead}"), *printed, *outputs, format_facts(facts))
    # A failure's message is printed later, as the job's error.
    if (best.success or timed_out) and best.message != FINISHED:
        show("\n" + wrap(best.message))

    if config["history"]:
        _write_history(folder / "history.csv", results)
    if len(results) > 1:
        files.write_csv(folder / "runs.csv", answers.columns(problem))
    if config["report"]:
        from hgqga.reports.device import device_sections  # late: these load matplotlib
        from hgqga.reports.run import write_run_report

        of_device = []
        if best.jobs and call.journal:
            of_device = device_sections(recorder.largest_circuit(), Journal(call.journal), jobs)
        details = [table.head(_MAX_REPORT_ROWS) for table in (*levels, *generations)]
        lead, tables = f"{lead}. {best.message}", (outputs, details)
        write_run_report(
            folder, problem, best, probabilities, lead, facts, tables, provenance, of_device
        )
    show(f"\nOutput: {folder}")

    if timed_out:
        raise OutOfTime(TIMED_OUT)
    if not best.success:
        raise Unsuccessful(best.message)
    mean = {"mean": answers.sample.mean} if len(results) > 1 else {}
    (x,) = points_as_lists(problem.space, best.x[None])
    return {"seed": best.seed, "fun": best.fun, **mean, "nfev": best.nfev, "x": x}


# The files.


def _write_result(
    path: Path, problem: Problem, best: Result, answers: Answers, provenance: Config
) -> None:
    content = {"problem": problem.name, "variables": problem.space.names, "x": best.x.tolist()}
    content |= {field: getattr(best, field) for field in _RESULT_FIELDS}
    content |= {"maximize": problem.maximize, "scale": answers.scale}  # for a sweep's verdict
    if limits := problem_of(best).limits:
        content["limits"] = limits.describe()
    content |= {key: column.item(best.run) for key, column in answers.recheck_columns.items()}
    jobs = {"jobs": best.jobs} if best.jobs else {}
    files.write_json(path, {**content, "optimum": problem.optimum, **jobs, **provenance})


def _write_history(path: Path, results: Results) -> None:
    """Write a CSV file with a row for each evaluation of each run.

    An existing file with the same points and values is kept. The reason is that a resumed run may
    have lost the generation numbers, which the old file still shows.
    """
    is_evaluated = np.arange(results.histories.fun.shape[1]) < results.nfev[:, None]
    run, slot = is_evaluated.nonzero()
    numbering = {"run": run, "evaluation": slot + 1}
    evaluations = _evaluation_columns(results, is_evaluated)
    if path.is_file() and _holds_same_numbers(path, numbering | evaluations):
        return
    level, generation, chromosome = (array[is_evaluated] for array in results.origins())
    origins = {
        "level": np.ma.masked_array(level, level == 0),
        "generation": np.ma.masked_array(generation, level == 0),
        "chromosome": chromosome,
    }
    files.write_csv(path, {**numbering, **origins, **evaluations})


def _evaluation_columns(results: Results, is_evaluated: Mask) -> dict[str, Any]:
    """Return the variables, `fun`, the outputs and `maxcv` as columns for `history.csv`.

    A column is an array, except that one of text choices is a list.
    """
    histories, space = results.histories, results.problem.space
    maxcv = {"maxcv": results.violations()[is_evaluated]} if results.problem.limits else {}
    reserved, columns = (*_ORIGIN_COLUMNS, "fun", *maxcv), {}
    for index, (name, x) in enumerate(zip(space.names, histories.x[is_evaluated].T, strict=True)):
        if choices := space.text_choices.get(index):
            x = [_choice_cell(choices.value(choice)) for choice in x.tolist()]
        columns[f"x.{name}" if name in reserved else name] = x
    columns["fun"] = histories.fun[is_evaluated]
    for name, output in histories.outputs.items():
        is_taken = name in reserved or name in space.names
        columns[f"out.{name}" if is_taken else name] = output[is_evaluated]
    return columns | maxcv


def _choice_cell(choice: Any) -> Any:
    return "None" if choice is None else choice  # an empty cell could be the empty text


def _holds_same_numbers(path: Path, columns: Mapping[str, Any]) -> bool:
    """Return True if the numeric columns of an existing `history.csv` equal `columns`.

    The file's level, generation and chromosome are not compared.
    """
    is_numeric = [isinstance(column, np.ndarray) for column in columns.values()]
    expected = np.column_stack([*itertools.compress(columns.values(), is_numeric)])
    try:
        with path.open(encoding="utf-8", newline="") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a file without rows
            header = next(csv.reader(file), ())
            indices = [0, 1, *range(len(_ORIGIN_COLUMNS), len(header))]
            numeric = [index for index, flag in zip(indices, is_numeric, strict=True) if flag]
            dialect: dict[str, Any] = {"delimiter": ",", "quotechar": '"', "comments": None}
            stored = np.loadtxt(file, usecols=numeric, ndmin=2, **dialect)
    except (ValueError, csv.Error):
        return False
    return np.array_equal(stored, expected, equal_nan=True)


# What the terminal and the report show. A list of tables is empty if there is nothing to show.


def _summary_facts(
    problem: Problem, best: Result, answers: Answers, rechecks: int
) -> dict[str, str]:
    """Return labelled lines about the best point found, the evaluations, and all the runs.

    `rechecks` is the number of fresh evaluations that were made at that point.
    """
    sample = answers.sample
    facts = {"Answer": "none"} if np.isnan(best.x).any() else _answer_facts(problem, best)
    evaluations = f"{best.nfev:,}"
    if problem_of(best).limits:
        evaluations += f", of which {np.count_nonzero(best.history.maxcv == 0):,} feasible"
    if answers.rechecked is not None:
        facts[f"Mean of {rechecks} fresh values there"] = f"{sample.raw_values[best.run]:.7g}"
        evaluations += f", and those {rechecks}"
    facts["Evaluations"] = evaluations
    if problem.optimum is not None and not math.isnan(value := sample.values[best.run]):
        gap = f"{abs(value - problem.optimum):.2g} in value"
        if problem.optimisers and not problem.space.is_bit_string:
            gap += f", {min(math.dist(best.x, x) for x in problem.optimisers):.2g} in x"
        facts["Distance from the known optimum"] = gap
    if len(sample.values) > 1:
        averages = f"mean {sample.mean:.7g}, median {sample.median:.7g}"
        facts["Over all runs"] = sample.with_failures(averages)
    return facts


def _answer_facts(problem: Problem, best: Result) -> dict[str, str]:
    """Return labelled lines with the best point found and its objective value."""
    facts = {"Infeasible answer" if best.maxcv else "Answer": problem.space.format_point(best.x)}
    if problem.explain:
        facts |= problem.explain(best.x)
    extreme = "Maximum" if problem.maximize else "Minimum"
    if best.fun_error is None:
        label, value = f"{extreme} found", f"{best.fun:.10g}"
        if answer_is_from_prior(best):
            value += " (from the prior)"
    else:
        label = f"{extreme}, estimated"
        value = f"{best.fun:.7g} ± {best.fun_error:.2g} (standard error)"
    facts["Its value" if best.maxcv else label] = value
    return facts


def _output_tables(best: Result, answers: Answers) -> list[Table]:
    """Tabulate the objective's further outputs at the best point, with any limits on them.

    If the point was evaluated afresh, the means of those outputs are shown too.
    """
    if np.isnan(best.x).any():
        return []
    limits, columns = problem_of(best).limits, {"value": best.outputs}
    if answers.rechecked is not None:
        means = answers.rechecked.outputs
        columns["rechecked"] = {name: by_run.item(best.run) for name, by_run in means.items()}
    header = ["output", *columns]
    if limits:
        header += ["low", "high", "within"]
    rows = []
    for name in {**limits, **best.outputs}:
        values = [column.get(name, math.nan) for column in columns.values()]
        row: list[Any] = [name, *("missing" if math.isnan(value) else value for value in values)]
        if name in limits:
            low, high = limits[name]
            row += [*limits.describe()[name], _yes_or_no(low <= values[-1] <= high)]
        elif limits:
            row += [None, None, None]
        rows.append(row)
    return [Table("Outputs at the answer", header, rows)] if rows else []


def _level_tables(result: Result) -> list[Table]:
    """Tabulate each level's search box and its best point or, under noise, its median value."""
    space, is_noisy, rows = problem_of(result).space, result.fun_error is not None, []
    for level in levels_of(result):
        row: list[Any] = [level.number, _format_granule(space, level.granule)]
        if is_noisy:  # the best point would be mere luck
            row += [len(level.fun), Sample(level.fun, result.settings["maximize"]).median]
        else:
            note = " (infeasible)" if level.maxcv[level.best] else ""
            row += [_format_x(space, level.x[level.best]), f"{level.fun[level.best]:.10g}{note}"]
        rows.append(row)
    if is_noisy:
        header = ["level", "granule", "evaluations", "median value"]
    else:
        header = ["level", "granule", f"best {_point_heading(result)}", "value"]
    return [Table("Levels", header, rows)] if rows else []


def _bit_table(probabilities: BitProbabilities, result: Result) -> Table:
    """Tabulate each bit's probability of 1 in tenths, for a few evenly spaced generations."""
    generations = probabilities.generations
    indices = np.unique(np.linspace(0, len(generations) - 1, 6).round().astype(int))
    tenths = (10 * probabilities.values[indices, :_MAX_PRINTED_BITS] + 1e-9).astype(int).clip(max=9)
    rows = [
        [number, "".join(map(str, digits))]
        for number, digits in zip(generations[indices].tolist(), tenths, strict=True)
    ]
    rows.append(["answer", bit_string(result.x[:_MAX_PRINTED_BITS].tolist())])
    title = f"{probabilities.quantity}, in tenths (9 is 90% or more)"
    return Table(title, ["generation", f"bits 1 to {tenths.shape[1]}"], rows)


def _generation_tables(problem: Problem, result: Result) -> list[Table]:
    """Tabulate every point of a run by generation, with the outputs that have limits."""
    space, history, limits = problem.space, result.history, problem_of(result).limits
    limited = {name: history.outputs[name] for name in limits if name in history.outputs}
    is_bit_string = space.is_bit_string
    point_header = ["string"] if is_bit_string else ["chromosome", _point_heading(result)]
    header = ["level", "generation", *point_header, "value", *limited]
    if limits:
        header.append("feasible")
    rows = []
    for generation in result.generations:
        points = zip(generation.chromosomes, generation.x, generation.evaluation, strict=True)
        for chromosome, x, slot in points:
            row: list[Any] = [generation.level, generation.number]
            if is_bit_string:
                row.append(bit_string(x.tolist()))
            else:
                row += [chromosome or None, _format_x(space, x)]
            row.append(f"{history.fun[slot]:.10g}")
            row += [output.item(slot) for output in limited.values()]
            if limits:
                row.append(_yes_or_no(history.maxcv[slot] == 0))
            rows.append(row)
    return [Table("Generations", header, rows)] if rows else []


def _hardware_job_tables(result: Result) -> list[Table]:
    """Tabulate what was sent to a device, with one line for jobs of the same size and price."""
    groups: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for job in result.jobs:
        groups.setdefault(tuple(map(job.get, _KEYS_OF_EQUAL_JOBS)), []).append(job)
    reported = (key for job in result.jobs for key, value in job.items() if value is not None)
    keys = [key for key in dict.fromkeys(reported) if key != "id"]
    rows = [
        [len(jobs), jobs[0]["id"], *(_span([job.get(key) for job in jobs]) for key in keys)]
        for jobs in groups.values()
    ]
    note = "The figures are those of each job. result.json lists every job, with its id."
    return [Table("Jobs", ["jobs", "first id", *keys], rows, note)] if rows else []


def _span(values: list[Any]) -> Any:
    """Return the one value in a list, or else its range as "3 to 5". None does not count."""
    distinct = sorted({value for value in values if value is not None})
    if len(distinct) > 1:
        return f"{cell(distinct[0])} to {cell(distinct[-1])}"
    return distinct[0] if distinct else None


def _yes_or_no(holds: bool) -> str:
    return "yes" if holds else "no"


def _format_x(space: Space, x: Floats) -> str:
    return point(points_as_lists(space, x[None])[0])


def _format_granule(space: Space, edges: Floats) -> str:
    """Format a search box's (low, high) pairs as a product of intervals and sets of choices."""
    parts = [box([pair]) for pair in edges.tolist()]
    for index, choices in space.text_choices.items():
        inside = choices.values[int(edges[index, 0]) : int(edges[index, 1]) + 1]
        parts[index] = "{" + join_first_few([*map(str, inside)], ", ") + "}"
    return join_first_few(parts, " x ")


def _point_heading(result: Result) -> str:
    return f"point ({join_first_few(result.settings['variables'], ', ')})"
