"""The gate IR: H, X, RY and CNOT on qubits that start in |0⟩ and are all measured at the end."""

from hgqga.ir.batch import Batch, Layer, Workload
from hgqga.ir.circuit import Circuit, Gate
from hgqga.ir.splitting import Pieces, split

__all__ = ["Batch", "Circuit", "Gate", "Layer", "Pieces", "Workload", "split"]
