"""Values and outputs as the loop compares them, and as a search hears them. Lower is better."""

import numpy as np

from hgqga.arrays import Floats
from hgqga.genetics.selection import fitness_of, violation_of
from hgqga.running.call import Settings
from hgqga.running.history import Outputs


def violations(settings: Settings, fun: Floats, outputs: Outputs) -> Floats:
    """How far each evaluation lies past its limits: 0 if feasible, and infinite if it lacks one."""
    return violation_of(settings.limits.excess(outputs, fun.shape))


def fitness(settings: Settings, fun: Floats, outputs: Outputs) -> Floats:
    """One number for each evaluation, in the one order. Without constraints it is the value."""
    if not settings.constrained:
        return settings.sign * fun
    return fitness_of(settings.sign * fun, violations(settings, fun, outputs))


def for_search(
    settings: Settings, fun: Floats, outputs: Outputs, barred: Floats | None = None
) -> Floats:
    """The fitness or, for an algorithm that models limits, the value and then each excess.

    `barred` is the violation of each point that the known constraints kept from being evaluated.
    """
    models = settings.algorithm.models_constraints
    values = settings.sign * fun if models else fitness(settings, fun, outputs)
    if barred is not None:
        values = np.where(barred > 0, fitness_of(np.zeros(fun.shape), barred), values)
    if not (models and settings.limits):
        return values
    return np.concatenate([values[..., None], settings.limits.excess(outputs, fun.shape)], axis=-1)
