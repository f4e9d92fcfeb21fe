"""The ground-state energy of H₂ by a variational circuit, against exact diagonalisation.

Run `python examples/h2_ground_state.py`. It needs the `pennylane` extra and downloads nothing:
PennyLane's own Hartree-Fock solver builds the Hamiltonian, in the STO-3G basis.
"""

import math
from collections.abc import Callable

import numpy as np
import pennylane as qml

import hgqga

BOND = 1.4  # bohr, about the equilibrium
EVALUATIONS = 80
QUBITS = 4  # one for each spin orbital


def hamiltonian(bond: float) -> qml.operation.Operator:
    """The molecule's energy in hartree, with its nuclei `bond` bohr apart."""
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0.0, 0.0, 0.0], [0.0, 0.0, bond]]))
    return qml.qchem.molecular_hamiltonian(molecule)[0]


def trial_energy(operator: qml.operation.Operator) -> Callable[[np.ndarray], float]:
    """The energy of a trial state, by the angles of its three excitations."""

    @qml.qnode(qml.device("default.qubit", wires=QUBITS))
    def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        qml.BasisState(np.array([1, 1, 0, 0]), wires=range(QUBITS))  # the Hartree-Fock state
        qml.DoubleExcitation(angles[0], wires=[0, 1, 2, 3])
        qml.SingleExcitation(angles[1], wires=[0, 2])
        qml.SingleExcitation(angles[2], wires=[1, 3])
        return qml.expval(operator)

    return lambda angles: float(circuit(angles))


def variational(operator: qml.operation.Operator, seed: int = 1) -> hgqga.Result:
    """The least trial energy that Adaptive finds, with no gradient and no starting point."""
    bounds = [(-math.pi, math.pi)] * 3
    return hgqga.minimize(
        trial_energy(operator), bounds, algorithm="adaptive", maxfev=EVALUATIONS, seed=seed
    )


def exact(operator: qml.operation.Operator) -> float:
    """The least eigenvalue."""
    return float(np.linalg.eigvalsh(qml.matrix(operator, wire_order=range(QUBITS)))[0])


def main() -> None:
    operator = hamiltonian(BOND)
    result, truth = variational(operator), exact(operator)
    print(f"variational  {result.fun:.8f} hartree, in {result.nfev} evaluations")
    print(f"exact        {truth:.8f} hartree")
    print(f"difference   {result.fun - truth:.1e}")


if __name__ == "__main__":
    main()
