"""Judges evaluations: what a search is told of them, which is the answer, and if it is on target.

A run's answer is its best evaluation or, under noise, the algorithm's estimate.
"""

import numpy as np

from hgqga import checks
from hgqga.algorithms.base import Estimate
from hgqga.arrays import Floats, Mask, Outputs, select_outputs
from hgqga.call import Settings
from hgqga.fitness import INFEASIBLE, best_index, best_indices, fitness_of
from hgqga.history import Histories
from hgqga.problems.prior import Prior
from hgqga.problems.problem import Problem
from hgqga.result import RunAnswers

Estimates = list[Estimate | None]  # one for each run, in the problem's variables and sign

_ROUNDING = 1e-12  # the relative error of a log variable that has been through the domain and back


def values_for_search(
    settings: Settings, fun: Floats, outputs: Outputs, violations: Floats | None = None
) -> Floats:
    """Convert objective values and outputs to the numbers that an algorithm minimises.

    Most algorithms get one number for each point, by which infeasible points rank last. An
    algorithm that models constraints gets a row for each point: the value, negated if maximising,
    and then how far each output lies past its limit. `violations` is positive for the points that
    were not evaluated because they violate a constraint.
    """
    problem, models_constraints = settings.problem, settings.algorithm.models_constraints
    values = problem.sign * fun if models_constraints else problem.fitness(fun, outputs)
    if violations is not None:
        values = np.where(violations > 0, fitness_of(np.zeros(fun.shape), violations), values)
    if not (models_constraints and problem.limits):
        return values
    return np.concatenate([values[..., None], problem.limits.excess(outputs, fun.shape)], axis=-1)


def run_answers(
    problem: Problem, histories: Histories, prior: Prior | None, estimates: Estimates | None
) -> RunAnswers:
    """Return the point that each run reports, with its value and outputs.

    That is the algorithm's estimate under noise. Otherwise it is the best of the run's own
    evaluations and those of the `prior`, which the user made beforehand.
    """
    values, runs = histories.values(), len(histories.nfev)
    fitness = problem.fitness(
        values, select_outputs(histories.outputs, np.s_[:, : values.shape[1]])
    )
    best = np.arange(runs), best_indices(fitness)[0]
    x = np.where(histories.nfev[:, None] > 0, histories.x[best], np.nan)
    fun, outputs = values[best], select_outputs(histories.outputs, best)
    errors: list[float | None] = [None] * runs

    def set_answer(where: Mask | int, point: Floats, value: float, at_point: Outputs) -> None:
        x[where], fun[where] = point, value
        for name in {**outputs, **at_point}:
            outputs.setdefault(name, np.full(runs, np.nan))[where] = at_point.get(name, np.nan)

    if prior is not None:
        prior_fitness = problem.fitness(prior.fun, prior.outputs)
        row = best_index(prior_fitness)
        prior_wins = np.isnan(fun) | (prior_fitness[row] <= fitness[best])
        set_answer(prior_wins, prior.x[row], prior.fun[row], select_outputs(prior.outputs, row))
    for run, estimate in enumerate(estimates or ()):
        if estimate is not None:
            means = _mean_outputs(histories, prior, run, estimate.x)
            set_answer(run, estimate.x, estimate.fun, means)
            errors[run] = estimate.error
    return RunAnswers(x, fun, outputs, errors)


def _evaluations_with_prior(
    histories: Histories, prior: Prior | None, run: int
) -> tuple[Floats, Floats, Outputs]:
    """Return the points, values and outputs that the user gave, followed by those of one run."""
    x, fun, outputs = histories.of_run(run)
    if prior is None:
        return x, fun, outputs
    missing_in_prior, missing_in_run = np.full(len(prior.fun), np.nan), np.full(len(fun), np.nan)
    joined = {
        name: np.append(
            prior.outputs.get(name, missing_in_prior), outputs.get(name, missing_in_run)
        )
        for name in {**outputs, **prior.outputs}
    }
    return np.vstack([prior.x, x]), np.append(prior.fun, fun), joined


