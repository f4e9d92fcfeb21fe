"""A whole algorithm, with no circuits."""

import math

import hgqga


class Shrink(hgqga.Algorithm):
    """Samples a cloud around the best point so far, and shrinks it when it finds no better."""

    size: int = 6  # points in a generation
    factor: float = 0.5

    def search(self, run):
        cloud = run.rng.random((3 * self.size, len(run.low)))  # fractions of the bounds
        centre, least, radius = cloud[0], math.inf, 0.1
        while True:  # the loop stops it when the budget is spent
            values = yield run.point(cloud)
            if values.min() < least:
                centre, least = cloud[values.argmin()], values.min()
            else:
                radius *= self.factor
            cloud = run.rng.normal(centre, radius, (self.size, len(run.low))).clip(0, 1)
