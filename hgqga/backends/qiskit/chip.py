"""Compiles circuits for the good qubits of a Qiskit target."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import rustworkx
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager

from hgqga.backends.base import BackendError
from hgqga.backends.hardware.device import good_parts

_NEEDED = ("sx", "x", "u2", "u3", "r")  # of every qubit, if the device has them at all

Sites = dict[str, dict[Any, Any]]  # each operation's properties, by its qubits or None for any two


class Chip:
    """The qubits and couplers that work, by a target's calibration."""

    def __init__(self, name: str, target: Any) -> None:
        self.name, self.target, self.sites = name, target, _good_sites(target)
        gates = [self.sites[gate] for gate in _NEEDED if gate in self.sites]
        measured = sorted(self.sites.get("measure", ()))
        qubits = [site[0] for site in measured if all(site in sites for sites in gates)]
        if not qubits:
            raise BackendError(f"{name} can measure no qubit, by its latest calibration")
        couplers = [site for sites in self.sites.values() for site in sites]
        if None in couplers:
            couplers = list(itertools.combinations(qubits, 2))
        self.graph = rustworkx.PyGraph(multigraph=False)
        self.graph.add_nodes_from(range(target.num_qubits))
        self.graph.add_edges_from_no_data([site for site in couplers if len(site) == 2])
        self.graph.remove_nodes_from(sorted(set(range(target.num_qubits)) - set(qubits)))
        self._whole = Region(self, qubits)
        largest = max(rustworkx.connected_components(self.graph), key=len)
        self._joined = Region(self, sorted(largest))

    def region(self, widest: int) -> "Region":
        """Where pieces of up to this width go. Bad parts cut off islands that only pairs fit."""
        return self._whole if widest <= 2 else self._joined


def placed(logical: Any, names: Sequence[str], **device: Any) -> Any:
    """A Qiskit circuit on these qubits of a `backend` or `target`, with no gates merged."""
    layout = list(map(int, names))
    return transpile(logical, initial_layout=layout, optimization_level=0, **device)


class Region:
    """Some good qubits of a chip. The transpiler sees no others, so it cannot use them."""

    def __init__(self, chip: Chip, qubits: Sequence[int]) -> None:
        self._chip, self._qubits = chip, list(qubits)
        graph = chip.graph.subgraph(qubits)
        matching = rustworkx.max_weight_matching(graph, max_cardinality=True)
        pairs = sorted(sorted(graph[node] for node in pair) for pair in matching)
        self.qubits, self.pairs = len(qubits), len(pairs)
        self.names = [str(qubit) for qubit in dict.fromkeys(itertools.chain(*pairs, qubits))]

    def compile(self, logical: Any) -> Any:
        """A Qiskit circuit in the chip's own gates, placed by Qiskit. It keeps its bits."""
        narrow = self._transpiler.run(logical)
        physical = QuantumCircuit(self._chip.target.num_qubits)
        physical.add_register(*narrow.cregs)
        return physical.compose(narrow, self._qubits[: narrow.num_qubits], copy=False)

    @cached_property
    def _transpiler(self) -> Any:
        places = {qubit: place for place, qubit in enumerate(self._qubits)}
        target = Target(num_qubits=len(places))
        for name, sites in self._chip.sites.items():
            own = {
                site and tuple(places[qubit] for qubit in site): _rounded(properties)
                for site, properties in sites.items()
                if all(qubit in places for qubit in site or ())
            }
            if own:
                target.add_instruction(self._chip.target.operation_from_name(name), own, name=name)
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
    """Where each operation works. IBM's client has left out what IBM calls not operational."""
    good: Sites = {}
    for name in sorted(target.operation_names):
        operation = target.operation_from_name(name)
        if isinstance(operation, type) or operation.num_qubits not in (1, 2):
            continue  # control flow and the like, which the IR lacks
        sites = target[name]
        if None in sites and operation.num_qubits == 1:  # no calibration: it works everywhere
            sites = {(qubit,): None for qubit in range(target.num_qubits)}
        errors = {site: getattr(known, "error", 0) or 0 for site, known in sites.items()}
        good[name] = {site: sites[site] for site in good_parts(errors)}
    if not any(getattr(known, "error", 0) for sites in good.values() for known in sites.values()):
        # Between equal qubits Qiskit chooses by chance, and a seed would not repeat its run.
        for sites in good.values():
            sites |= {s: InstructionProperties(error=(1 + sum(s)) / 2**20) for s in sites if s}
    return good
