"""The report of a study."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from hgqga.reports.page import Picture, Section, settings_section, write_report
from hgqga.reports.study.boxes import plot_boxes
from hgqga.reports.study.curves import plot_curves, plot_ecdf
from hgqga.reports.study.errors import errors_section
from hgqga.reports.study.ranks import plot_ranks
from hgqga.studies.findings import Findings

_BOXES = (
    "A box spans the quartiles, with a line at the median and a red dot at the mean. The red box "
    "has the best mean. Outliers are crosses, left out where there are many boxes."
)
_CURVES = (
    "The best value so far or, for real variables with a known optimum, its distance from that, "
    "down to 1e-10. A line is the median run, and its band spans the quartiles. convergence.csv "
    "has the numbers."
)
_ECDF = (
    "Over all runs and problems, with 51 targets for each. For real variables with a known optimum "
    "they lie 100 to 1e-8 from it. Otherwise they lie evenly from the median run's best after "
    "ten evaluations to the optimum, or the best value that any run found. ecdf.csv has the "
    "numbers."
)
_FEASIBLE = " Only feasible points count, and a line begins once half of the runs have one."
_NOISY = "Problems with noise have no curves, since their best value so far is a lucky draw."


def write_study_report(folder: Path, findings: Findings, provenance: Mapping[str, Any]) -> None:
    """The tables, and whichever plots the study has data for."""
    boxes, curves = [], []
    for number, contest in enumerate(findings.contests, 1):
        problem, name = contest.problem, f"{number:02}-{contest.problem.name}"
        boxes.append(
            Picture(name, partial(plot_boxes, problem.name, contest.samples, contest.best))
        )
        if contest.curves and not contest.rechecks:
            optimum = None if problem.space.is_discrete else problem.optimum
            plot = partial(plot_curves, problem.name, contest.curves, optimum)
            curves.append(Picture(f"convergence-{name}", plot))
    has_limits = any(contest.problem.limits for contest in findings.contests)
    friedman = findings.summary.get("friedman")
    plots = [
        Section(
            "Mean ranks", "", [Picture("ranks", partial(plot_ranks, friedman))] if friedman else []
        ),
        Section(
            "Targets reached",
            _ECDF,
            [Picture("ecdf", partial(plot_ecdf, findings.ecdf))] if findings.ecdf else [],
        ),
        Section("Convergence", _CURVES + _FEASIBLE * has_limits, curves),
        Section("Box plots", _BOXES, boxes),
        errors_section(findings.errors),
    ]
    is_noisy = any(contest.curves and contest.rechecks for contest in findings.contests)
    sections = [
        Section(text=_NOISY * is_noisy, tables=findings.tables),
        *(section for section in plots if section.pictures),
        Section(tables=findings.details),
        settings_section(**provenance),
    ]
    write_report(folder, findings.title, findings.method, sections, facts={})
