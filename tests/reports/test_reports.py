import base64
import io
import itertools
import math
import re

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

import hgqga
from hgqga.backends.numpy import NumpyBackend
from hgqga.reports import plot_convergence, plot_granules
from hgqga.reports.study import plot_boxes
from hgqga.reports.style import BEST
from hgqga.studies.statistics import Sample
from tests.circuits import qiskit_probabilities
from tests.spies import bowl


def test_each_panel_shows_its_levels_granule_and_points():
    result = hgqga.minimize(bowl, (0, 1), seed=1)
    figure = plot_granules(result, bowl)
    assert len(figure.axes) == 3
    for level, axes in enumerate(figure.axes):
        # With this seed the third granule overhangs the second, and its panel shows that too.
        edges = [each.granule[0] for each in result.generations[8 * level :: 8][:2]]
        assert axes.get_xlim() == pytest.approx((np.min(edges), np.max(edges)))
        x, y = axes.lines[0].get_data()
        assert y == pytest.approx((x - 0.3) ** 2)
        dots = np.asarray(axes.collections[0].get_offsets())
        assert dots[:, 1].tolist() == result.history.fun[24 * level :][:24].tolist()


def test_the_convergence_curve_follows_the_direction():
    result = hgqga.maximize(bowl, (0, 1), seed=1)
    _, best = plot_convergence(result).axes[0].lines[0].get_data()
    assert best.tolist() == np.maximum.accumulate(result.history.fun).tolist()


def test_boxes_mark_the_means_and_the_winner():
    samples = {"a": np.array([1.0, 2, 9]), "b": np.array([0.0, 1, 2]), "c": np.array([math.inf])}
    axes = plot_boxes("f", {k: Sample(v) for k, v in samples.items()}, winner="b").axes[0]
    assert axes.lines[-1].get_ydata() == pytest.approx([4, 1, math.nan], nan_ok=True)
    colours = [to_hex(text.get_color()) for text in axes.get_xticklabels()]
    assert [colour == BEST for colour in colours] == [False, True, False]


AWKWARD_RUNS = {
    "huge": (lambda x: x[0], (-1e308, 1e308), {"maxfev": 30}),
    "narrow": (lambda x: x[0], (1, 1 + 1e-14), {}),
    "nan": (lambda x: math.nan, (0, 1), {"maxfev": 30}),
    "inf": (
        lambda x: math.inf if x[0] > 0.5 else 0,
        (0, 1),
        {"algorithm": "adaptive", "maxfev": 60},
    ),
    "deep": (bowl, (0, 1), {"algorithm": hgqga.HGQGA(levels=30, iterations=0), "cache": True}),
    "integer": (bowl, (0, 1), {"integrality": True}),
    "fixed": (bowl, (2, 2), {}),
    "one point": (bowl, (0, 1), {"maxfev": 1}),
}


def awkward_result(name, variables):
    function, pair, options = AWKWARD_RUNS[name]
    return hgqga.minimize(function, [pair] * variables, seed=1, **options)


def assert_can_be_saved(figure):
    assert isinstance(figure, Figure)
    figure.savefig(io.BytesIO(), format="svg")


# There is one kind of figure for one variable, one for two, and one for more, which shows eight.
@pytest.mark.filterwarnings("ignore:Every variable is fixed")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "variables"), [*itertools.product(AWKWARD_RUNS, [1, 2, 3]), ("one point", 9)]
)
def test_the_granules_of_any_result_can_be_drawn(name, variables):
    assert_can_be_saved(plot_granules(awkward_result(name, variables)))


@pytest.mark.filterwarnings("ignore:Every variable is fixed")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", AWKWARD_RUNS)
def test_the_convergence_of_any_result_can_be_drawn(name):
    assert_can_be_saved(plot_convergence(awkward_result(name, 1), optimum=0))


@pytest.mark.parametrize(
    ("arguments", "pictures"),
    [
        ("problem=f1", 2),
        ("problem=rosenbrock algorithm=adaptive maxfev=24", 2),
        ("problem=step problem.bounds=[[0.1,0.2],[0.1,0.2]] algorithm.levels=1", 2),
        ("task=compare task.problems=[f1,sphere] maxfev=24 runs=3 task.tuning_runs=1", 6),
        ("task=robustness problem=f2 backend=cirq runs=3", 1),
        ("task=validate backend=numpy runs=10", 1),
        ("task=draw", 1),
    ],
)
def test_a_report_is_one_offline_file_with_its_figures_beside(cli, arguments, pictures):
    folder = cli(*arguments.split(), "report=true").folder
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert not re.search(r'<script|<link|href=|url\(|src="(?!data:)', page)
    embedded = {base64.b64decode(data) for data in re.findall(r'base64,([^"]+)', page)}
    assert embedded == {path.read_bytes() for path in folder.glob("figures/*.svg")}
    assert [path.read_bytes()[:4] for path in folder.glob("figures/*.pdf")] == [b"%PDF"] * pictures
    assert "algorithm.name" in page


@pytest.mark.parametrize("bounds", ["[0,1]", "[[0,1],[0,1]]"])
def test_a_report_never_evaluates_a_users_function(cli, tmp_path, bounds):
    (tmp_path / "model.py").write_text("def loss(x):\n    print('paid')\n    return x[0]")
    problem = "problem.function=model.py:loss", f"problem.bounds={bounds}"
    outcome = cli(*problem, "algorithm.levels=1", "report=true")
    assert outcome.out.count("paid\n") == 24


@pytest.mark.parametrize("elitism", ["pure", "deterministic", "reinforcement"])
def test_the_drawn_circuit_is_the_runs_and_qiskit_reads_its_qasm(cli, elitism):
    class Watching(NumpyBackend):
        def sample(self, batch, shots, seed):
            circuits.append(batch[0])
            return super().sample(batch, shots, seed)

    circuits, f1 = [], hgqga.get_problem("f1")
    algorithm = hgqga.HGQGA(elitism=elitism)
    hgqga.minimize(f1.function, f1.bounds, algorithm=algorithm, backend=Watching(), seed=2)
    chosen = ["task.level=2", "task.generation=3", f"algorithm.elitism={elitism}"]
    outcome = cli("task=draw", "problem=f1", "seed=2", *chosen)
    loaded = QuantumCircuit.from_qasm_file(outcome.folder / "circuit.qasm")
    measures = [gate for gate in loaded.data if gate.name == "measure"]
    assert [loaded.find_bit(gate.clbits[0]).index for gate in measures] == list(range(15))
    state = Statevector(loaded.remove_final_measurements(inplace=False))
    assert np.allclose(
        state.probabilities(), qiskit_probabilities(circuits[11]).T.ravel(), atol=1e-12
    )
    assert (outcome.folder / "circuit.txt").read_text(encoding="utf-8") in outcome.out


def test_a_sweeps_reports_are_the_same_on_one_core_and_on_two(cli, monkeypatch):
    def figures(cores):
        monkeypatch.setattr("hgqga.system.usable_cores", lambda: cores)
        folder = cli("-m", "problem=f1", "seed=1,2", "algorithm.levels=1", "report=true").folder
        return {p.relative_to(folder): p.read_bytes() for p in folder.glob("*/figures/*")}

    alone = figures(1)
    assert len(alone) == 8
    assert figures(2) == alone
