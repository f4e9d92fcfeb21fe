"""Times the backend `numpy` beside `lightning.qubit` and qulacs, on entangled circuits.

`numpy` builds its circuits from arrays, and the others from ready lists of the same gates. Each
draws one shot of each circuit. The libraries read their number of threads when they load, so each
number gets a process of its own.
"""

import itertools
import json
import os
import subprocess
import sys
import time
import timeit
from functools import partial

import numpy as np

import hgqga
from hgqga.ir import Batch, Circuit, Gate, Layer
from hgqga.tables import Table

CIRCUITS = {10: 100, 14: 16, 16: 6, 20: 1}  # in a batch, by their qubits
QAOA_DEPTH, RANDOM_DEPTH = 3, 6
TURNS = 4


class QAOA:
    """Depth-3 QAOA, each circuit on a random connected graph with 1.5 edges a qubit."""

    name = "QAOA"

    def __init__(self, qubits, circuits, rng):
        self.qubits, self.circuits = qubits, circuits
        self.floor = 1.5 if qubits < 20 else 1
        self.fields = rng.normal(size=(circuits, qubits))
        self.couplings = np.zeros((circuits, qubits, qubits))
        for couplings in self.couplings:
            for qubit in range(1, qubits):  # a tree, so that the graph is connected
                couplings[rng.integers(qubit), qubit] = rng.normal()
            while np.count_nonzero(couplings) < 1.5 * qubits:
                couplings[*sorted(rng.choice(qubits, 2, replace=False))] = rng.normal()
        self.gammas, self.betas = rng.uniform(0.1, 0.7, (2, circuits, QAOA_DEPTH))

    def batch(self):
        return Batch.qaoa(self.fields, self.couplings, self.gammas, self.betas)


class RandomLayers:
    """Six layers of RY and RZ by random angles on every qubit, and CNOTs on random pairs."""

    name, floor = "RY, RZ, CNOT", 0.8

    def __init__(self, qubits, circuits, rng):
        self.qubits, self.circuits = qubits, circuits
        self.angles = rng.uniform(-np.pi, np.pi, (RANDOM_DEPTH, 2, circuits, qubits))
        self.orders = rng.random((RANDOM_DEPTH, circuits, qubits)).argsort(axis=2)

    def batch(self):
        everywhere, layers = np.ones((self.circuits, self.qubits), bool), []
        rows = np.arange(self.circuits)[:, None]
        for (ry, rz), order in zip(self.angles, self.orders, strict=True):
            targets, controls = ~everywhere, np.zeros_like(order)
            targets[rows, order[:, 1::2]] = True
            controls[rows, order[:, 1::2]] = order[:, ::2]
            layers += [Layer("RY", everywhere, ry), Layer("RZ", everywhere, rz)]
            layers.append(Layer("CNOT", targets, controls=controls))
        return Batch(self.circuits, self.qubits, layers)


def gate_lists(batch):
    """Each circuit as plain tuples, from which a peer builds its own objects."""
    return [[(gate.name, gate.qubits, gate.angle) for gate in circuit.gates] for circuit in batch]


def on_numpy(case, _):
    return hgqga.get_backend("numpy").run(case.batch(), 1, seed=1)


def on_numpy_from_gates(case, circuits):
    batch = Batch.of([Circuit(case.qubits, [Gate(*gate) for gate in gates]) for gates in circuits])
    return hgqga.get_backend("numpy").run(batch, 1, seed=1)


def on_lightning(case, circuits, shots=1, dtype=np.complex128):
    import pennylane as qml

    classes = {"H": qml.H, "RX": qml.RX, "RY": qml.RY, "RZ": qml.RZ}
    classes |= {"CNOT": qml.CNOT, "RZZ": qml.IsingZZ}
    tapes = []
    for gates in circuits:
        operations = [
            classes[name](wires=qubits) if angle is None else classes[name](angle, wires=qubits)
            for name, qubits, angle in gates
        ]
        measurements = [qml.sample(wires=range(case.qubits))]
        tapes.append(qml.tape.QuantumScript(operations, measurements, shots=shots))
    device = qml.device("lightning.qubit", wires=case.qubits, c_dtype=dtype, seed=1)
    return np.array(device.execute(tapes))  # past PennyLane's transforms, which only add time


