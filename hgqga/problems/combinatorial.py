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

_MAX_BYTES = 20 * 10**6
_MAX_NUMBER = 1e15  # float64 holds every whole number up to it, and no sum overflows

_DEFAULT_SIZE = 20
_MAX_ENUMERATED = 22  # bits, for the exact optimum
_MAX_CELLS = 10**8  # of dynamic programming's table, items × capacity
_ROUNDING = 1e-12  # so that weights of 0.1 and 0.2 fit a capacity of 0.3
_MAX_LISTED = 60  # items or vertices, in the description of an answer

_COMMENT = re.compile(r"(#|%|//|^\s*c(?=\s|$)).*")
_WORD = re.compile(r"(?!(nan|inf)$)[^\W\d]", re.IGNORECASE)
# A line of headings that puts the weights before the profits.
_WEIGHT_FIRST = re.compile(r"\W*weights?\W+(profit|value)s?\W*", re.IGNORECASE)


class Items(NamedTuple):
    """The data of a knapsack problem: each item's profit and weight, and the capacity."""

    profits: Floats
    weights: Floats
    capacity: float


class Terms(NamedTuple):
    """The edges of a graph or the terms of a QUBO, over `size` variables that count from 0.

    Term k joins the variables `first[k]` and `second[k]`, and has the weight `weights[k]`.
    """

    size: int
    first: Ints
    second: Ints
    weights: Floats


class Knapsack:
    """The objective of a knapsack problem: the total profit of the items whose bits are 1.

    An overweight packing scores capacity − weight instead, which is below 0.
    """

    def __init__(self, items: Items) -> None:
        self.profits, self.weights, self.capacity = items
        self._limit = self.capacity * (1 + _ROUNDING)

    def __call__(self, x: Floats) -> Floats:
        weight = self.weights @ x
        return np.where(weight <= self._limit, self.profits @ x, self.capacity - weight)

    def optimum(self) -> float | None:
        """Return the highest profit, or None if the instance is too large to solve exactly.

        Whole weights allow dynamic programming. Otherwise every packing is tried.
        """
        capacity = int(min(self._limit, self.weights.sum()))
        if (self.weights % 1 == 0).all() and max(len(self.weights), 10) * capacity <= _MAX_CELLS:
            best = np.zeros(capacity + 1)  # the most profit within each capacity
            for profit, weight in zip(self.profits, self.weights.astype(int), strict=True):
                if weight <= capacity:
                    best[weight:] = np.maximum(
                        best[weight:], best[: capacity + 1 - weight] + profit
                    )
            return float(best[-1])
        if len(self.weights) > _MAX_ENUMERATED:
            return None
        return float(_subset_sums(self.profits)[_subset_sums(self.weights) <= self._limit].max())

    def explain(self, x: Floats) -> dict[str, str]:
        """Describe the packing `x` for a report: its items and their weight."""
        weight = self.weights @ x
        remark = ", which is overweight" if weight > self._limit else ""
        return {
            "Packed items": _list_ones(x),
            "Weight": f"{weight:.10g} of {self.capacity:.10g}{remark}",
        }


class Qubo:
    """The objective of a QUBO: the sum of weight × x_i × x_j over the terms."""

    def __init__(self, terms: Terms) -> None:
        from scipy.sparse import csr_array  # late: it is slow to load

        size, first, second, weights = terms
        self._matrix = csr_array((weights, (first, second)), shape=(size, size))

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(np.sum(x * np.asarray(self._matrix @ x), axis=0))

    def optimum(self, best_of: Callable[[Floats], Any]) -> float | None:
        """Find the best value by trying all bit strings, or return None if they are too many.

        `best_of` picks it from the array of all values, as `np.min` or `np.max` does.
        """
        if self._matrix.shape[0] > _MAX_ENUMERATED:
            return None
        matrix, values = self._matrix.toarray(), np.zeros(1)
        # Each variable doubles the list of values: first those with its bit 0, then with 1.
        for k, linear in enumerate(matrix.diagonal()):
            with_earlier = _subset_sums(matrix[k, :k] + matrix[:k, k])
            values = np.concatenate([values, values + linear + with_earlier])
        return float(best_of(values))


class MaxCut(Qubo):
    """The objective of MaxCut: the total weight of the edges between the 1s and the 0s."""

    def __init__(self, edges: Terms) -> None:
        self.edges = edges
        size, i, j, weights = edges
        # An edge is cut if x_i + x_j − 2 x_i x_j is 1, and x_i is x_i x_i.
        super().__init__(
            Terms(size, np.r_[i, j, i], np.r_[i, j, j], np.r_[weights, weights, -2 * weights])
        )

    def explain(self, x: Floats) -> dict[str, str]:
        """Describe the cut `x` for a report: one of its sides, and how many edges it crosses."""
        cut = x[self.edges.first] != x[self.edges.second]
        return {"One side of the cut": _list_ones(x), "Edges cut": f"{cut.sum():,} of {len(cut):,}"}


