"""Compiles circuits for a device with Qiskit's transpiler, for `qiskit`, `ibm` and `ibm_fake`.

A `Chip` finds the qubits and couplers of a device that work well enough, and a `Region` compiles
circuits onto some of them. A *site* is the tuple of qubits that an operation can act on, and a
*piece* is a group of qubits that gates connect.
"""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import (
    InstructionProperties,
    Target,
    TranspilerError,
    generate_preset_pass_manager,
)

from hgqga.arrays import Ints
from hgqga.backends.base import BackendError
from hgqga.backends.hardware.adapter import ChipMap, usable_sites
from hgqga.ir import Circuit
from hgqga.ir.circuit import CircuitSize
from hgqga.ir.gates import GATES

# For each operation's name, its properties on each site. The site None means any two qubits.
Sites = dict[str, dict[Any, Any]]

_REQUIRED_GATES = ("sx", "x", "u2", "u3", "r")  # a usable qubit has all those that the device has


def to_qiskit(circuit: Circuit) -> Any:
    """Convert a circuit to a `QuantumCircuit` that measures qubit q into bit q."""
    converted = QuantumCircuit(circuit.width, circuit.width)
    for gate in circuit.gates:
        angles = [] if gate.angle is None else [gate.angle]
        getattr(converted, GATES[gate.name].qasm)(*angles, *gate.qubits)
    converted.measure(range(circuit.width), range(circuit.width))
    return converted


def compile_on(names: Sequence[str], logical: Any, **device: Any) -> Any:
    """Transpile the Qiskit circuit `logical` unoptimised, with its qubit q on qubit `names[q]`.

    `device` is the keyword `backend` or `target` of Qiskit's `transpile`.
    """
    layout = list(map(int, names))
    return transpile(logical, initial_layout=layout, optimization_level=0, **device)


def compiled_size(compiled: Any) -> CircuitSize:
    """Return the two-qubit gates, the depth and the qubits of a compiled Qiskit circuit."""
    pieces = find_pieces(compiled)
    used = sorted(qubit for piece in pieces for qubit in piece.qubits)
    gates = sum(len(piece.pairs) for piece in pieces)
    return CircuitSize(gates, compiled.depth(), list(map(str, used)))


class QiskitPiece(NamedTuple):
    """Qubits of a Qiskit circuit that gates connect, and the pair (gates, 2) of each such gate."""

    qubits: list[int]
    pairs: Ints


def find_pieces(circuit: Any) -> list[QiskitPiece]:
    """Return the independent pieces of a Qiskit circuit, widest first and without idle qubits."""
    index = {qubit: number for number, qubit in enumerate(circuit.qubits)}
    sites = [
        tuple(index[qubit] for qubit in instruction.qubits)
        for instruction in circuit.data
        if instruction.name not in ("barrier", "delay")
    ]
    used, pairs = set(itertools.chain(*sites)), [site for site in sites if len(site) == 2]
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(circuit.num_qubits))
    graph.add_edges_from_no_data(pairs)
    groups = sorted(
        sorted(group) for group in rustworkx.connected_components(graph) if group & used
    )
    table = np.array(pairs, np.int64).reshape(-1, 2)
    pieces = [QiskitPiece(group, table[np.isin(table[:, 0], group)]) for group in groups]
    return sorted(pieces, key=lambda piece: -len(piece.qubits))


def select_qubits(circuit: Any, qubits: Sequence[int], renumber: bool = False) -> Any:
    """Return a Qiskit circuit with only what acts on these qubits, and all its classical bits.

    With `renumber`, it has no other qubits.
    """
    chosen = [circuit.qubits[qubit] for qubit in qubits]
    part, kept = QuantumCircuit(chosen if renumber else circuit.qubits, *circuit.cregs), set(chosen)
    for instruction in circuit.data:
        if kept.issuperset(instruction.qubits):
            part.append(instruction, copy=False)
    return part


class Chip:
    """The usable qubits and couplers of a device, by the error rates in its Qiskit `Target`."""

    def __init__(self, name: str, target: Any) -> None:
        self.name, self.target, self.sites = name, target, _usable_operations(target)
        required = [self.sites[gate] for gate in _REQUIRED_GATES if gate in self.sites]
        measurable = sorted(self.sites.get("measure", ()))
        qubits = [site[0] for site in measurable if all(site in sites for sites in required)]
        if not qubits:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        all_sites = [site for sites in self.sites.values() for site in sites]
        if None in all_sites:
            couplers = list(itertools.combinations(qubits, 2))
        else:
            couplers = [site for site in all_sites if len(site) == 2]
        self.graph = rustworkx.PyGraph(multigraph=False)
        self.graph.add_nodes_from(range(target.num_qubits))
        self.graph.add_edges_from_no_data(couplers)
        self.graph.remove_nodes_from(sorted(set(range(target.num_qubits)) - set(qubits)))
        self._whole_region = Region(self, qubits)
        self._connected_region = self.largest_connected_region(qubits)

    def largest_connected_region(self, qubits: Sequence[int]) -> "Region":
        """Return the largest group of these qubits that their couplers connect."""
        graph = self.graph.subgraph(qubits)
        component = max(rustworkx.connected_components(graph), key=len, default=())
        return Region(self, sorted(graph[node] for node in component))

    @functools.cached_property
    def map(self) -> ChipMap:
        """All the device's qubits and couplers with their error rates, the unusable ones too."""
        target, couplers = self.target, dict[tuple[int, ...], float]()
        for name in self.sites:
            for site, properties in target[name].items():
                if site and len(site) == 2:
                    pair, rate = tuple(sorted(site)), _finite_error_rate(properties)
                    couplers[pair] = min(rate, couplers.get(pair, rate))
        readout = target["measure"]
        return ChipMap(
            {str(q): _finite_error_rate(readout.get((q,))) for q in range(target.num_qubits)},
            [(str(first), str(second), rate) for (first, second), rate in sorted(couplers.items())],
        )

    def region(self, widest: int) -> "Region":
        """Return the qubits to use for circuits in which gates connect up to `widest` qubits.

        For one or two, those are all the usable qubits. For more, they are the chip's largest
        connected group, since bad qubits can split the chip into parts.
        """
        return self._whole_region if widest <= 2 else self._connected_region


