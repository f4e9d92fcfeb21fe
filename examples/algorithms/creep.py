"""HGQGA with another mutation."""

import hgqga


class Creep(hgqga.HGQGA):
    """A mutated qubit turns by a small random angle, where the paper's negates its angle."""

    reach: float = 0.5  # the standard deviation of the turn, in radians

    def mutate(self, population, rng):
        hit = population.free & (rng.random(population.shape) < self.mu)
        population.rotate(hit, rng.normal(0, self.reach, population.shape))
