"""What a comparison's runs say: its summary, tables and headline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hgqga.studies.findings import TOLERANCES, Contest
from hgqga.studies.statistics import improvement, rankable, signed_rank
from hgqga.studies.trial import Trial
from hgqga.tables import Table

_LIMITS = [f"{tolerance:.0e}" for tolerance in TOLERANCES]


class Verdicts:
    """The first contender against each other. `winners` hold each one's setting on a problem."""

    def __init__(
        self,
        contests: Sequence[Contest],
        fields: Sequence[Mapping[str, Trial]],
        winners: Sequence[Mapping[str, str]],
    ) -> None:
        self._contests, self._labels = contests, list(fields[0])
        self._ours, *self._rivals = self._labels
        self._problems = {
            contest.problem.name: self._against_each(contest, field, won)
            for contest, field, won in zip(contests, fields, winners, strict=True)
        }
        self._overall = {rival: self._over_the_problems(rival) for rival in self._rivals}
        self._formula = (
            f"Improvement = (rival's mean − {self._ours}'s mean) / the larger of the two in size, "
            f"with the sign turned for a maximised problem. Above zero, {self._ours} is better."
        )

    def _against_each(
        self, contest: Contest, field: Mapping[str, Trial], won: Mapping[str, str]
    ) -> dict[str, Any]:
        described = {
            label: {
                "evaluations": trial.settings.budget,
                "algorithm": trial.settings.algorithm.settings(),
                **contest.describe(label),
            }
            for label, trial in field.items()
        }
        sign, values = contest.sign, contest.values
        for rival in self._rivals:
            gain = improvement(sign * contest.mean(self._ours), sign * contest.mean(rival))
            p_value = signed_rank(sign * values[self._ours], sign * values[rival])
            described[rival] |= {"improvement_percent": gain, "p_value": p_value}
        return {"setting": won[self._ours], **described}

    def _over_the_problems(self, rival: str) -> dict[str, Any]:
        sides = self._ours, rival
        means = [rankable([c.sign * c.mean(side) for c in self._contests]) for side in sides]
        medians = [rankable([c.sign * c.median(side) for c in self._contests]) for side in sides]
        gains = [problem[rival]["improvement_percent"] for problem in self._problems.values()]
        gains = [gain for gain in gains if gain is not None]
        wins = int(np.sum(means[0] < means[1]))
        return {
            f"{self._ours}_wins": wins,
            "wins": wins,
            "median_wins": int(np.sum(medians[0] < medians[1])),
            "mean_improvement_percent": float(np.mean(gains)) if gains else None,
            "median_improvement_percent": float(np.median(gains)) if gains else None,
            "p_value": signed_rank(*means),
        }

    def _within(self, label: str) -> dict[str, float]:
        """The share of runs near the optimum, over the problems that have a known one."""
        known = [p[label]["within"] for p in self._problems.values() if "within" in p[label]]
        return {limit: float(np.mean([k[limit] for k in known])) for limit in _LIMITS if known}

    def summary(self) -> dict[str, Any]:
        """The keys of `summary.json`."""
        return {
            "algorithm": self._ours,
            "formula": self._formula,
            "overall": self._overall,
            "within": {label: self._within(label) for label in self._labels},
            "problems": self._problems,
        }

    def headline(self) -> dict[str, Any]:
        """The subject's results, and on how many problems its mean beats each rival's."""
        found: dict[str, Any] = {}
        if len(self._contests) == 1:
            (contest,) = self._contests
            found = {"mean": contest.mean(self._ours), "median": contest.median(self._ours)}
        if within := self._within(self._ours):
            found[f"within_{_LIMITS[0]}"] = within[_LIMITS[0]]
        return found | {f"beats_{rival}": each["wins"] for rival, each in self._overall.items()}

    def tables(self) -> list[Table]:
        """For the terminal and the report."""
        return [self._averages("mean"), self._averages("median"), self._shares(), self._verdicts()]

    def details(self) -> list[Table]:
        """For the report alone."""

        def against(rival: Mapping[str, Any]) -> str:
            return f"{_percent(rival['improvement_percent']) or '-'} (p = {rival['p_value']:.2g})"

        rows = [
            [name, problem["setting"], *(against(problem[rival]) for rival in self._rivals)]
            for name, problem in self._problems.items()
        ]
        title = f"The improvement of {self._ours} on each rival, with Wilcoxon's p over the runs"
        tables = [Table(title, ["problem", "its setting", *self._rivals], rows)]
        near = [
            [name, *(f"{problem[label]['within'][_LIMITS[0]]:.0%}" for label in self._labels)]
            for name, problem in self._problems.items()
            if "within" in problem[self._ours]
        ]
        title = f"Share of runs that end within {_LIMITS[0]} of the optimum"
        return tables + [Table(title, ["problem", *self._labels], near)] * (len(near) > 1)

    def _averages(self, kind: str) -> Table:
        rows = [
            [name, *(problem[label][kind] for label in self._labels)]
            for name, problem in self._problems.items()
        ]
        return Table(f"{kind.title()} of the best values", ["problem", *self._labels], rows)

    def _shares(self) -> Table:
        rows = []
        for label in self._labels:
            budgets = [problem[label]["evaluations"] for problem in self._problems.values()]
            budget = " to ".join(f"{n:,}" for n in sorted({min(budgets), max(budgets)}))
            rows.append(
                [label, budget, *(f"{share:.0%}" for share in self._within(label).values())]
            )
        limits = [f"within {limit}" for limit in self._within(self._ours)]
        title = "Budget, and share of runs that end near the optimum" if limits else "Budget"
        return Table(title, ["algorithm", "evaluations", *limits], rows)

    def _verdicts(self) -> Table:
        count = len(self._contests)
        rows = [
            [
                rival,
                f"{verdict['wins']} of {count}",
                f"{verdict['median_wins']} of {count}",
                _percent(verdict["mean_improvement_percent"]),
                _percent(verdict["median_improvement_percent"]),
                f"{self._p_value(rival):.3g}",
            ]
            for rival, verdict in self._overall.items()
        ]
        header = [
            "rival",
            "better mean",
            "better median",
            "mean improvement",
            "its median",
            "Wilcoxon p",
        ]
        over = "the problems' means" if count > 1 else "the runs"
        return Table(f"{self._ours} against each rival, over {over}", header, rows, self._formula)

    def _p_value(self, rival: str) -> float:
        """Over one problem's mean it would always be 1, so there it is over the runs."""
        first, *others = self._problems.values()
        return float((self._overall if others else first)[rival]["p_value"])


def _percent(value: float | None) -> str | None:
    return None if value is None else f"{value:+.3g}%"
