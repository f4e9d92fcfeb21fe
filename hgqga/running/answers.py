"""Each run's answer: its best evaluation or, under noise, the algorithm's estimate."""

import numpy as np

from hgqga import checks
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Mask
from hgqga.genetics.selection import best_of, best_place
from hgqga.running.call import Settings
from hgqga.running.history import Histories

Estimates = list[Estimate | None]  # for each run, in the problem's variables and the user's sign


def best_evaluations(settings: Settings, histories: Histories) -> tuple[Floats, Floats]:
    """Each run's best point and value, the prior's included. NaN for a run that has none."""
    values, runs = histories.values(), np.arange(settings.runs)
    best, _ = best_of(settings.sign * values)
    x = np.where(histories.nfev[:, None] > 0, histories.x[runs, best], np.nan)
    fun = values[runs, best]
    if settings.prior is not None:
        place = best_place(settings.prior.fun, settings.maximize)
        earlier = settings.prior.fun[place]
        better = np.isnan(fun) | (settings.sign * earlier <= settings.sign * fun)
        x[better], fun[better] = settings.prior.x[place], earlier
    return x, fun


def estimate(settings: Settings, histories: Histories, run: int) -> Estimate | None:
    """The algorithm's estimate from a run's evaluations, or None if none of them is finite."""
    (x, fun), space = histories.of(run), settings.space
    if settings.prior is not None:
        x, fun = np.vstack([settings.prior.x, x]), np.concatenate([settings.prior.fun, fun])
    if not (settings.searches and np.isfinite(fun).any()):
        return None
    found = settings.algorithm.estimate(settings.domain, space.project(x), settings.sign * fun)
    return Estimate(space.embed(found.x), settings.sign * float(found.fun), float(found.error))


def estimates(settings: Settings, histories: Histories) -> Estimates | None:
    """Every run's estimate, or None if the algorithm expects no noise."""
    if not settings.algorithm.expects_noise:
        return None
    return [estimate(settings, histories, run) for run in range(settings.runs)]


def at_target(settings: Settings, histories: Histories, values: Floats) -> Mask:
    """Marks the runs that reach the target with these values (runs, k), of which lower is better.

    Under noise one value may be luck, so the estimate must agree.
    """
    if settings.target is None:
        return np.zeros(settings.runs, bool)
    target = settings.sign * settings.target
    reached = np.asarray((values <= target).any(axis=1))
    if settings.algorithm.expects_noise:
        for run in np.flatnonzero(reached).tolist():
            found = estimate(settings, histories, run)
            reached[run] = found is not None and settings.sign * found.fun <= target
    return reached


def warn_of_absent_noise(histories: Histories) -> None:
    """Warn if points were evaluated again, and each gave the very same value every time."""
    evaluations = np.vstack([np.column_stack(histories.of(r)) for r in range(len(histories.x))])
    evaluations = evaluations[np.isfinite(evaluations[:, -1])]
    points = len(np.unique(evaluations[:, :-1], axis=0))
    if len(evaluations) > points == len(np.unique(evaluations, axis=0)):
        checks.warn(
            "noisy is set, but no point that was evaluated again gave another value, so "
            "fun_error says nothing of the noise. If the function has none, leave noisy off. If "
            "it has, it draws the same random numbers every time: seed no generator inside it, "
            "and send none to workers"
        )
