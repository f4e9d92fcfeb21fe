"""The report of one optimisation."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from hgqga.problems.problem import Problem
from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.run.bits import plot_bits
from hgqga.reports.run.convergence import plot_convergence
from hgqga.reports.run.granules import plot_granules
from hgqga.reports.run.outputs import plot_outputs
from hgqga.running.result import Result, detached
from hgqga.studies.qubits import BitCourse
from hgqga.tables import Table

_OF_QUBITS = "By the circuits, without noise, as the mean over a generation's chromosomes."


def write_run_report(
    folder: Path,
    problem: Problem,
    result: Result,
    course: BitCourse | None,
    lead: str,
    facts: Mapping[str, str],
    tables: tuple[Sequence[Table], Sequence[Table]],
    provenance: Mapping[str, Any],
) -> None:
    """`tables` go before and after the plots.

    A user's own function is never evaluated again, so only a built-in one gets its curve.
    """
    result = detached(result)
    function = problem.function if problem.built_in else None
    granules = partial(plot_granules, result, function, vectorized=True)
    convergence = partial(plot_convergence, result, None if course else problem.optimum)
    search = Section("The search, granule by granule", pictures=[Picture("granules", granules)])
    if course is not None:  # a bit string has no granules to speak of
        bits = Picture("bits", partial(plot_bits, course, result.x))
        search = Section("The search, bit by bit", _OF_QUBITS * course.of_qubits, [bits])
    plots = [search, Section("Convergence", pictures=[Picture("convergence", convergence)])]
    if result.history.outputs:
        outputs = Picture("outputs", partial(plot_outputs, result))
        plots.append(Section("Outputs", pictures=[outputs]))
    before, after = (Section(tables=each) for each in tables)
    sections = [before, *plots * bool(result.nfev), after, settings_section(**provenance)]
    write_report(folder, problem.name, lead, sections, facts)