def knapsack(dimensions: int | None, instance: int | None = None, data: Any = None) -> Problem:
    """Return a knapsack problem, from the file `data` or at random from the seed `instance`.

    Random profits and weights are whole numbers from 1 to 100, and half of all the weight fits.
    """
    source = _InstanceSource(dimensions, instance, data)
    if source.path:
        items = _read_items(source.path)
    else:
        profits, weights = source.rng.integers(1, 101, (2, source.size)).astype(float)
        items = Items(profits, weights, float(weights.sum() // 2))
    function = Knapsack(items)
    problem = source.problem("knapsack", function, len(items.weights))
    return replace(problem, maximize=True, optimum=function.optimum(), explain=function.explain)


def maxcut(dimensions: int | None, instance: int | None = None, data: Any = None) -> Problem:
    """Return a MaxCut problem, from the file `data` or at random from the seed `instance`.

    The edges of a random graph have the weight 1.
    """
    source = _InstanceSource(dimensions, instance, data)
    if source.path:
        edges = _read_terms(source.path)
    else:
        first, second = _random_pairs(source.size, source.rng)
        edges = Terms(source.size, first, second, np.ones(len(first)))
    low, high = np.sort([edges.first, edges.second], axis=0)
    if repeats := len(low) - len(np.unique(low * edges.size + high)):
        checks.warn(f"{data} lists {repeats:,} edge(s) again, either way round. Each line counts")
    function = MaxCut(edges)
    problem = source.problem("maxcut", function, edges.size)
    return replace(
        problem, maximize=True, optimum=function.optimum(np.max), explain=function.explain
    )


def qubo(dimensions: int | None, instance: int | None = None, data: Any = None) -> Problem:
    """Return a QUBO problem, from the file `data` or at random from the seed `instance`.

    A random one has a whole weight within ±100 for each variable and each edge of a random graph.
    """
    source = _InstanceSource(dimensions, instance, data)
    if source.path:
        terms = _read_terms(source.path)
    else:
        size, rng = source.size, source.rng
        first, second = (np.r_[np.arange(size), ends] for ends in _random_pairs(size, rng))
        terms = Terms(size, first, second, rng.integers(-100, 101, len(first)).astype(float))
    function = Qubo(terms)
    return replace(source.problem("qubo", function, terms.size), optimum=function.optimum(np.min))


class _InstanceSource:
    """Where a problem's data come from: the file at `path`, or else a seeded `rng` and `size`."""

    def __init__(self, dimensions: int | None, instance: int | None, data: Any) -> None:
        if data is not None and instance is not None:
            raise checks.BadValue("a problem takes either instance or data, got both")
        self.path = None if data is None else checks.path("data", data)
        self._dimensions = dimensions
        size = _DEFAULT_SIZE if dimensions is None else dimensions
        self.size = checks.whole("dimensions", size, 1, MAX_VARIABLES)
        self._instance = checks.whole("instance", 1 if instance is None else instance, 0)
        self.rng = seeds.generator(self._instance, seeds.Stream.INSTANCE, self.size)

    def problem(self, family: str, function: Callable[[Floats], Floats], size: int) -> Problem:
        """Wrap a function of `size` bits as a `Problem`, named after its type and any data file.

        `family` is the type, such as "maxcut". Raise if the user asked for another size.
        """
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
    """Draw 3 × size different pairs of variables, or half of all pairs if that is fewer.

    Return the lower index of each pair, and the higher.
    """
    total = size * (size - 1) // 2
    chosen = np.sort(rng.choice(total, min(3 * size, (total + 1) // 2), replace=False))
    before = np.arange(size).cumsum() - np.arange(size)  # the pairs among the earlier variables
    second = np.searchsorted(before, chosen, "right") - 1
    return chosen - before[second], second


def _subset_sums(numbers: Floats) -> Floats:
    """Return the sum of every subset. Bit k of a sum's index says whether it holds number k."""
    sums = np.zeros(1)
    for number in numbers:
        sums = np.concatenate([sums, sums + number])
    return sums


def _list_ones(x: Floats) -> str:
    """List the variables that are 1 as text, counting from 1 as the files do."""
    numbers = [str(index + 1) for index in np.flatnonzero(x)]
    text = ", ".join(numbers[:_MAX_LISTED])
    if len(numbers) > _MAX_LISTED:
        text += f" and {len(numbers) - _MAX_LISTED:,} more"
    return text or "none"


# The files in which the field shares its knapsacks, graphs and QUBOs.


class _Line(NamedTuple):
    """A line of a file: its number, from 1, and its cells."""

    number: int
    cells: list[str]


def _read_items(path: Path) -> Items:
    """Read a knapsack's file: `n capacity`, then a line of `profit weight` for each item."""
    file = _InstanceFile(path, "n capacity", "profit weight")
    count, capacity = file.size, file.second
    *lines, last = file.lines or [_Line(0, [])]
    # Some files end with a line that holds the best packing's bits.
    is_solution = len(lines) == count == len(last.cells) and set(last.cells) <= {"0", "1"}
    profits, weights = file.columns(lines if is_solution else file.lines, count, 2)
    if any(map(_WEIGHT_FIRST.fullmatch, file.titles)):
        profits, weights = weights, profits
    file.require(file.head[-1:], np.array([capacity >= 0]), "the capacity must not be negative")
    file.require(file.lines, (profits >= 0) & (weights >= 0), "no number may be negative")
    return Items(profits, weights, capacity)


def _read_terms(path: Path) -> Terms:
    """Read a graph's or a QUBO's file: `n m`, then m lines of `i j weight`.

    The file counts i and j from 1. If it has no weights, each is 1.
    """
    file = _InstanceFile(path, "n m", "i j weight")
    width = 2 if all(len(line.cells) == 2 for line in file.lines) else 3
    first, second, *weights = file.columns(file.lines, file.second, width)
    ends = np.array([first, second])
    inside = ((ends % 1 == 0) & (ends >= 1) & (ends <= file.size)).all(axis=0)
    file.require(file.lines, inside, f"i and j must be whole numbers from 1 to {file.size}")
    first, second = ends.astype(np.int64) - 1
    return Terms(file.size, first, second, weights[0] if weights else np.ones(len(first)))


class _InstanceFile:
    """Parses a knapsack's or a graph's file: a header of two numbers, and then lines of data.

    `size` is the header's first number. `second` is its other one: the capacity, or the number of
    edges. `head` holds the header's lines, `titles` any text before it, and `lines` the data.
    `head_format` and `line_format`, such as "n m", are only for error messages.
    """

    def __init__(self, path: Path, head_format: str, line_format: str) -> None:
        self._path, self._line_format = path, line_format
        self.titles: list[str] = []
        self.head: list[_Line] = []
        self.lines: list[_Line] = []
        for number, text in enumerate(re.split(r"\r\n?|\n", _read_text(path)), 1):
            cells = _split_cells(text)
            if not self.lines and (not cells or _WORD.match(cells[0])):
                self.titles.append(text)
            elif not cells:
                continue
            elif sum(len(line.cells) for line in self.head) < 2:
                self.head.append(_Line(number, cells))
            else:
                self.lines.append(_Line(number, cells))
        if not self.head:
            raise checks.BadValue(f"{path} holds no numbers. It must begin with `{head_format}`")
        numbers = [_Line(line.number, [cell]) for line in self.head for cell in line.cells]
        if len(numbers) != 2:
            raise self._error(self.head[-1], f"the file must begin with `{head_format}`")
        size, self.second = self._numbers(numbers, 1)[0].tolist()
        if size % 1 or not 1 <= size <= MAX_VARIABLES:
            rule = f"n must be a whole number from 1 to {MAX_VARIABLES:,} (the limit)"
            raise self._error(self.head[0], rule)
        self.size = int(size)

    def columns(self, lines: list[_Line], count: float, width: int) -> list[Floats]:
        """Parse lines into an array for each column. Raise unless they are `count` × `width`."""
        widths = np.array([len(line.cells) for line in lines])
        self.require(lines, widths == width, f"a line must hold `{self._line_format}`")
        if len(lines) != count:
            rule = f"{len(lines):,} lines of `{self._line_format}` follow, and not {count:,.15g}"
            raise self._error(self.head[0], rule)
        return self._numbers(lines, width)

    def require(self, lines: list[_Line], is_valid: Any, rule: str) -> None:
        """Raise an error that states the `rule`, for the first of the lines that is not valid."""
        if not is_valid.all():
            raise self._error(lines[int(is_valid.argmin())], rule)

    def _numbers(self, lines: list[_Line], width: int) -> list[Floats]:
        try:
            columns = table.parse_numbers([[line.cells[i] for line in lines] for i in range(width)])
        except table.UnreadableCell as error:
            raise self._error(lines[error.row], str(error)) from None
        usable = (np.abs(columns) <= _MAX_NUMBER).all(axis=0)
        self.require(lines, usable, f"a number must be finite, and at most {_MAX_NUMBER:g} in size")
        return columns

    def _error(self, line: _Line, rule: str) -> checks.BadValue:
        got = checks.quote(" ".join(line.cells))
        return checks.BadValue(f"{self._path}, line {line.number}: {rule}; got {got}")


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise checks.BadValue(f"the file {path} cannot be read: {error.strerror}") from None
    if len(data) > _MAX_BYTES:
        raise checks.BadValue(f"{path} is larger than {_MAX_BYTES // 10**6} MB (the limit)")
    if data.startswith((b"\x1f\x8b", b"PK\x03\x04")):
        raise checks.BadValue(f"{path} is compressed, or a workbook. Save it as plain text")
    return checks.decode_text(data).rstrip("\x1a")


def _split_cells(text: str) -> list[str]:
    """Split a line into cells, leaving out its comment.

    Commas separate the cells only if nothing else does: in `2,5 3` the comma is a decimal mark.
    """
    text = _COMMENT.sub("", text).strip().strip(",;")
    if '"' in text:
        text = text.replace('","', '";"').replace('",', '";').replace(',"', ';"').replace('"', "")
    cells = re.split(r"[\s;]+", ",".join(part.strip() for part in text.split(",")))
    return [cell for cell in (cells if len(cells) > 1 else cells[0].split(",")) if cell]
