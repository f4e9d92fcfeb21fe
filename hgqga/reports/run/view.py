"""What the pictures of granules look at: a variable, and a level among its neighbours."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hgqga.arrays import Floats, Mask
from hgqga.problems.grids import Choices
from hgqga.problems.space import Space
from hgqga.reports.style import LARGEST, drawable
from hgqga.running.result import History, LevelSummary, Result
from hgqga.tables import point

Surface = Callable[[Floats], Floats]  # the function's values at points of shape (S, d)

_MOST_DECADES = 50  # matplotlib puts ticks well beyond the ends of a logarithmic axis


@dataclass(frozen=True)
class PlottedVariable:
    """One axis of a picture. What is too extreme to draw is scaled, or shown as its `exponents`.

    `choices` has each one's label by its coordinate, in rising order. They lie at 0, 1, and so on.
    """

    index: int
    label: str
    log: bool = False
    scale: float = 1.0
    exponents: bool = False
    choices: Mapping[float, str] | None = None

    @classmethod
    def on(cls, space: Space, index: int) -> "PlottedVariable":
        """The axis for one of a space's variables."""
        name, bounds, log = space.names[index], space.bounds[index], bool(space.log[index])
        if isinstance(grid := space.grids.get(index), Choices):
            labels = {x: point([grid.value(x)]) for x in sorted(grid.coordinates.tolist())}
            return cls(index, name, choices=labels)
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
        if self.choices:
            return np.asarray(np.interp(values, list(self.choices), range(len(self.choices))))
        return np.log10(values) if self.exponents else values / self.scale

    def edges(self, level: LevelSummary) -> Floats:
        """The low and high edge of a level's granule on this axis."""
        return self.of(level.granule.T)

    def across(self, box: Floats, count: int) -> Floats:
        """Values from edge to edge of a box, evenly spaced on this axis, or the choices in it."""
        low, high = box[self.index]
        if self.choices:
            return np.array([x for x in self.choices if low <= x <= high])
        if self.log or self.exponents:
            with np.errstate(over="ignore"):
                values = np.exp(np.linspace(np.log(low), np.log(high), count))
        else:
            values = np.linspace(low / self.scale, high / self.scale, count) * self.scale
        return np.clip(values, low, high)


@dataclass(frozen=True, eq=False)
class Marks:
    """Points that are drawn alike: `x` is (k, d), and `fun` and `maxcv` are (k,)."""

    x: Floats
    fun: Floats
    maxcv: Floats

    @classmethod
    def of(cls, points: History | LevelSummary) -> "Marks":
        """All the points of a history or a level."""
        return cls(points.x, drawable(points.fun), points.maxcv)

    def __getitem__(self, index: Mask | list[int]) -> "Marks":
        return Marks(self.x[index], self.fun[index], self.maxcv[index])

    def within(self, box: Floats) -> "Marks":
        """Those in a box of shape (d, 2)."""
        return self[np.asarray(((box[:, 0] <= self.x) & (self.x <= box[:, 1])).all(axis=1))]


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
    loose = Marks.of(history)[alone]
    apart = noisy or all(level.fun[level.best] != result.fun for level in levels)
    shown = np.array([apart and not np.isnan(result.fun)])
    answer = Marks(result.x[None], drawable([result.fun]), np.array([result.maxcv]))[shown]
    found = []
    for level in levels:
        box = level.granule
        if level is levels[0]:
            corners = np.vstack([box.T, loose.x, answer.x])
            box = np.column_stack([corners.min(axis=0), corners.max(axis=0)])
        best = Marks.of(level)[[] if noisy else [level.best]]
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


def grid(view: View, variables: Sequence[PlottedVariable], count: int) -> Floats:
    """Points that fill a view, with an array axis for each variable."""
    axes = np.meshgrid(*(variable.across(view.box, count) for variable in variables))
    points = np.tile(view.level.x[0], (*axes[0].shape, 1))
    for variable, axis in zip(variables, axes, strict=True):
        points[..., variable.index] = axis
    return points


def parents(
    levels: Sequence[LevelSummary], variables: Sequence[PlottedVariable]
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
