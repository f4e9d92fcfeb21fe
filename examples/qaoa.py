"""QAOA for MaxCut with a finite number of shots, against the exact expectation.

Run `python examples/qaoa.py`. It needs the `pennylane` extra. Every evaluation is noisy, so the
best value that was seen overstates the cut. `Adaptive(noisy=True)` reports an estimate instead.
"""

import math
from collections.abc import Callable

import numpy as np
import pennylane as qml

import hgqga

EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (0, 2), (1, 4)]
QUBITS = 6  # one for each vertex
LAYERS = 2
SHOTS = 200
EVALUATIONS = 200


def expected_cut(shots: int | None, seed: int = 0) -> Callable[[np.ndarray], float]:
    """The mean cut by the angles γ, β, γ, β, … over that many shots, or exactly if None."""
    agreement = qml.sum(*(qml.Z(a) @ qml.Z(b) for a, b in EDGES))

    @qml.set_shots(shots)
    @qml.qnode(qml.device("default.qubit", wires=QUBITS, seed=seed))
    def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        for qubit in range(QUBITS):
            qml.Hadamard(qubit)
        for gamma, beta in angles.reshape(-1, 2):
            for edge in EDGES:
                qml.IsingZZ(-gamma, wires=edge)  # exp(−iγC), where C counts the edges that are cut
            for qubit in range(QUBITS):
                qml.RX(2 * beta, wires=qubit)
        return qml.expval(agreement)

    return lambda angles: (len(EDGES) - float(circuit(angles))) / 2


def optimise(layers: int = LAYERS, evaluations: int = EVALUATIONS, seed: int = 1) -> hgqga.Result:
    """The angles that Adaptive recommends, with no gradient and no starting point."""
    bounds = [(0, math.pi / 2), (-math.pi / 4, math.pi / 4)] * layers
    algorithm = hgqga.Adaptive(noisy=True)
    return hgqga.maximize(
        expected_cut(SHOTS, seed), bounds, algorithm=algorithm, maxfev=evaluations, seed=seed
    )


def report(result: hgqga.Result) -> None:
    """Print the estimate beside the truth, which an experiment would not have."""
    print(
        f"estimate  {result.fun:.3f} ± {result.fun_error:.3f} edges, in {result.nfev} evaluations"
    )
    print(f"exact     {expected_cut(None)(result.x):.3f} at the same angles")
    print(f"luckiest  {result.history.fun.max():.3f} of the values that were seen")


if __name__ == "__main__":
    report(optimise())