def _mean_outputs(histories: Histories, prior: Prior | None, run: int, point: Floats) -> Outputs:
    """Return the mean of each output over a run's evaluations at one point."""
    x, _, outputs = _evaluations_with_prior(histories, prior, run)
    is_at_point = np.isclose(x, point, rtol=_ROUNDING, atol=0).all(axis=1)
    means = {}
    for name, output in outputs.items():
        if len(samples := output[is_at_point & ~np.isnan(output)]):
            # The mean of equal outputs can round to just past a limit that each of them meets.
            means[name] = samples.mean().clip(samples.min(), samples.max())
    return means


def _estimate(settings: Settings, histories: Histories, run: int) -> Estimate | None:
    """Return the point that the algorithm recommends from one run's noisy evaluations.

    It is None if the run has no usable evaluation.
    """
    problem, space = settings.problem, settings.problem.space
    x, fun, outputs = _evaluations_with_prior(histories, settings.prior, run)
    values, usable = values_for_search(settings, fun, outputs), np.isfinite(fun)
    if problem.limits and not settings.algorithm.models_constraints:
        usable &= values <= INFEASIBLE
    if not (space.has_free_variables and usable.any()):
        return None
    found = settings.algorithm.estimate(settings.domain, space.project(x), values)
    return Estimate(space.embed(found.x), problem.sign * float(found.fun), float(found.error))


def estimates(settings: Settings, histories: Histories) -> Estimates | None:
    """Return the point that each run recommends under noise, or None if there is no noise."""
    if not settings.algorithm.expects_noise:
        return None
    return [_estimate(settings, histories, run) for run in range(settings.runs)]


def reaches_target(settings: Settings, histories: Histories, fun: Floats, outputs: Outputs) -> Mask:
    """Mark the runs that reach the target with a feasible value in `fun`, which is (runs, k).

    Under noise a single value may be luck, so the run's estimate of its true best value must reach
    the target too.
    """
    assert settings.target is not None
    problem = settings.problem
    target = problem.sign * settings.target
    reached = np.asarray((problem.fitness(fun, outputs) <= target).any(axis=1))
    if settings.algorithm.expects_noise:
        for run in np.flatnonzero(reached).tolist():
            estimate = _estimate(settings, histories, run)
            if estimate is None:
                reached[run] = False
            else:
                means = _mean_outputs(histories, settings.prior, run, estimate.x)
                reached[run] = problem.fitness(np.array(estimate.fun), means) <= target
    return reached


def prior_reaches_target(settings: Settings, histories: Histories) -> Mask:
    """Mark the runs that are at the target before they start, by the user's earlier evaluations.

    All runs share those, so the mask is all True or all False.
    """
    prior = settings.prior
    if prior is None or settings.target is None:
        return np.zeros(settings.runs, bool)
    fun = np.broadcast_to(prior.fun, (settings.runs, len(prior.fun)))
    return reaches_target(settings, histories, fun, prior.outputs)


def warn_if_no_noise(histories: Histories) -> None:
    """Warn if some points were evaluated more than once, and no repeat gave another value."""
    runs = range(len(histories.nfev))
    evaluations = np.vstack([np.column_stack(histories.of_run(run)[:2]) for run in runs])
    evaluations = evaluations[np.isfinite(evaluations[:, -1])]
    distinct_points = len(np.unique(evaluations[:, :-1], axis=0))
    if len(evaluations) > distinct_points == len(np.unique(evaluations, axis=0)):
        checks.warn(
            "noisy is set, but no point that was evaluated again gave another value, so "
            "fun_error says nothing of the noise. If the function has none, leave noisy off. If "
            "it has, it draws the same random numbers every time: seed no generator inside it, "
            "and send none to workers"
        )
