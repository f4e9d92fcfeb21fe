"""Knapsack, MaxCut and QUBO: problems on bit strings, as seeded instances or from files."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Floats, Ints
from hgqga.problems import table
from hgqga.problems.problem import Problem
from hgqga.problems.space import Space
from hgqga.problems.variables import MAX_VARIABLES

# Reads the files in which the field shares its knapsacks, graphs and QUBOs.


MAX_BYTES = 20 * 10**6
MAX_NUMBER = 1e15  # float64 holds every whole number up to it, and no sum overflows

_COMMENT = re.compile(r"(#|%|//|^\s*c(?=\s|$)).*")
_WORD = re.compile(r"(?!(nan|inf)$)[^\W\d]", re.IGNORECASE)
_SWAPPED = re.compile(r"\W*weights?\W+(profit|value)s?\W*", re.IGNORECASE)  # a line of headings


class Items(NamedTuple):
    """What a knapsack may hold."""

    profits: Floats
    weights: Floats
    capacity: float


class Terms(NamedTuple):
    """A weight for each of some pairs of `size` variables, which count from 0."""

    size: int
    first: Ints
    second: Ints
    weights: Floats


class _Row(NamedTuple):
    number: int
    cells: list[str]


def read_items(path: Path) -> Items:
    """`n capacity`, then a line of `profit weight` for each item."""
    file = _File(path, "n capacity", "profit weight")
    count, capacity = file.size, file.second
    *lines, last = file.lines or [_Row(0, [])]
    is_solution = len(lines) == count == len(last.cells) and set(last.cells) <= {"0", "1"}
    profits, weights = file.columns(lines if is_solution else file.lines, count, 2)
    if any(map(_SWAPPED.fullmatch, file.above)):
        profits, weights = weights, profits
    file.require(file.head[-1:], np.array([capacity >= 0]), "the capacity must not be negative")
    file.require(file.lines, (profits >= 0) & (weights >= 0), "no number may be negative")
    return Items(profits, weights, capacity)


def read_terms(path: Path) -> Terms:
    """`n m`, then m lines of `i j weight`, with i and j from 1. Without weights, each is 1."""
    file = _File(path, "n m", "i j weight")
    width = 2 if all(len(line.cells) == 2 for line in file.lines) else 3
    first, second, *weights = file.columns(file.lines, file.second, width)
    ends = np.array([first, second])
    inside = ((ends % 1 == 0) & (ends >= 1) & (ends <= file.size)).all(axis=0)
    file.require(file.lines, inside, f"i and j must be whole numbers from 1 to {file.size}")
    first, second = ends.astype(np.int64) - 1
    return Terms(file.size, first, second, weights[0] if weights else np.ones(len(first)))


class _File:
    """A head of two numbers, the first of which is the `size`, and then `lines` of numbers.

    The head may take a line for each number. Titles, headings and comments are kept as `above`.
    """

    def __init__(self, path: Path, head: str, row: str) -> None:
        self._path, self._row = path, row
        self.above: list[str] = []
        self.head: list[_Row] = []
        self.lines: list[_Row] = []
        for number, text in enumerate(re.split(r"\r\n?|\n", _text(path)), 1):
            cells = _cells(text)
            if not self.lines and (not cells or _WORD.match(cells[0])):
                self.above.append(text)
            elif not cells:
                continue
            elif sum(len(line.cells) for line in self.head) < 2:
                self.head.append(_Row(number, cells))
            else:
                self.lines.append(_Row(number, cells))
        if not self.head:
            raise checks.BadValue(f"{path} holds no numbers. It must begin with `{head}`")
        numbers = [_Row(line.number, [cell]) for line in self.head for cell in line.cells]
        if len(numbers) != 2:
            raise self._wrong(self.head[-1], f"the file must begin with `{head}`")
        ((size, self.second),) = (column.tolist() for column in self._numbers(numbers, 1))
        if size % 1 or not 1 <= size <= MAX_VARIABLES:
            rule = f"n must be a whole number from 1 to {MAX_VARIABLES:,} (the limit)"
            raise self._wrong(self.head[0], rule)
        self.size = int(size)

    def columns(self, lines: list[_Row], count: float, width: int) -> list[Floats]:
        """The numbers of `count` lines with `width` in each."""
        widths = np.array([len(line.cells) for line in lines])
        self.require(lines, widths == width, f"a line must hold `{self._row}`")
        if len(lines) != count:
            rule = f"{len(lines):,} lines of `{self._row}` follow, and not {count:,.15g}"
            raise self._wrong(self.head[0], rule)
        return self._numbers(lines, width)

    def require(self, lines: list[_Row], holds: Any, rule: str) -> None:
        """Refuse the first of the lines for which the rule does not hold."""
        if not holds.all():
            raise self._wrong(lines[int(holds.argmin())], rule)

    def _numbers(self, lines: list[_Row], width: int) -> list[Floats]:
        try:
            columns = table.numbers([[line.cells[i] for line in lines] for i in range(width)])
        except table.Unreadable as error:
            raise self._wrong(lines[error.row], str(error)) from None
        usable = (np.abs(columns) <= MAX_NUMBER).all(axis=0)
        self.require(lines, usable, f"a number must be finite, and at most {MAX_NUMBER:g} in size")
        return columns

    def _wrong(self, line: _Row, rule: str) -> checks.BadValue:
        found = checks.quote(" ".join(line.cells))
        return checks.BadValue(f"{self._path}, line {line.number}: {rule}; got {found}")


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise checks.BadValue(f"the file {path} cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise checks.BadValue(f"{path} is larger than {MAX_BYTES // 10**6} MB (the limit)")
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise checks.BadValue(f"{path} is compressed, or a workbook. Save it as plain text")
    return checks.decode_text(data).rstrip("\x1a")


def _cells(text: str) -> list[str]:
    """Commas part the cells only if nothing else does: in `2,5 3` one is a decimal mark."""
    text = _COMMENT.sub("", text).strip().strip(",;")
    if '"' in text:
        text = text.replace('","', '";"').replace('",', '";').replace(',"', ';"').replace('"', "")
    cells = re.split(r"[\s;]+", ",".join(part.strip() for part in text.split(",")))
    return [cell for cell in (cells if len(cells) > 1 else cells[0].split(",")) if cell]


# Knapsack, MaxCut and QUBO: problems on bit strings, as seeded instances or from files.


_SIZE = 20
_MOST_ENUMERATED = 22  # bits, for the exact optimum
_MOST_CELLS = 10**8  # of dynamic programming's table, items × capacity
_ROUNDING = 1e-12  # so that weights of 0.1 and 0.2 fit a capacity of 0.3
_MOST_LISTED = 60


class Knapsack:
    """The packed items' profit. An overweight packing scores capacity − weight, so below 0."""

    def __init__(self, items: Items) -> None:
        self.profits, self.weights, self.capacity = items
        self._limit = self.capacity * (1 + _ROUNDING)

    def __call__(self, x: Floats) -> Floats:
        weight = self.weights @ x
        return np.where(weight <= self._limit, self.profits @ x, self.capacity - weight)

    def optimum(self) -> float | None:
        """By dynamic programming if the weights are whole, or else by trying every packing."""
        room = int(min(self._limit, self.weights.sum()))
        if (self.weights % 1 == 0).all() and max(len(self.weights), 10) * room <= _MOST_CELLS:
            best = np.zeros(room + 1)  # the most profit within each capacity
            for profit, weight in zip(self.profits, self.weights.astype(int), strict=True):
                if weight <= room:
                    best[weight:] = np.maximum(best[weight:], best[: room + 1 - weight] + profit)
            return float(best[-1])
        if len(self.weights) > _MOST_ENUMERATED:
            return None
        return float(_subset_sums(self.profits)[_subset_sums(self.weights) <= self._limit].max())

    def explain(self, x: Floats) -> dict[str, str]:
        """The packed items and their weight."""
        weight = self.weights @ x
        over = ", which is overweight" * bool(weight > self._limit)
        return {
            "Packed items": _listed(x),
            "Weight": f"{weight:.10g} of {self.capacity:.10g}{over}",
        }


