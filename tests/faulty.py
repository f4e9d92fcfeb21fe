"""Backends with the faults that plugins really have."""

import dataclasses
import secrets

import numpy as np

from hgqga.backends import Backend, PiecewiseBackend
from hgqga.backends.cirq import CirqSimulator
from hgqga.backends.numpy import NumpyBackend
from hgqga.ir import Batch, Circuit
from hgqga.ir.gates import ALL_GATES


def with_layers(batch, layers):
    return dataclasses.replace(batch, layers=list(layers))


class ReversedBits(NumpyBackend):
    def sample(self, batch, shots, seed):
        return super().sample(batch, shots, seed)[..., ::-1]


class DroppedCnot(NumpyBackend):
    def sample(self, batch, shots, seed):
        layers = (layer for layer in batch.layers if layer.gate != "CNOT")
        return super().sample(with_layers(batch, layers), shots, seed)


class HalvedAngle(NumpyBackend):
    def sample(self, batch, shots, seed):
        layers = (
            dataclasses.replace(layer, angles=layer.angles / 2) if layer.gate == "RY" else layer
            for layer in batch.layers
        )
        return super().sample(with_layers(batch, layers), shots, seed)


class FrozenSeed(NumpyBackend):
    def sample(self, batch, shots, seed):
        return super().sample(batch, shots, 42)


class FrozenPieceSeed(CirqSimulator):
    def sample_circuit(self, circuit, shots, seed):
        return super().sample_circuit(circuit, shots, 42)


class IgnoredZeroSeed(NumpyBackend):
    def sample(self, batch, shots, seed):
        return super().sample(batch, shots, seed or secrets.randbits(32))


class CachedCircuits(NumpyBackend):
    def sample(self, batch, shots, seed):
        distinct, places = batch.distinct()
        return super().sample(distinct, shots, seed)[places]


class SortedShots(NumpyBackend):
    def sample(self, batch, shots, seed):
        return np.sort(super().sample(batch, shots, seed), axis=1)


class FlippedBits(NumpyBackend):
    """Not a fault: a noisy backend whose flip rate is known."""

    noisy = True
    rate = 0.05

    def sample(self, batch, shots, seed):
        bits = super().sample(batch, shots, seed)
        return bits ^ (np.random.default_rng([seed, 1]).random(bits.shape) < self.rate)


class Broken(NumpyBackend):
    """Fails from its call number `at` on."""

    name = "broken"

    def __init__(self, at=1):
        self.at, self.calls = at, 0

    def sample(self, batch, shots, seed):
        self.calls += 1
        if self.calls >= self.at:
            raise ConnectionError("the cable is out")
        return super().sample(batch, shots, seed)


def miscompiled(circuit, fault, qubit):
    """The circuit that a device with this fault really runs, on one qubit or on all."""
    gates, turned = [], set()
    for gate in circuit.gates:
        hit, turn = qubit in (None, gate.qubits[-1]), gate.name == "RY"
        again = turn and gate.qubits in turned
        if hit and turn and fault in ("doubled", "halved", "negated"):
            factor = {"doubled": 2, "halved": 0.5, "negated": -1}[fault]
            gates.append(dataclasses.replace(gate, angle=factor * gate.angle))
        elif hit and fault == f"backward {gate.name}":
            gates.append(dataclasses.replace(gate, angle=-gate.angle))
        elif hit and fault == "reversed CNOT":
            gates.append(dataclasses.replace(gate, qubits=gate.qubits[::-1]))
        elif not (hit and fault in (f"no {gate.name}", "no second RY" if again else None)):
            gates.append(gate)
        if turn:
            turned.add(gate.qubits)
    return Circuit(circuit.width, gates)


class Device(Backend):
    """Noise that hgqga is not told of, and at most one fault. The readout's noise is always new."""

    noisy, ir_gates = True, ALL_GATES

    def __init__(self, fault="", qubit=None, depolarizing=0.0, readout=0.02):
        self.fault, self.qubit, self.readout = fault, qubit, readout
        self.simulator = NumpyBackend(depolarizing)

    def sample(self, batch, shots, seed):
        return self.read(self.simulate(batch, shots, seed), seed)

    def simulate(self, batch, shots, seed):
        batch = Batch.of([miscompiled(circuit, self.fault, self.qubit) for circuit in batch])
        return self.simulator.run(batch, shots, 42 if self.fault == "frozen" else seed)

    def read(self, bits, seed):
        here = np.arange(bits.shape[-1]) == self.qubit
        bits = {
            "stuck at 0": bits & ~here,
            "stuck at 1": bits | here,
            "inverted": bits ^ here,
            "reversed bits": bits[..., ::-1],
        }.get(self.fault, np.sort(bits, axis=1) if self.fault == "sorted" else bits)
        return bits ^ (np.random.default_rng([seed, 1]).random(bits.shape) < self.readout)


class PiecewiseDevice(Device, PiecewiseBackend):
    """Its gates go wrong piece by piece, and its qubits in the whole register."""

    def sample(self, batch, shots, seed):
        return self.read(PiecewiseBackend.sample(self, batch, shots, seed), seed)

    def sample_circuit(self, circuit, shots, seed):
        return self.simulate([circuit], shots, seed)[0]


class MisstatedRate(NumpyBackend):
    """Takes `depolarizing` for the chance of the fully mixed state, as Qiskit does."""

    def sample(self, batch, shots, seed):
        return NumpyBackend(0.75 * self._noise.depolarizing).sample(batch, shots, seed)


class WeakWideCouplings(NumpyBackend):
    """Halves RZZ's angle, but only where some circuit has many of them."""

    def sample(self, batch, shots, seed):
        is_deep = sum(layer.gate == "RZZ" for layer in batch.layers) > 2
        layers = (
            dataclasses.replace(layer, angles=layer.angles / 2)
            if is_deep and layer.gate == "RZZ"
            else layer
            for layer in batch.layers
        )
        return super().sample(with_layers(batch, layers), shots, seed)
