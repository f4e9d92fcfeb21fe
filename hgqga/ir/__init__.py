"""The gate IR: H, X, RY, RZ and CNOT on qubits that start in |0⟩ and are all measured last."""

from hgqga.ir.batch import Batch, Layer, Workload
from hgqga.ir.circuit import Circuit, Gate
from hgqga.ir.pieces import Pieces, split

__all__ = ["Batch", "Circuit", "Gate", "Layer", "Pieces", "Workload", "split"]