class Qubo:
    """The sum of weight × x_i × x_j over the terms."""

    def __init__(self, terms: Terms) -> None:
        from scipy.sparse import csr_array  # late: it is slow to load

        size, first, second, weights = terms
        self._matrix = csr_array((weights, (first, second)), shape=(size, size))

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(np.sum(x * np.asarray(self._matrix @ x), axis=0))

    def best(self, pick: Callable[[Floats], Any]) -> float | None:
        """The pick of all strings' values, if they are few. Each variable doubles their list."""
        if self._matrix.shape[0] > _MOST_ENUMERATED:
            return None
        matrix, values = self._matrix.toarray(), np.zeros(1)
        for k, own in enumerate(matrix.diagonal()):
            with_earlier = _subset_sums(matrix[k, :k] + matrix[:k, k])
            values = np.concatenate([values, values + own + with_earlier])
        return float(pick(values))


class MaxCut(Qubo):
    """The weight of the edges between the 1s and the 0s: an edge counts x_i + x_j − 2 x_i x_j."""

    def __init__(self, edges: Terms) -> None:
        self.edges = size, i, j, weights = edges
        super().__init__(
            Terms(size, np.r_[i, j, i], np.r_[i, j, j], np.r_[weights, weights, -2 * weights])
        )

    def explain(self, x: Floats) -> dict[str, str]:
        """One side of the cut, and how many edges it crosses."""
        cut = x[self.edges.first] != x[self.edges.second]
        return {"One side of the cut": _listed(x), "Edges cut": f"{cut.sum():,} of {len(cut):,}"}