def on_lightning_in_single(case, circuits):
    return on_lightning(case, circuits, dtype=np.complex64)


def on_qulacs(case, circuits, shots=1):
    import qulacs

    outcomes, state = [], qulacs.QuantumState(case.qubits)
    for gates in circuits:
        circuit = qulacs.QuantumCircuit(case.qubits)
        for name, qubits, angle in gates:  # qulacs turns the other way
            if name == "RZZ":
                circuit.add_multi_Pauli_rotation_gate(qubits, (3, 3), -angle)
            elif angle is None:
                getattr(circuit, f"add_{name}_gate")(*qubits)
            else:
                getattr(circuit, f"add_{name}_gate")(*qubits, -angle)
        state.set_zero_state()
        circuit.update_quantum_state(state)
        outcomes.append(state.sampling(shots, 1))
    return np.array(outcomes)[..., None] >> np.arange(case.qubits) & 1


SIMULATORS = on_numpy, on_numpy_from_gates, on_qulacs, on_lightning, on_lightning_in_single


def milliseconds(simulate, case, circuits):
    """The time of one circuit, at best of two."""
    time.sleep(0.1)  # the last library's threads spin for a while
    seconds = timeit.repeat(lambda: simulate(case, circuits), number=1, repeat=2)
    return 1000 * min(seconds) / case.circuits


def time_all():
    """Each case's name, qubits and floor, and the best time of each of the simulators."""
    rows = []
    for kind in QAOA, RandomLayers:
        for qubits, size in CIRCUITS.items():
            case = kind(qubits, size, np.random.default_rng(qubits))
            circuits = gate_lists(case.batch())
            turns = [[milliseconds(s, case, circuits) for s in SIMULATORS] for _ in range(TURNS)]
            rows.append([case.name, qubits, case.floor, np.min(turns, axis=0).tolist()])
    return rows


def circuits():
    header = ["circuits", "qubits", "numpy", "from gates", "qulacs", "lightning", "in single"]
    header += ["against single", "against the faster peer", "floor", "met"]
    for threads in sorted({1, len(os.sched_getaffinity(0))}):
        limits = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads))
        output = subprocess.check_output([sys.executable, __file__], env=os.environ | limits)
        rows = []
        for name, qubits, floor, times in json.loads(output):
            ours, _, *peers, in_single = times
            ratio = min(peers) / ours
            cells = [*(f"{ms:.3g}" for ms in times), f"{in_single / ours:.1f}", f"{ratio:.1f}"]
            rows.append([name, qubits, *cells, floor, ratio >= floor])
        yield Table(f"Milliseconds a circuit, on {threads} core(s)", header, rows)


def noisy_models():
    """Times one deep circuit on each noisy model, beside Aer's own state vector on Guadalupe's."""
    from qiskit import transpile
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

    from hgqga.backends.transpiler import to_qiskit

    aer = AerSimulator.from_backend(FakeGuadalupeV2(), method="statevector")
    backends = [
        hgqga.get_backend("ibm_fake"),
        hgqga.get_backend("qiskit"),
        hgqga.get_backend("cirq", device="willow_pink"),
    ]

    def on_aer(circuit, shots, seed):
        compiled = transpile(to_qiskit(circuit[0]), aer, seed_transpiler=1)
        return aer.run(compiled, shots=shots, seed_simulator=seed).result()

    rows = []
    for qubits, shots in itertools.product((10, 14), (1, 100)):
        turns = []
        for seed in (1, 2):  # a new circuit each time, so that no compiler's cache helps
            batch = QAOA(qubits, 1, np.random.default_rng([seed, shots])).batch()
            runs = [on_aer, *(backend.run for backend in backends)]
            turns.append(
                [timeit.timeit(partial(run, batch, shots, seed), number=1) for run in runs]
            )
        reference, *seconds = np.min(turns, axis=0)
        ratios = [f"{taken / reference:.1f}" for taken in seconds]
        rows.append([qubits, shots, f"{reference:.2g}", *ratios])
    header = ["qubits", "shots", "Aer, seconds", *map(str, backends)]
    return [Table("Noisy models: times as long as Aer's state vector", header, rows)]


if __name__ == "__main__":
    print(json.dumps(time_all()))
