"""Each run's answer: its best evaluation or, under noise, the algorithm's estimate."""

import numpy as np

from hgqga import checks
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Mask
from hgqga.genetics.selection import INFEASIBLE, best_of, best_place
from hgqga.running import order
from hgqga.running.call import Settings
from hgqga.running.history import Histories, Outputs, taken

Estimates = list[Estimate | None]  # for each run, in the problem's variables and the user's sign

_ROUNDING = 1e-12  # of a log variable, on its way through the domain


def of_runs(
    settings: Settings, histories: Histories, estimates: Estimates | None
) -> tuple[Floats, Floats, Outputs]:
    """The point, value and outputs of each run's answer. NaN for a run that has none."""
    values, runs, prior = histories.values(), np.arange(settings.runs), settings.prior
    fitness = order.fitness(settings, values, taken(histories.outputs, np.s_[:, : values.shape[1]]))
    best = runs, best_of(fitness)[0]
    x = np.where(histories.nfev[:, None] > 0, histories.x[best], np.nan)
    fun, outputs = values[best], taken(histories.outputs, best)

    def answer(where: Mask | int, point: Floats, value: float, own: Outputs) -> None:
        x[where], fun[where] = point, value
        for name in {**outputs, **own}:
            outputs.setdefault(name, np.full(len(runs), np.nan))[where] = own.get(name, np.nan)

    if prior is not None:
        earlier = order.fitness(settings, prior.fun, prior.outputs)
        place = best_place(earlier)
        better = np.isnan(fun) | (earlier[place] <= fitness[best])
        answer(better, prior.x[place], prior.fun[place], taken(prior.outputs, place))
    for run, found in enumerate(estimates or ()):
        if found is not None:
            answer(run, found.x, found.fun, _mean_outputs(settings, histories, run, found.x))
    return x, fun, outputs


def _evaluations(
    settings: Settings, histories: Histories, run: int
) -> tuple[Floats, Floats, Outputs]:
    """A run's points, values and outputs, after those of the prior."""
    (x, fun), own, prior = histories.of(run), histories.outputs_of(run), settings.prior
    if prior is None:
        return x, fun, own
    before, after = np.full(len(prior.fun), np.nan), np.full(len(fun), np.nan)
    outputs = {
        name: np.append(prior.outputs.get(name, before), own.get(name, after))
        for name in {**own, **prior.outputs}
    }
    return np.vstack([prior.x, x]), np.append(prior.fun, fun), outputs


def _mean_outputs(settings: Settings, histories: Histories, run: int, point: Floats) -> Outputs:
    """The mean of each output over a run's evaluations at one point."""
    x, _, outputs = _evaluations(settings, histories, run)
    there = np.isclose(x, point, rtol=_ROUNDING, atol=0).all(axis=1)
    known = {name: output[there & ~np.isnan(output)] for name, output in outputs.items()}
    # Clipped, since the mean of equal outputs may round to just past a limit that they meet.
    return {name: own.mean().clip(own.min(), own.max()) for name, own in known.items() if len(own)}


def estimate(settings: Settings, histories: Histories, run: int) -> Estimate | None:
    """The algorithm's estimate from a run's evaluations, or None if none of them is of use."""
    (x, fun, outputs), space = _evaluations(settings, histories, run), settings.space
    values, usable = order.for_search(settings, fun, outputs), np.isfinite(fun)
    if settings.limits and not settings.algorithm.models_constraints:
        usable &= values <= INFEASIBLE
    if not (settings.searches and usable.any()):
        return None
    found = settings.algorithm.estimate(settings.domain, space.project(x), values)
    return Estimate(space.embed(found.x), settings.sign * float(found.fun), float(found.error))


def estimates(settings: Settings, histories: Histories) -> Estimates | None:
    """Every run's estimate, or None if the algorithm expects no noise."""
    if not settings.algorithm.expects_noise:
        return None
    return [estimate(settings, histories, run) for run in range(settings.runs)]


def at_target(settings: Settings, histories: Histories, fun: Floats, outputs: Outputs) -> Mask:
    """Marks the runs that reach the target with a feasible one of these evaluations (runs, k).

    Under noise one value may be luck, so the estimate must agree.
    """
    if settings.target is None:
        return np.zeros(settings.runs, bool)
    target = settings.sign * settings.target
    reached = np.asarray((order.fitness(settings, fun, outputs) <= target).any(axis=1))
    if settings.algorithm.expects_noise:
        for run in np.flatnonzero(reached).tolist():
            found = estimate(settings, histories, run)
            reached[run] = False
            if found is not None:
                means = _mean_outputs(settings, histories, run, found.x)
                reached[run] = order.fitness(settings, np.array(found.fun), means) <= target
    return reached


def at_target_already(settings: Settings, histories: Histories) -> Mask:
    """Marks the runs, all or none, whose prior has reached the target."""
    if (prior := settings.prior) is None:
        return np.zeros(settings.runs, bool)
    fun = np.broadcast_to(prior.fun, (settings.runs, len(prior.fun)))
    return at_target(settings, histories, fun, prior.outputs)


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
