"""Runs a search on made-up bits and values, to see which circuits it will ask for.

A plan for hardware needs their size and number, and a bank needs their pieces.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hgqga.algorithms.search import Search
from hgqga.arrays import Bits, Floats
from hgqga.ir import Batch
from hgqga.ir.batch import BatchWithShots


def rehearse(
    search: Search,
    runs: int,
    budget: float,
    sample: Callable[[Batch, int], Bits],
    evaluate: Callable[[Floats], Floats],
) -> Iterator[Batch | None]:
    """Run a search on invented results, and yield the circuits that each generation asks for.

    A generation without circuits yields None. `sample` invents the bits (circuits, shots, width) of
    a batch and its shots, and `evaluate` the values (runs, k) of points (runs, k, variables). A run
    ends after `budget` points, which may be infinite.
    """
    spent, running = np.zeros(runs, np.int64), np.ones(runs, bool)
    while not search.done:
        batch = search.circuits()
        yield batch
        if isinstance(batch, BatchWithShots):
            proposal = search.propose(sample(batch, batch.shots))
        else:
            proposal = search.propose(None if batch is None else sample(batch, 1)[:, 0])
        wanted = running[:, None].repeat(proposal.points.shape[1], axis=1)
        if proposal.wanted is not None:
            wanted &= proposal.wanted
        spent += wanted.sum(axis=1)
        running = spent < budget
        if not running.any():
            return
        search.learn(np.where(wanted, evaluate(proposal.points), np.nan), running)
