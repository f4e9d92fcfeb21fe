"""A genetic algorithm on bit strings, whose mutation is a short quantum quench."""

import numpy as np

import hgqga
from hgqga.ir import Batch


class Quench(hgqga.Algorithm):
    """Each parent is the ground state of a ring of spins, and a quench shakes it into children.

    The couplings make neighbouring bits flip together.
    """

    parents: int = 2
    shots: int = 8  # children of each parent
    coupling: float = 0.5

    def search(self, run):
        bits = len(run.low)
        ring = np.eye(bits, k=1) + np.eye(bits, k=bits - 1)
        parents = run.rng.integers(2, size=(self.parents, bits))
        values = yield parents
        while True:
            spins = 1 - 2 * parents  # the bit 0 is the spin +1
            couplings = -self.coupling * ring * spins[:, :, None] * spins[:, None, :]
            circuits = Batch.qaoa(-spins, couplings, gammas=[0.2, 0.4], betas=[0.5, 0.3])
            children = yield run.sample(circuits, shots=self.shots)  # (parents, shots, bits)
            children = children.reshape(-1, bits)
            strings = np.vstack([children, parents])
            values = np.append((yield children), values)
            fittest = values.argsort(kind="stable")[: self.parents]
            parents, values = strings[fittest], values[fittest]
