"""Stand-ins for paid devices behind PennyLane's interface."""

import networkx
import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError

from hgqga import get_backend
from tests.providers.meter import CIRCUIT_PRICE, KEY, Meter

MACHINES = {  # as Braket lists them
    "garnet": {"qubits": 20, "shot_price": 0.00145, "max_shots": 20_000},
    "forte": {"qubits": 36, "shot_price": 0.08, "min_shots": 100},
    "ibex": {"qubits": 12, "shot_price": 0.0235, "max_shots": 2000},
}


class Metered(qml.devices.Device):
    """A PennyLane device like Braket's. Its shots come grouped by outcome."""

    name = "acme.qpu"

    def __init__(self, wires=None, machine="garnet", api_key=None, seed=None, stuck=None):
        super().__init__(wires=wires)
        self.stuck = stuck  # a wire that always reads 0
        self.machine, self.api_key, self.rng = (
            MACHINES[machine],
            api_key,
            np.random.default_rng(seed),
        )

    def execute(self, circuits, execution_config=None):
        return tuple(map(self.run, circuits))

    def run(self, tape):
        shots, wires, limits = tape.shots.total_shots, list(tape.wires), self.machine
        if len(wires) > limits["qubits"]:
            raise DeviceError(f"the device has {limits['qubits']} qubits")
        if not limits.get("min_shots", 1) <= shots <= limits.get("max_shots", 10**5):
            raise DeviceError(f"{shots} shots are out of range for the key {self.api_key}")
        if not tape.operations or any(each.obs is None for each in tape.measurements):
            raise DeviceError("a circuit needs a gate, and a sample an observable")
        Meter.bill(len(wires), shots, limits["shot_price"])
        graph = networkx.Graph([op.wires.tolist() for op in tape.operations if len(op.wires) == 2])
        graph.add_nodes_from(wires)
        bits = np.empty((shots, len(wires)), int)
        for piece in map(sorted, networkx.connected_components(graph)):
            own = [op for op in tape.operations if op.wires[0] in piece]
            script = qml.tape.QuantumScript(own, [qml.probs(wires=piece)])
            chances = qml.devices.qubit.simulate(script)
            drawn = self.rng.choice(len(chances), shots, p=chances)
            bits[:, list(map(wires.index, piece))] = (
                drawn[:, None] >> np.arange(len(piece))[::-1] & 1
            )
        bits = bits[np.lexsort(bits.T)] * [wire != self.stuck for wire in wires]
        samples = tuple(each.process_samples(bits, tape.wires) for each in tape.measurements)
        return samples if len(samples) > 1 else samples[0]


class Acme(qml.devices.DefaultQubit):
    """A third party's seeded PennyLane device. It goes offline at execution number `offline`."""

    executed, offline = [], None

    def __init__(self, wires=None, seed=None):
        super().__init__(wires=wires, seed=seed)

    def execute(self, circuits, execution_config=None):
        if len(Acme.executed) == Acme.offline:
            raise DeviceError("the fridge is warm")
        Acme.executed += [circuit.shots.total_shots for circuit in circuits]
        return super().execute(circuits, execution_config)


def install(site):
    """Make the two PennyLane devices known by name, to a process with `site` on its path."""
    info = site / "acme-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Name: acme\nVersion: 1.0\n")
    entries = f"lightning.acme = {__name__}:Acme\nacme.qpu = {__name__}:Metered\n"
    (info / "entry_points.txt").write_text(f"[pennylane.plugins]\n{entries}")


def machine(name, **options):
    """The backend for one of `MACHINES`, with its limits and prices."""
    terms = {**MACHINES[name], "circuit_price": CIRCUIT_PRICE, **options}
    return get_backend("pennylane", device="acme.qpu", options={"machine": name}, **terms)


def garnet():
    return Metered(wires=20, api_key=KEY, seed=len(Meter.circuits()))