class Region:
    """A set of a chip's usable qubits, and a transpiler that uses no others.

    `qubits` is their number. `pairs` is the largest number of disjoint coupled pairs among them.
    `names` lists the qubits, with those pairs first.
    """

    def __init__(self, chip: Chip, indices: Sequence[int]) -> None:
        self._chip, self._indices = chip, list(indices)
        self._transpiler: Any = None  # made at first use
        graph = chip.graph.subgraph(indices)
        matching = rustworkx.max_weight_matching(graph, max_cardinality=True)
        pairs = sorted(sorted(graph[node] for node in pair) for pair in matching)
        self.qubits, self.pairs = len(indices), len(pairs)
        self.names = [str(qubit) for qubit in dict.fromkeys(itertools.chain(*pairs, indices))]

    def compile(self, logical: Any) -> Any:
        """Transpile a Qiskit circuit to the chip's gates on this region. Its bits stay in order."""
        pieces = find_pieces(logical)
        deep = [piece.qubits for piece in pieces if len(piece.pairs) > len(piece.qubits) > 2]
        if deep and len(pieces) > 1:
            with contextlib.suppress(TranspilerError):  # the first have left too little room
                return self._compile_apart(logical, deep)
        return self._compile_together(logical)

    def _compile_apart(self, logical: Any, deep_pieces: Sequence[list[int]]) -> Any:
        """Transpile each deep piece on qubits of its own, and then the rest on those that are left.

        Routed together, the pieces would swap through each other, and no simulator could part them.
        """
        others = sorted(set(range(logical.num_qubits)).difference(*deep_pieces))
        physical, free = QuantumCircuit(self._chip.target.num_qubits), self._indices
        physical.add_register(*logical.cregs)
        for qubits in filter(None, [*deep_pieces, others]):
            chip = self._chip
            region = Region(chip, free) if qubits is others else chip.largest_connected_region(free)
            if region.qubits < len(qubits):
                raise TranspilerError("too few qubits are left")
            part = region._compile_together(select_qubits(logical, qubits, renumber=True))
            physical.compose(part, inplace=True)
            free = sorted(set(free).difference(*(piece.qubits for piece in find_pieces(part))))
        return physical

    def _compile_together(self, logical: Any) -> Any:
        if self._transpiler is None:
            self._transpiler = self._make_transpiler()
        compiled = self._transpiler.run(logical)
        physical = QuantumCircuit(self._chip.target.num_qubits)
        physical.add_register(*compiled.cregs)
        return physical.compose(compiled, self._indices[: compiled.num_qubits], copy=False)

    def _make_transpiler(self) -> Any:
        """Make a pass manager for a device that has only this region's qubits, numbered from 0."""
        local_index = {qubit: index for index, qubit in enumerate(self._indices)}
        target = Target(num_qubits=len(local_index))
        for name, sites in self._chip.sites.items():
            local_sites: dict[Any, Any] = {}
            for site, properties in sites.items():
                if site is None:
                    local_sites[None] = _round_error_rate(properties)
                elif all(qubit in local_index for qubit in site):
                    local_site = tuple(local_index[qubit] for qubit in site)
                    local_sites[local_site] = _round_error_rate(properties)
            if local_sites:
                operation = self._chip.target.operation_from_name(name)
                target.add_instruction(operation, local_sites, name=name)
        return generate_preset_pass_manager(target=target, seed_transpiler=1)


def _round_error_rate(properties: Any) -> Any:
    """Return an operation's properties with an error rate that sums exactly in any order.

    Qiskit's VF2Layout adds the rates in a random order, so rounding would choose between equally
    good placements, and a seed would not repeat its run.
    """
    if properties is None or properties.error is None:
        return properties
    return InstructionProperties(properties.duration, round(properties.error * 2**32) / 2**32)


def _usable_operations(target: Any) -> Sites:
    """Map each one- and two-qubit operation of a target to the qubits where its error is low."""
    usable: Sites = {}
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if isinstance(operation, type) or operation.num_qubits not in (1, 2):
            continue  # control flow and the like, which our circuits lack
        sites = target[name]  # IBM's client has already left out those that are not operational
        if None in sites and operation.num_qubits == 1:  # no calibration: it works everywhere
            sites = {(qubit,): None for qubit in range(target.num_qubits)}
        errors = {site: _error_rate(properties) for site, properties in sites.items()}
        usable[name] = {site: sites[site] for site in usable_sites(errors)}
    is_calibrated = any(_error_rate(p) for sites in usable.values() for p in sites.values())
    if not is_calibrated:
        # Qiskit chooses between equal qubits at random, so tiny made-up rates break the ties.
        for sites in usable.values():
            sites |= {s: InstructionProperties(error=(1 + sum(s)) / 2**20) for s in sites if s}
    return usable


def _error_rate(properties: Any) -> float:
    return getattr(properties, "error", 0) or 0


def _finite_error_rate(properties: Any) -> float:
    """Return an error rate that JSON can hold, with 0 for one that is unknown."""
    return float(np.nan_to_num(_error_rate(properties)))
