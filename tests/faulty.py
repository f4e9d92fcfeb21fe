"""Backends with the faults that plugins really have."""

import dataclasses
import secrets

import numpy as np

from hgqga.backends.cirq import CirqBackend
from hgqga.backends.numpy import NumpyBackend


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


class FrozenPieceSeed(CirqBackend):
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
