"""What the pictures of granules look at: a variable, and a level among its neighbours."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats
from hgqga.reports.style import LARGEST, drawable
from hgqga.running.result import LevelSummary, Result

Surface = Callable[[Floats], Floats]  # the function's values at points of shape (S, d)

_MOST_DECADES = 50  # matplotlib puts ticks well beyond the ends of a logarithmic axis


@dataclass(frozen=True)
class Variable:
    """One axis of a picture. What is too extreme to draw is scaled, or shown as its `exponents`."""

    index: int
    label: str
    log: bool = False
    scale: float = 1.0
    exponents: bool = False

    @classmethod
    def on(cls, index: int, name: str, bounds: Floats, log: bool) -> "Variable":
        """The axis for a variable with these bounds."""
        if log and np.abs(np.log10(bounds)).max() > _MOST_DECADES:
            return cls(index, f"log10 of {name}", exponents=True)
        largest = float(np.abs(bounds).max())
        if largest == 0 or 1 / LARGEST < largest < LARGEST:
            return cls(index, name, log)
        scale = 10.0 ** max(-300, np.floor(np.log10(largest)))
        return cls(index, f"{name} / {scale:g}", scale=scale)

    def of(self, points: Floats) -> Floats:
        """The points' coordinates on this axis."""
        values = points[..., self.index]
        return np.log10(values) if self.exponents else values / self.scale

    def edges(self, level: LevelSummary) -> Floats:
        """The low and high edge of a level's granule on this axis."""
        return self.of(level.granule.T)

    def across(self, box: Floats, count: int) -> Floats:
        """Values from edge to edge of a box, evenly spaced on this axis."""
        low, high = box[self.index]
        if self.log or self.exponents:
            with np.errstate(over="ignore"):
                values = np.exp(np.linspace(np.log(low), np.log(high), count))
        else:
            values = np.linspace(low / self.scale, high / self.scale, count) * self.scale
        return np.clip(values, low, high)


@dataclass(frozen=True, eq=False)
class Marks:
    """Points that are drawn alike: `x` is (k, d) and `fun` is (k,)."""

    x: Floats
    fun: Floats

    def within(self, box: Floats) -> "Marks":
        """Those in a box of shape (d, 2)."""
        inside = ((box[:, 0] <= self.x) & (self.x <= box[:, 1])).all(axis=1)
        return Marks(self.x[inside], self.fun[inside])


@dataclass(frozen=True, eq=False)
class View:
    """What one panel shows: a level, and what else lies in its `box`, of shape (d, 2)."""

    level: LevelSummary
    box: Floats
    best: Marks  # none under noise, where it would be mere luck
    loose: Marks  # evaluations that belong to no generation
    answer: Marks  # unless it is the best of a level


def views(result: Result, levels: Sequence[LevelSummary]) -> list[View]:
    """A view of each level. The first grows to hold the points that belong to none."""
    history, noisy = result.history, result.fun_error is not None
    alone = np.ones(result.nfev, bool)
    for generation in result.generations:
        alone[generation.evaluation] = False
    loose = Marks(history.x[alone], drawable(history.fun[alone]))
    apart = noisy or all(level.fun[level.best] != result.fun for level in levels)
    shown = np.array([apart and not np.isnan(result.fun)])
    answer = Marks(result.x[None][shown], drawable([result.fun])[shown])
    found = []
    for level in levels:
        box = level.granule
        if level is levels[0]:
            corners = np.vstack([box.T, loose.x, answer.x])
            box = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        star = [] if noisy else [level.best]
        best = Marks(level.x[star], drawable(level.fun[star]))
        found.append(View(level, box, best, loose.within(box), answer.within(box)))
    return found


def from_prior(result: Result) -> bool:
    """Whether the answer of a run without noise is none of its own evaluations."""
    return not np.isnan(result.fun) and result.fun not in result.history.fun


def spans(result: Result) -> list[tuple[float, float]]:
    """Where each generation begins and ends on an axis that counts evaluations from 1."""
    found, spent = [], int(result.settings["x0"] is not None)
    for generation in result.generations:
        new = generation.evaluation[generation.evaluation >= spent]  # the cache gave the others
        start, spent = (int(new.min()), int(new.max()) + 1) if len(new) else (spent, spent)
        found.append((start + 0.5, spent + 0.5))
    return found


def grid(view: View, variables: Sequence[Variable], count: int) -> Floats:
    """Points that fill a view, with an array axis for each variable."""
    axes = np.meshgrid(*(variable.across(view.box, count) for variable in variables))
    points = np.tile(view.level.x[0], (*axes[0].shape, 1))
    for variable, axis in zip(variables, axes, strict=True):
        points[..., variable.index] = axis
    return points


def parents(
    levels: Sequence[LevelSummary], variables: Sequence[Variable]
) -> dict[LevelSummary, LevelSummary]:
    """Where to mark a level's granule: in the level before if it nests there, or in the first."""

    def nests(inner: LevelSummary, outer: LevelSummary) -> bool:
        low, high = np.transpose([variable.edges(inner) for variable in variables])
        start, end = np.transpose([variable.edges(outer) for variable in variables])
        narrower = (high - low <= end - start).all() and (high - low < end - start).any()
        return bool(narrower and ((start <= low) & (low <= end)).all())

    # Of two places the later one stays, so the level before comes last.
    return {
        inner: outer
        for before, inner in itertools.pairwise(levels)
        for outer in (levels[0], before)
        if nests(inner, outer)
    }
