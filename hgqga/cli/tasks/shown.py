"""What the terminal and the report show of an optimisation."""

import math
from typing import Any

import numpy as np

from hgqga.arrays import Floats
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.running.result import Result, levels_of, settings_of
from hgqga.studies.contests import Answers, listed
from hgqga.studies.qubits import BitCourse
from hgqga.studies.statistics import Sample
from hgqga.tables import Table, bit_string, box, point, shortened

_MOST_BITS = 64  # in the table of their chances; the report's figure has them all


def facts(problem: Problem, best: Result, answers: Answers, times: int) -> dict[str, str]:
    """The best run's answer, any mean of so many `times` at it, and all the runs in short."""
    sample, history = answers.sample, best.history
    found = {"Answer": "none"} if np.isnan(best.x).any() else _answer(problem, best)
    count = f"{best.nfev:,}"
    if settings_of(best).limits:
        count += f", of which {np.count_nonzero(history.maxcv == 0):,} feasible"
    if answers.rechecked is not None:
        found[f"Mean of {times} fresh values there"] = f"{sample.found[best.run]:.7g}"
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
    found = {"Infeasible answer" if best.maxcv else "Answer": problem.space.in_words(best.x)}
    found |= problem.explain(best.x) if problem.explain else {}
    if best.fun_error is None:
        own = math.isnan(best.fun) or best.fun in best.history.fun
        name, value = f"{extreme} found", f"{best.fun:.10g}" + ("" if own else " (from the prior)")
    else:
        name = f"{extreme}, estimated"
        value = f"{best.fun:.7g} ± {best.fun_error:.2g} (standard error)"
    return found | {"Its value" if best.maxcv else name: value}


def outputs(best: Result, answers: Answers) -> list[Table]:
    """The answer's outputs, and any means of its rechecks, beside their limits."""
    limits, columns = settings_of(best).limits, {"value": best.outputs}
    if answers.rechecked is not None:
        fresh = answers.rechecked.outputs
        columns["rechecked"] = {name: own.item(best.run) for name, own in fresh.items()}
    rows = []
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
    return point(listed(space, x[None])[0])


def _granule(space: Space, edges: Floats) -> str:
    """As `box`, with the choices that it holds in place of their indices."""
    parts = [box([pair]) for pair in edges.tolist()]
    for place, choices in space.texts.items():
        held = choices.values[int(edges[place, 0]) : int(edges[place, 1]) + 1]
        parts[place] = "{" + shortened([*map(str, held)], ", ") + "}"
    return shortened(parts, " x ")


def _point_heading(result: Result) -> str:
    return f"point ({shortened(result.settings['variables'], ', ')})"


def levels(result: Result) -> list[Table]:
    """Each level's best point, or under noise, where that is mere luck, its median value."""
    space, noisy, rows = settings_of(result).space, result.fun_error is not None, []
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


def chances(course: BitCourse, result: Result) -> Table:
    """A few generations, with a digit for each bit."""
    places = np.unique(np.linspace(0, len(course.generations) - 1, 6).round().astype(int))
    tenths = (10 * course.chances[places, :_MOST_BITS] + 1e-9).astype(int).clip(max=9)
    rows = [
        [number, "".join(map(str, own))]
        for number, own in zip(course.generations[places].tolist(), tenths, strict=True)
    ]
    rows.append(["answer", bit_string(result.x[:_MOST_BITS].tolist())])
    bits = f"bits 1 to {tenths.shape[1]}"
    return Table(f"{course.quantity}, in tenths (9 is 90% or more)", ["generation", bits], rows)


def generations(problem: Problem, result: Result) -> list[Table]:
    """Every point of the run, with the outputs that have limits."""
    space, history, limits = problem.space, result.history, settings_of(result).limits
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