def knapsack(dimensions: int | None, instance: int | None = None, data: Any = None) -> Problem:
    """Seeded, profits and weights are whole numbers from 1 to 100, and half the weight fits."""
    source = _Source(dimensions, instance, data)
    if source.path:
        items = read_items(source.path)
    else:
        profits, weights = source.rng.integers(1, 101, (2, source.size)).astype(float)
        items = Items(profits, weights, float(weights.sum() // 2))
    function = Knapsack(items)
    problem = source.problem("knapsack", function, len(items.weights))
    return replace(problem, maximize=True, optimum=function.optimum(), explain=function.explain)


def maxcut(dimensions: int | None, instance: int | None = None, data: Any = None) -> Problem:
    """Seeded, it is a random graph whose edges weigh 1."""
    source = _Source(dimensions, instance, data)
    if source.path:
        edges = read_terms(source.path)
    else:
        first, second = _random_pairs(source.size, source.rng)
        edges = Terms(source.size, first, second, np.ones(len(first)))
    low, high = np.sort([edges.first, edges.second], axis=0)
    if repeats := len(low) - len(np.unique(low * edges.size + high)):
        checks.warn(f"{data} lists {repeats:,} edge(s) again, either way round. Each line counts")
    function = MaxCut(edges)
    problem = source.problem("maxcut", function, edges.size)
    return replace(problem, maximize=True, optimum=function.best(np.max), explain=function.explain)


def qubo(dimensions: int | None, instance: int | None = None, data: Any = None) -> Problem:
    """Seeded, each variable and each edge of a random graph has a whole weight within ±100."""
    source = _Source(dimensions, instance, data)
    if source.path:
        terms = read_terms(source.path)
    else:
        size, rng = source.size, source.rng
        first, second = (np.r_[np.arange(size), ends] for ends in _random_pairs(size, rng))
        terms = Terms(size, first, second, rng.integers(-100, 101, len(first)).astype(float))
    function = Qubo(terms)
    return replace(source.problem("qubo", function, terms.size), optimum=function.best(np.min))


class _Source:
    """Where an instance comes from: the file at `path`, or else `rng`, with this `size`."""

    def __init__(self, dimensions: int | None, instance: int | None, data: Any) -> None:
        if data is not None and instance is not None:
            raise checks.BadValue("a problem takes either instance or data, got both")
        self.path = None if data is None else checks.path("data", data)
        self._dimensions, size = dimensions, _SIZE if dimensions is None else dimensions
        self.size = checks.whole("dimensions", size, 1, MAX_VARIABLES)
        self._instance = checks.whole("instance", 1 if instance is None else instance, 0)
        self.rng = seeds.generator(self._instance, seeds.Stream.INSTANCE, self.size)

    def problem(self, family: str, function: Callable[[Floats], Floats], size: int) -> Problem:
        """The function on `size` bits. A file lends it its name."""
        if self._dimensions not in (None, size):
            raise checks.BadValue(f"{self.path} has {size} variable(s), got dimensions={self.size}")
        return Problem(
            f"{family} {self.path.stem}" if self.path else family,
            function,
            Space.of([(0, 1)] * size, integrality=True),
            vectorized=True,
            built_in=True,
            instance=None if self.path else self._instance,
        )


def _random_pairs(size: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """3 × size different pairs, or half of all pairs if that is fewer."""
    total = size * (size - 1) // 2
    chosen = np.sort(rng.choice(total, min(3 * size, (total + 1) // 2), replace=False))
    before = np.arange(size).cumsum() - np.arange(size)  # the pairs among the earlier variables
    second = np.searchsorted(before, chosen, "right") - 1
    return chosen - before[second], second


def _subset_sums(numbers: Floats) -> Floats:
    """The sum of each subset. Bit k of its index says whether it holds number k."""
    sums = np.zeros(1)
    for number in numbers:
        sums = np.concatenate([sums, sums + number])
    return sums


def _listed(x: Floats) -> str:
    """The variables that are 1, counted from 1 as in the files."""
    numbers = [str(place + 1) for place in np.flatnonzero(x)]
    more = f" and {len(numbers) - _MOST_LISTED:,} more" * (len(numbers) > _MOST_LISTED)
    return ", ".join(numbers[:_MOST_LISTED]) + more or "none"
