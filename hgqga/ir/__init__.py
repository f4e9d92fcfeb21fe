"""The intermediate representation (IR) of circuits, which algorithms write and backends read.

Qubits start in |0⟩, pass through H, X, RX, RY, RZ, CNOT and RZZ gates, and are all measured at the
end. A `Circuit` is a list of gates, and a `Batch` holds many circuits as arrays.
"""

from hgqga.ir.batch import Batch, Layer, Workload
from hgqga.ir.circuit import Circuit, Gate
from hgqga.ir.pieces import Pieces, split

__all__ = ["Batch", "Circuit", "Gate", "Layer", "Pieces", "Workload", "split"]
