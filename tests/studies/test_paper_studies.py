"""The paper's three studies through the command: tuning, comparison and robustness."""

from collections import defaultdict

import numpy as np
import pytest
from scipy import stats


def values_by(rows, *columns):
    values = defaultdict(list)
    for row in rows:
        values[tuple(row[column] for column in columns)].append(float(row["fun"]))
    return values


def test_the_tuning_study_and_its_winners_overrides(cli):
    outcome = cli("experiment=tuning")
    rows, problems = outcome.rows("runs"), outcome.json("summary")["problems"]
    values = values_by(rows, "problem", "setting")
    assert (len(rows), len(problems), len(values)) == (6720, 14, 14 * 32)
    assert {row["nfev"] for row in rows} == {"72"}
    assert {"D_pi/8_0.15_3_7", "R_pi/16_0.3_pi/8_4_5"} <= set(problems["f1"]["settings"])
    for name, found in problems.items():
        assert found["winner"] == min(found["settings"], key=lambda s: np.mean(values[name, s]))
    winner = problems["f6"]
    (seed,) = {r["seed"] for r in rows if (r["problem"], r["setting"]) == ("f6", winner["winner"])}
    assert winner["overrides"] in outcome.out
    again = cli("problem=f6", *winner["overrides"].split(), f"seed={seed}", "runs=15").rows("runs")
    assert [float(row["fun"]) for row in again] == values["f6", winner["winner"]]


@pytest.mark.parametrize(
    ("overrides", "labels"),
    [
        ("task.grid.elitism=P task.grid.delta=null task.grid.mu=[0.5] +task.grid.bits=[4,6]", 4),
        ("algorithm=hqga", 32),
        ("algorithm=adaptive", 1),
    ],
)
def test_the_grid_is_config(cli, overrides, labels):
    outcome = cli(
        "task=tune",
        "problem=onemax",
        "problem.dimensions=25",
        "runs=2",
        "maxfev=9",
        *overrides.split(),
    )
    found = outcome.json("summary")["problems"]["onemax"]
    assert len(found["settings"]) == labels
    assert found["settings"][found["winner"]]["mean"] == max(
        s["mean"] for s in found["settings"].values()
    )


def test_the_comparison(cli):
    names = ["f1", "f3", "f6", "f8", "f10"]
    chosen = [f"task.problems=[{','.join(names)}]", "seed=1"]
    outcome, tuning = cli("task=compare", "runs=40", *chosen), cli("task=tune", *chosen)
    rows, summary = outcome.rows("runs"), outcome.json("summary")
    values = values_by(rows, "problem", "algorithm")
    budgets = {(row["algorithm"], row["nfev"]) for row in rows}
    assert budgets - {("hqga", "24"), ("hqga", "18")} == {
        (name, "72") for name in ("hgqga", "hqga_equal", "random", "adaptive")
    }
    assert not {row["seed"] for row in rows} & {row["seed"] for row in tuning.rows("runs")}
    for name in names:
        assert (
            summary["problems"][name]["setting"]
            == tuning.json("summary")["problems"][name]["winner"]
        )
    for rival, verdict in summary["overall"].items():
        ours, theirs = (
            np.array([np.mean(values[n, side]) for n in names]) for side in ("hgqga", rival)
        )
        assert verdict["p_value"] == pytest.approx(stats.wilcoxon(ours, theirs).pvalue)
        gains = 100 * (theirs - ours) / np.maximum(abs(ours), abs(theirs))
        assert verdict["mean_improvement_percent"] == pytest.approx(gains.mean())
    assert summary["overall"]["hqga"]["hgqga_wins"] >= 3
    assert summary["overall"]["adaptive"]["hgqga_wins"] == 0


def test_robustness_on_guadalupe(cli):
    outcome = cli("experiment=robustness", "problem=f3", "runs=6", "algorithm.iterations=1")
    values = values_by(outcome.rows("runs"), "backend")
    assert list(values) == [("noiseless",), ("ibm_fake (guadalupe)",)]
    p_value = outcome.json("summary")["problems"]["f3"]["p_value"]
    differences = np.subtract(*values.values())
    assert p_value == pytest.approx(stats.wilcoxon(differences[differences != 0]).pvalue)


def test_robustness_of_identical_samples(cli):
    summary = cli("task=robustness", "backend=numpy").json("summary")
    assert [problem["p_value"] for problem in summary["problems"].values()] == [1] * 10
