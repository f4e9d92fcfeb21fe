import numpy as np
import pytest

from examples import qaoa


def one_layer_cut(gamma, beta):
    """The closed form of Wang, Hadfield, Jiang and Rieffel (2018), summed over the edges."""
    joined = np.zeros((qaoa.QUBITS, qaoa.QUBITS), int)
    for a, b in qaoa.EDGES:
        joined[a, b] = joined[b, a] = 1
    cos, total = np.cos(gamma), 0
    for a, b in qaoa.EDGES:
        d, e, triangles = joined[a].sum() - 1, joined[b].sum() - 1, joined[a] @ joined[b]
        gain = np.sin(4 * beta) * np.sin(gamma) * (cos**d + cos**e)
        loss = cos ** (d + e - 2 * triangles) * (1 - np.cos(2 * gamma) ** triangles)
        total = total + 0.5 + (gain - np.sin(2 * beta) ** 2 * loss) / 4
    return total


def test_the_circuit_is_qaoa():
    assert qaoa.expected_cut(None)(np.array([0.7, 0.3])) == pytest.approx(one_layer_cut(0.7, 0.3))


def test_the_angles_are_nearly_the_best_and_the_estimate_is_near_the_truth(capsys):
    result = qaoa.optimise(layers=1, evaluations=60)
    truth = one_layer_cut(*result.x)
    grid = np.meshgrid(np.linspace(0, np.pi / 2, 300), np.linspace(-np.pi / 4, np.pi / 4, 300))
    assert one_layer_cut(*grid).max() - truth < 0.03  # one evaluation's noise is about 0.08
    assert abs(result.fun - truth) < 3 * result.fun_error < 0.15

    qaoa.report(result)
    printed = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert printed[:2] == pytest.approx([result.fun, truth], abs=1e-3)
    assert printed[2] > truth + result.fun_error
