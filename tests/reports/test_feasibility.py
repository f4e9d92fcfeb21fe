"""Outputs, limits and choices in the plots, and in what `task=optimize` shows and writes."""

import html
import io
import shutil
from pathlib import Path

import numpy as np
import pytest

import hgqga
from hgqga.reports import plot_convergence, plot_granules, plot_outputs
from tests.reports.test_plots import labelled

pytestmark = pytest.mark.filterwarnings("error")

KINDS = ["=1+1", "<b>$x^$</b>", 'a, "b" #c', None]
MODEL = f"""
KINDS = {KINDS!r}
def part(p):
    size = p["maxcv"] + p["level"]
    return {{"fun": size + KINDS.index(p["kind"]), "stress": 1 / size, "level": 2 * size}}
never = {{"type": "ineq", "fun": lambda p: -1.0}}
"""
YAML = """
function: model.py:part
variables:
  maxcv: [0.1, 1]
  kind: {choices: ["=1+1", "<b>$x^$</b>", 'a, "b" #c', null]}
  level: {choices: [0.5, 0, 0.25]}
limits:
  stress: [null, 1]
"""


@pytest.fixture
def part(cli):
    Path("model.py").write_text(MODEL)
    Path("part.yaml").write_text(YAML)
    return lambda *more, **options: cli("problem=part.yaml", "seed=1", *more, **options)


def beam(x):
    return {"fun": sum(x), "stress": 1 / sum(x)}


@pytest.mark.parametrize("variables", [1, 2, 3])
def test_the_plots_tell_the_feasible_points_from_the_others(variables):
    limits, floor = {"stress": (None, 2 / variables)}, variables / 2
    result = hgqga.minimize(beam, [(0.1, 1)] * variables, limits=limits, seed=1, maxfev=24)
    feasible = result.history.x.sum(axis=1) >= floor
    assert 0 < feasible.sum() < 24
    for figure in plot_granules(result), plot_convergence(result), plot_outputs(result):
        counts = [len(labelled(figure)[key].get_offsets()) for key in ("evaluated", "infeasible")]
        assert counts == [feasible.sum(), (~feasible).sum()]
    assert list(labelled(plot_outputs(result))["limit"].get_ydata()) == [2 / variables] * 2
    for given in result, [result] * 3:
        assert (
            floor <= np.nanmin(plot_convergence(given).axes[0].lines[0].get_ydata()) == result.fun
        )


def test_a_function_is_drawn_where_it_is_feasible_and_never_called_where_it_is_barred():
    def function(p):
        assert p["w"] <= 0.8
        return beam([p["w"]])

    constraint, limits = {"type": "ineq", "fun": lambda p: 0.8 - p["w"]}, {"stress": (None, 2)}
    options = {"constraints": constraint, "limits": limits, "seed": 1, "maxfev": 9}
    result = hgqga.minimize(function, {"w": (0.1, 1)}, **options)
    x, y = plot_granules(result, function).axes[0].lines[0].get_data()
    assert (np.isfinite(y) == ((x >= 0.5) & (x <= 0.8))).all()


@pytest.mark.parametrize("others", [0, 1, 2])
@pytest.mark.parametrize("choices", [["$a^$", "b", None], [470, 10, 2200]])
def test_an_axis_of_choices_carries_their_labels(choices, others):
    def function(p):
        return choices.index(p["kind"])

    bounds = {"kind": {"choices": choices}} | {f"x{i}": (0, 1) for i in range(others)}
    figure = plot_granules(hgqga.minimize(function, bounds, seed=1, maxfev=20), function)
    axis = figure.axes[0].yaxis if others == 2 else figure.axes[0].xaxis
    labels = [label.get_text() for label in axis.get_ticklabels()]
    assert labels == (["10", "470", "2200"] if 10 in choices else ["$a^$", "b", "None"])
    if others == 2:
        assert labels[int(labelled(figure)["answer"].get_ydata()[0])] == str(choices[0])
    figure.savefig(io.BytesIO(), format="svg")


def test_a_wild_output_does_not_flatten_the_others():
    outputs = iter([1e9, *range(19)])
    result = hgqga.minimize(
        lambda x: {"fun": x[0], "gain": next(outputs)}, (0, 1), x0=[1], maxfev=20
    )
    figure = plot_outputs(result)
    assert labelled(figure)["off the scale"].get_offsets()[:, 0].tolist() == [1]
    assert 18 < figure.axes[0].get_ylim()[1] < 100


def test_a_run_without_outputs_has_none_to_plot():
    with pytest.raises(ValueError, match="no outputs"):
        plot_outputs(hgqga.minimize(sum, (0, 1), maxfev=3))


def test_the_files_and_the_report_keep_text_and_outputs(part):
    outcome = part("algorithm=random", "maxfev=30", "runs=2", "report=true")
    result, rows = outcome.json(), outcome.rows()
    assert list(rows[0])[5:] == [
        "x.maxcv",
        "kind",
        "x.level",
        "fun",
        "stress",
        "out.level",
        "maxcv",
    ]
    assert {row["kind"] for row in rows} == {"'=1+1", *KINDS[1:3], "None"}
    for row in rows:
        stress = 1 / (float(row["x.maxcv"]) + float(row["x.level"]))
        assert (float(row["stress"]), float(row["maxcv"])) == (stress, max(0, stress - 1))
    feasible = [float(row["fun"]) for row in rows if float(row["stress"]) <= 1]
    assert result["fun"] == min(feasible) > min(float(row["fun"]) for row in rows)
    assert (result["maxcv"], result["limits"]) == (0, {"stress": [None, 1]})
    assert result["outputs"]["stress"] == 1 / (
        result["params"]["maxcv"] + result["params"]["level"]
    )
    assert repr(result["params"]["kind"]) in outcome.rows("runs")[result["run"]]["x"]
    page = (outcome.folder / "report.html").read_text("utf-8")
    assert "<b>" not in page
    assert KINDS[1] in html.unescape(page)
    assert (outcome.folder / "figures" / "outputs.svg").exists()
    line = f"stress {result['outputs']['stress']:.7g} - 1 yes"
    assert line in " ".join(outcome.out.split())

    shutil.copy(outcome.folder / "history.csv", "earlier.csv")
    again = part("algorithm=adaptive", "prior=earlier.csv", f"target={result['fun']}")
    assert (again.json()["params"], again.json()["nfev"]) == (result["params"], 0)
    assert not again.err


def test_a_history_with_text_that_holds_the_same_evaluations_stays(part, cli):
    path = part("algorithm=random", "maxfev=20").folder / "history.csv"
    path.write_bytes(marked := path.read_bytes().replace(b"\n0,1,1,0,", b"\n0,1,7,7,"))
    assert b",7,7," in marked
    cli(f"resume={path.parent}")
    assert path.read_bytes() == marked


@pytest.mark.parametrize(
    ("change", "nfev", "answer"),
    [
        ("problem.limits.stress=[null,0.1]", 6, "Infeasible answer: maxcv ="),
        ("problem.constraints=model.py:never", 0, "Answer: none"),
    ],
)
def test_without_a_feasible_point_the_files_are_still_written(part, change, nfev, answer):
    outcome = part(change, "maxfev=6", "report=true", status=1)
    assert answer in " ".join(outcome.out.split())
    assert outcome.err.startswith("Error: No feasible point")
    assert (outcome.json()["success"], len(outcome.rows())) == (False, nfev)
    assert float(outcome.json()["maxcv"]) > 0
    assert "No feasible point" in (outcome.folder / "report.html").read_text("utf-8")
