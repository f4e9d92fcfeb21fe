"""Compiles IR for one IBM device."""

from typing import Any

import rustworkx
from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit.transpiler import Target, generate_preset_pass_manager

from hgqga.backends.pennylane import to_tape
from hgqga.ir import Circuit
from hgqga.ir.packing import Capacity

_DEAD_ERROR = 0.5  # IBM lists a broken coupler with an error rate of 1


class Device:
    """`mode` is what `SamplerV2` sends to: a device of the service, or a local simulator."""

    def __init__(self, name: str, target: Any, mode: Any) -> None:
        self.name, self.mode = name, mode
        working = _without_dead_couplers(target)
        coupling = working.build_coupling_map()
        pairs = target.num_qubits // 2
        if coupling is not None:
            graph = coupling.graph.to_undirected(multigraph=False)
            pairs = len(rustworkx.max_weight_matching(graph, max_cardinality=True))
        self.capacity = Capacity(target.num_qubits, pairs)
        self._transpiler = generate_preset_pass_manager(target=working, seed_transpiler=1)

    def compile(self, circuit: Circuit) -> Any:
        """The circuit in the device's own gates, placed by Qiskit. Bit q still holds qubit q."""
        logical = circuit_to_qiskit(to_tape(circuit, 1), circuit.width, diagonalize=False)
        return self._transpiler.run(logical)


def _without_dead_couplers(target: Any) -> Any:
    """With many pieces to place, the transpiler would put some of them on broken couplers."""
    working = Target(num_qubits=target.num_qubits, qubit_properties=target.qubit_properties)
    for name in target.operation_names:
        operation = target.operation_from_name(name)
        if isinstance(operation, type):  # control flow, which the IR does not have
            continue
        sites = {
            qubits: properties
            for qubits, properties in target[name].items()
            if operation.num_qubits != 2 or (getattr(properties, "error", 0) or 0) < _DEAD_ERROR
        }
        working.add_instruction(operation, sites, name=name)
    return working
