"""Several backends at once: the paper's future work on multiple processors."""

import contextlib
import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends.base import Backend, BackendError, Ledger, Plan
from hgqga.backends.hardware.backend import in_background
from hgqga.backends.hardware.spending import Billed, Tariff, refuse_together
from hgqga.backends.registry import as_backend
from hgqga.ir import Batch, Workload

log = logging.getLogger(__name__)


class PoolBackend(Backend, Billed):
    """Deals a batch's circuits out to `backends`. If one fails, the others take its share.

    Each is a backend, a name, `name:device`, or a mapping of `name` and options.
    """

    name = "pool"

    def __init__(self, backends: Sequence[Any] = ("numpy", "numpy")) -> None:
        if isinstance(backends, str) or not isinstance(backends, Sequence) or not backends:
            raise checks.BadValue(f"a pool needs a list of backends, got {checks.quote(backends)}")
        self.members = [as_backend(member) for member in backends]
        self.noisy = any(member.noisy for member in self.members)
        self.paid = any(member.paid for member in self.members)
        self.supports_rz = all(member.supports_rz for member in self.members)
        self._failures: dict[int, str] = {}

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "backends": [member.settings() for member in self.members]}

    def __str__(self) -> str:
        return f"pool ({', '.join(map(str, self.members))})"

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        share = self._share(workloads)
        return [plan for member in self.members for plan in member.plan(share)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        self._failures = {}  # new work gives every member another chance
        share = functools.cache(lambda: self._share(workloads()))
        for index, member in enumerate(self.members):
            try:
                member.reserve(share)
            except BackendError as error:
                self._drop(index, error)
        billed = [m for i, m in enumerate(self.members) if m.paid and i not in self._failures]
        if len(billed) > 1 and share():
            refuse_together([plan for member in billed for plan in member.plan(share())])

    def tariff(self, widest: int) -> Tariff | None:
        """That of the dearest member, since any of them may get an order."""
        tariffs = []
        for member in self.members:
            if isinstance(member, Billed):
                with contextlib.suppress(BackendError):  # `reserve` reports one that is down
                    tariffs.append(member.tariff(widest))
        return max(filter(None, tariffs), key=lambda own: (own.is_known, own.least), default=None)

    def recall(self, ledger: Ledger) -> None:
        for index, member in enumerate(self.members):
            if isinstance(member, Billed):
                own = {key: note for key, note in ledger.notes.items() if f"member {index}/" in key}
                member.recall(Ledger(own))

    def _share(self, workloads: Sequence[Workload]) -> list[Workload]:
        """The most that one member gets while none has failed."""
        return [
            dataclasses.replace(work, example=work.example.take(np.arange(size)))
            for work in workloads
            for size in [math.ceil(work.example.size / len(self.members))]
        ]

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        bits = np.empty((batch.size, shots, batch.width), bool)
        rows, deal = np.arange(batch.size), 0
        while len(rows):
            notes = ledger.section(f"deal {deal}")
            # A resumed batch is dealt as it was, so that each member finds its own jobs.
            if notes.get("members") is None:
                notes.put("members", self._working(seed))
            members, passed_on = notes.get("members"), notes.get("failed") or []
            shares = dict(zip(members, np.array_split(rows, len(members)), strict=True))
            calls = {
                index: in_background(
                    self.members[index].run,
                    batch.take(share),
                    shots,
                    seeds.derive(seed, deal, index),
                    notes.section(f"member {index}"),
                )
                for index, share in shares.items()
                if len(share) and index not in passed_on
            }
            failed = list(passed_on)
            for index, call in calls.items():
                try:
                    bits[shares[index]] = call.result()
                except Exception as error:
                    self._drop(index, error)
                    failed.append(index)
            if failed != passed_on:
                notes.put("failed", failed)
            rows = np.sort(np.concatenate([rows[:0], *(shares[index] for index in failed)]))
            deal += 1
        return bits

    def _working(self, seed: int) -> list[int]:
        """The members still in the pool. Each in turn comes first, so one run uses all."""
        working = [index for index in range(len(self.members)) if index not in self._failures]
        first = seed % len(working)
        return working[first:] + working[:first]

    def _drop(self, index: int, error: Exception) -> None:
        self._failures[index] = f"{self.members[index]} failed: {error}"
        if len(self._failures) == len(self.members):
            failures, self._failures = "; ".join(self._failures.values()), {}
            raise BackendError(f"every backend of the pool failed. {failures}") from error
        log.warning("%s. The others in the pool take its share.", self._failures[index])
