"""Objectives that tell what happened to them."""

import numpy as np


def bowl(x):
    return np.sum((x - 0.3) ** 2, axis=0)


class Counted:
    """Keeps its points, and raises `error` in place of call number `fail_at`."""

    def __init__(self, function=bowl, fail_at=None, error=KeyboardInterrupt):
        self.function, self.fail_at, self.error = function, fail_at, error
        self.points = []

    def __call__(self, x, *args):
        if len(self.points) + 1 == self.fail_at:
            raise self.error
        self.points.append(x.copy())
        return self.function(x, *args)


def same_history(a, b):
    return np.array_equal(a.history.x, b.history.x) and np.array_equal(
        a.history.fun, b.history.fun, equal_nan=True
    )
