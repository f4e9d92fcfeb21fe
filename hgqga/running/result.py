"""What a call returns."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np

from hgqga.algorithms.base import Proposal
from hgqga.arrays import Floats, Ints, Mask
from hgqga.genetics.selection import best_of, best_place
from hgqga.running.history import Record, Step
from hgqga.running.settings import Settings

FINISHED = "The search ran to its end."
RUNNING = "The search has not ended yet."
CALLBACK = "The callback stopped the search."
_MAXFEV = "The search spent maxfev."
_TARGET = "The search reached the target."
_ONLY_NAN = "Every value of the objective was NaN."


@dataclass(frozen=True, eq=False)
class History:
    """Every evaluation, in order: `x` is (nfev, d) and `fun` is (nfev,)."""

    x: Floats
    fun: Floats


@dataclass(frozen=True, eq=False)
class Generation:
    """One generation of one run, including any points that came from the cache."""

    level: int  # from 1
    number: int  # within its level, from 0
    granule: Floats  # (d, 2): low and high
    x: Floats  # (k, d)
    fun: Floats  # (k,)
    chromosomes: tuple[str, ...]  # the measured bits; "" for a point not decoded from any
    sampled: Mask  # (k,): which points came from circuits
    evaluation: Ints  # (k,): each point's place in the history


@dataclass(frozen=True, eq=False)
class Result:
    """One run: SciPy's fields, the seed, and the history. `fun` is in the user's own sign."""

    x: Floats
    fun: float
    nfev: int
    nit: int
    success: bool
    message: str
    seed: int
    run: int
    _batch: "Results" = field(repr=False)

    @cached_property
    def history(self) -> History:
        """Every evaluation, in order."""
        record = self._batch.record
        return History(*(array[self.run, : self.nfev].copy() for array in (record.x, record.fun)))

    @cached_property
    def generations(self) -> list[Generation]:
        """The granule, points and chromosomes of each generation."""
        generations = []
        numbers: dict[int, Iterator[int]] = defaultdict(itertools.count)
        for step in self._batch.steps:
            if step.proposal is not None and step.used[self.run].any():
                number = next(numbers[step.proposal.level[self.run]])
                generations.append(self._generation(step, step.proposal, number))
        return generations

    @property
    def settings(self) -> dict[str, Any]:
        """The call's settings as plain data, with the variables' names and the backend."""
        batch = self._batch
        names = list(batch.settings.space.names)
        return {"variables": names, **batch.settings.describe(), "backend": batch.backend}

    def _generation(self, step: Step, proposal: Proposal, number: int) -> Generation:
        used, level = step.used[self.run], int(proposal.level[self.run])
        slots, space = step.slots[self.run, used], self._batch.settings.space
        edges = np.vstack([proposal.granule.low[self.run], proposal.granule.high[self.run]])
        sampled = used[used] if proposal.sampled is None else proposal.sampled[self.run, used]
        chromosomes = [""] * len(slots)
        if proposal.chromosomes is not None:
            digits = np.where(proposal.chromosomes[self.run, used], "1", "0")
            chromosomes = [
                "".join(row) if on else "" for row, on in zip(digits, sampled, strict=True)
            ]
        return Generation(
            level=level,
            number=number,
            granule=space.embed(edges).T,
            x=self._batch.record.x[self.run, slots],
            fun=self._batch.record.fun[self.run, slots],
            chromosomes=tuple(chromosomes),
            sampled=sampled,
            evaluation=slots,
        )


class Results(Sequence[Result]):
    """The results of a batch of runs, made as they are asked for."""

    def __init__(
        self, settings: Settings, backend: dict[str, Any], record: Record, nit: Ints, status: str
    ) -> None:
        self.settings, self.backend, self.record = settings, backend, record
        self._nfev, self._nit, self._status = record.nfev, nit, status
        self._step_count = len(record.steps)
        filled = np.arange(max(1, self._nfev.max())) < self._nfev[:, None]
        values = np.where(filled, record.fun[:, : filled.shape[1]], np.nan)
        best, _ = best_of(settings.sign * values)
        runs = np.arange(len(best))
        self.fun: Floats = values[runs, best]
        self.x: Floats = np.where(filled[:, :1], record.x[runs, best], np.nan)

    @property
    def steps(self) -> list[Step]:
        """The steps up to the moment of these results."""
        return self.record.steps[: self._step_count]

    @property
    def best(self) -> Result:
        """The run with the best value."""
        return self[best_place(self.fun, self.settings.maximize)]

    def __len__(self) -> int:
        return len(self.fun)

    def __repr__(self) -> str:
        return f"<{len(self)} results, the best of them {self.best!r}>"

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        run = range(len(self))[index]
        if isinstance(run, range):
            return [self[i] for i in run]
        fun, nfev, seed = float(self.fun[run]), int(self._nfev[run]), self.settings.seed
        assert seed is not None  # the loop has settled it
        message = self._message(fun, nfev)
        success = message in (FINISHED, _MAXFEV, _TARGET)
        nit = int(self._nit[run])
        return Result(self.x[run].copy(), fun, nfev, nit, success, message, seed, run, self)

    def _message(self, fun: float, nfev: int) -> str:
        target, sign = self.settings.target, self.settings.sign
        if math.isnan(fun) and nfev:
            return _ONLY_NAN
        if target is not None and sign * fun <= sign * target:
            return _TARGET
        return _MAXFEV if nfev == self.settings.maxfev else self._status
