"""Each run's answer: its best evaluation or, under noise, the algorithm's estimate."""

import numpy as np

from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Mask
from hgqga.genetics.selection import best_of, best_place
from hgqga.running.history import Record
from hgqga.running.settings import Settings

Estimates = list[Estimate | None]  # for each run, in the problem's variables and the user's sign


def best_evaluations(settings: Settings, record: Record) -> tuple[Floats, Floats]:
    """Each run's best point and value, the prior's included. NaN for a run that has none."""
    values = record.values()
    best, _ = best_of(settings.sign * values if settings.maximize else values)
    runs = np.arange(len(best))
    x, fun = np.where(record.nfev[:, None] > 0, record.x[runs, best], np.nan), values[runs, best]
    if settings.prior is not None:
        place = best_place(settings.prior.fun, settings.maximize)
        earlier = settings.prior.fun[place]
        better = np.isnan(fun) | (settings.sign * earlier <= settings.sign * fun)
        x[better], fun[better] = settings.prior.x[place], earlier
    return x, fun


def estimate(settings: Settings, record: Record, run: int) -> Estimate | None:
    """What the algorithm makes of a run's evaluations, unless none of them is finite."""
    (x, fun), space = record.of(run), settings.space
    if settings.prior is not None:
        x, fun = np.vstack([settings.prior.x, x]), np.concatenate([settings.prior.fun, fun])
    if not (settings.searches and np.isfinite(fun).any()):
        return None
    found = settings.algorithm.estimate(settings.domain, space.project(x), settings.sign * fun)
    return Estimate(space.embed(found.x), settings.sign * float(found.fun), float(found.error))


def estimates(settings: Settings, record: Record, stored: Estimates | None) -> Estimates | None:
    """Every run's estimate, if the algorithm expects noise. A finished journal's own come first."""
    if stored is not None or not settings.algorithm.expects_noise:
        return stored
    return [estimate(settings, record, run) for run in range(settings.runs)]


def at_target(settings: Settings, record: Record, values: Floats) -> Mask:
    """Marks the runs that these values, low being good, take to the target.

    Under noise one value may be luck, so the estimate must agree.
    """
    target = np.nan if settings.target is None else settings.sign * settings.target
    reached = np.asarray((values <= target).any(axis=1))
    for run in np.flatnonzero(reached).tolist() if settings.algorithm.expects_noise else ():
        found = estimate(settings, record, run)
        reached[run] = found is not None and settings.sign * found.fun <= target
    return reached
