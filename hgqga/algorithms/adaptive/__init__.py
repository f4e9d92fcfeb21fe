"""`Adaptive`: samples from circuits, then local searches that follow surrogate models.

A run is a series of rounds. A round samples a box, and then runs one search method from its most
promising sample:

    algorithm.py          the settings, and how the rounds' points are cut into generations
    scheduler.py          the rounds: where each one samples, and which method it runs
    warm_start.py         where to continue, if the run begins with earlier evaluations
    latin_hypercube.py    the circuits that give the samples
    space.py, archive.py  the points that may be proposed, and those that have been evaluated

The methods, and the models that they follow:

    local_search.py       the usual method: descent.py and bfgs.py, and polls of discrete variables
    cma_es.py             for functions on which the descents' models predict badly
    coordinate_search.py  for separable functions
    noisy.py              the only method under noise: a race between bayesian_search.py's searches
    quadratic.py, trust_region.py, gaussian_process.py, noisy_surrogate.py

These terms have one meaning throughout:

    point             the variables, as the objective gets them
    normalised point  a point's coordinates in the unit cube, where every method works
    z                 coordinates in which a trust region, or a model's data, has a radius of 1
    value             an objective value, always minimised, times `archive.VALUE_SCALE`
    delta             a value minus a reference value, usually the one at a region's centre
    row               an evaluation's index in the archive
    incumbent         the best evaluation of the run so far
    sample            a point that was drawn to explore a box; a sample set is eight of them
    granule           the box that a round is searching, as the results report it
    known constraint  a constraint on the variables, which costs no evaluation to check
    limit             a constraint on an output of the objective, which has to be modelled
    excess            the amount by which a constraint is exceeded; it holds at 0 and below
    reserve           to note that a point will be proposed, so that none is proposed twice
    room              the number of points that the current generation can still take

All state is held in plain objects and not in generators, so that an `Optimizer` can be copied or
pickled at any step.
"""

from hgqga.algorithms.adaptive.algorithm import Adaptive

__all__ = ["Adaptive"]
