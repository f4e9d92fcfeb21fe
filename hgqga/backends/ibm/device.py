"""Compiles IR for the good qubits of one IBM device."""

import statistics
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import rustworkx
from pennylane_qiskit.converter import circuit_to_qiskit
from qiskit import QuantumCircuit
from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager

from hgqga.backends.base import BackendError
from hgqga.backends.pennylane import to_tape
from hgqga.ir import Circuit
from hgqga.ir.packing import Capacity

# An operation is bad above the first error rate. Where most are that poor, as on IBM's oldest
# devices, it is bad above thrice the median, and always above the second.
_BAD_ERROR, _DEAD_ERROR = 0.1, 0.3
_NEEDED = ("sx", "x", "u2", "u3")  # of every qubit, if the device has them at all

Sites = dict[str, dict[tuple[int, ...], Any]]  # each operation's properties, by its qubits


class Device:
    """`mode` is what `SamplerV2` sends to: a device of the service, or a local simulator."""

    def __init__(self, name: str, target: Any, mode: Any) -> None:
        self.name, self.mode, self.target = name, mode, target
        self.sites = _good_sites(target)
        gates = [self.sites[gate] for gate in _NEEDED if gate in self.sites]
        measured = sorted(self.sites.get("measure", ()))
        qubits = [site[0] for site in measured if all(site in sites for sites in gates)]
        if not qubits:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        self.graph = rustworkx.PyGraph(multigraph=False)
        self.graph.add_nodes_from(range(target.num_qubits))
        self.graph.add_edges_from_no_data(
            [site for sites in self.sites.values() for site in sites if len(site) == 2]
        )
        self.graph.remove_nodes_from(sorted(set(range(target.num_qubits)) - set(qubits)))
        self._whole = Region(self, qubits)
        largest = max(rustworkx.connected_components(self.graph), key=len)
        self._joined = Region(self, sorted(largest))

    def region(self, widest: int) -> "Region":
        """Where pieces of up to this width go. Bad parts cut off islands that only pairs fit."""
        return self._whole if widest <= 2 else self._joined


class Region:
    """Some good qubits of a device. The transpiler sees no others, so it cannot use them."""

    def __init__(self, device: Device, qubits: Sequence[int]) -> None:
        self.device, self._qubits = device, list(qubits)
        pairs = rustworkx.max_weight_matching(device.graph.subgraph(qubits), max_cardinality=True)
        self.capacity = Capacity(len(qubits), len(pairs))

    def compile(self, circuit: Circuit) -> Any:
        """The circuit in the device's own gates, placed by Qiskit. Bit q still holds qubit q."""
        logical = circuit_to_qiskit(to_tape(circuit, 1), circuit.width, diagonalize=False)
        placed = self._transpiler.run(logical)
        physical = QuantumCircuit(self.device.target.num_qubits)
        physical.add_register(*placed.cregs)
        return physical.compose(placed, self._qubits, copy=False)

    @cached_property
    def _transpiler(self) -> Any:
        places = {qubit: place for place, qubit in enumerate(self._qubits)}
        target = Target(num_qubits=len(places))
        for name, sites in self.device.sites.items():
            own = {
                tuple(places[qubit] for qubit in site): _rounded(properties)
                for site, properties in sites.items()
                if all(qubit in places for qubit in site)
            }
            if own:
                target.add_instruction(self.device.target.operation_from_name(name), own, name=name)
        return generate_preset_pass_manager(target=target, seed_transpiler=1)


def _rounded(properties: Any) -> Any:
    """An operation's properties, with an error rate that sums exactly in any order.

    Qiskit's VF2Layout adds the rates in a random order, so rounding would choose between equally
    good placements, and a seed would not repeat its run.
    """
    if properties is None or properties.error is None:
        return properties
    return InstructionProperties(properties.duration, round(properties.error * 2**32) / 2**32)


def _good_sites(target: Any) -> Sites:
    """Where each operation works. The client has left out what IBM calls not operational."""
    good: Sites = {}
    for name in sorted(target.operation_names):
        if isinstance(target.operation_from_name(name), type):  # control flow, which the IR lacks
            continue
        sites = target[name]
        if None in sites:  # it has no calibration, and works everywhere
            sites = {(qubit,): None for qubit in range(target.num_qubits)}
        errors = {site: getattr(known, "error", 0) or 0 for site, known in sites.items()}
        living = [error for error in errors.values() if error < _DEAD_ERROR]
        limit = min(max(_BAD_ERROR, 3 * statistics.median(living or [0])), _DEAD_ERROR)
        good[name] = {site: sites[site] for site, error in errors.items() if error <= limit}
    return good
