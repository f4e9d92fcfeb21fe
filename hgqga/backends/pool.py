"""The backend `pool`, which uses several backends at once.

The paper names multiple processors as future work. A *deal* is one division of a batch's circuits
among the pool's members. The circuits of a member that fails are divided again, in the next deal.
"""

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
from hgqga.backends.base import Backend, BackendError, Ledger, Plan, gates_of
from hgqga.backends.hardware.backend import run_in_background
from hgqga.backends.hardware.spending import Billed, Tariff, check_shared_allowances
from hgqga.backends.registry import as_backend
from hgqga.ir import Batch, Workload
from hgqga.ir.gates import ALL_GATES, can_be_made

log = logging.getLogger(__name__)


class PoolBackend(Backend, Billed):
    """A backend that divides each batch among several others, which work at the same time.

    If a member fails, the others take over its circuits.

    Args:
        backends: the members. Each is a backend, a name, "name:device", or a mapping of "name" and
            options.
    """

    name = "pool"

    def __init__(self, backends: Sequence[Any] = ("numpy", "numpy")) -> None:
        if isinstance(backends, str) or not isinstance(backends, Sequence) or not backends:
            raise checks.BadValue(f"a pool needs a list of backends, got {checks.quote(backends)}")
        self.members = [as_backend(member) for member in backends]
        self.noisy = any(member.noisy for member in self.members)
        self.paid = any(member.paid for member in self.members)
        self.ir_gates = [  # each member decomposes those that it lacks
            name for name in ALL_GATES if all(can_be_made(name, gates_of(m)) for m in self.members)
        ]
        self.supports_rz = "RZ" in self.ir_gates
        self._failures: dict[int, str] = {}  # a message for each dropped member, by its index

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "backends": [member.settings() for member in self.members]}

    def __str__(self) -> str:
        return f"pool ({', '.join(map(str, self.members))})"

    def plan(self, workloads: Sequence[Workload]) -> list[Plan]:
        share = self._largest_share(workloads)
        return [plan for member in self.members for plan in member.plan(share)]

    def reserve(self, workloads: Callable[[], Sequence[Workload]]) -> None:
        self._failures = {}  # new work gives every member another chance
        share = functools.cache(lambda: self._largest_share(workloads()))
        for index, member in enumerate(self.members):
            try:
                member.reserve(share)
            except BackendError as error:
                self._drop_member(index, error)
        paid = [self.members[i] for i in self._working_members() if self.members[i].paid]
        if len(paid) > 1 and share():
            check_shared_allowances([plan for member in paid for plan in member.plan(share())])

    def tariff(self, widest: int) -> Tariff | None:
        """Return the prices of the pool's most expensive backend, since a job may go to any.

        The result is None if no backend of the pool has prices that matter.
        """
        tariffs = []
        for member in self.members:
            if isinstance(member, Billed):
                with contextlib.suppress(BackendError):  # `reserve` reports one that is down
                    tariffs.append(member.tariff(widest))
        return max(
            filter(None, tariffs),
            key=lambda tariff: (tariff.is_known, tariff.min_price),
            default=None,
        )

    def recall(self, ledger: Ledger) -> None:
        for index, member in enumerate(self.members):
            if isinstance(member, Billed):
                section = f"member {index}/"
                notes = {key: note for key, note in ledger.notes.items() if section in key}
                member.recall(Ledger(notes))

    def sample(self, batch: Batch, shots: int, seed: int) -> Bits:
        return self.sample_with_ledger(batch, shots, seed, Ledger())

    def sample_with_ledger(self, batch: Batch, shots: int, seed: int, ledger: Ledger) -> Bits:
        bits = np.empty((batch.size, shots, batch.width), bool)
        rows_left, deal = np.arange(batch.size), 0
        while len(rows_left):
            notes = ledger.section(f"deal {deal}")
            # A resumed batch is dealt as it was before, so that each member finds its jobs.
            if notes.get("members") is None:
                working = self._working_members()
                first = seed % len(working)  # so that single circuits go to each member in turn
                notes.put("members", working[first:] + working[:first])
            members, failed_earlier = notes.get("members"), notes.get("failed") or []
            shares = dict(zip(members, np.array_split(rows_left, len(members)), strict=True))
            futures = {
                index: run_in_background(
                    self.members[index].run,
                    batch.take(share),
                    shots,
                    seeds.derive(seed, deal, index),
                    notes.section(f"member {index}"),
                )
                for index, share in shares.items()
                if len(share) and index not in failed_earlier
            }
            failed = list(failed_earlier)
            for index, future in futures.items():
                try:
                    bits[shares[index]] = future.result()
                except Exception as error:
                    self._drop_member(index, error)
                    failed.append(index)
            if failed != failed_earlier:
                notes.put("failed", failed)
            rows_left = np.array(sorted(row for index in failed for row in shares[index]), int)
            deal += 1
        return bits

    def _largest_share(self, workloads: Sequence[Workload]) -> list[Workload]:
        """Return the most work that one backend of the pool gets, as long as none fails."""
        shares = []
        for work in workloads:
            size = math.ceil(work.example.size / len(self.members))
            shares.append(dataclasses.replace(work, example=work.example.take(np.arange(size))))
        return shares

    def _working_members(self) -> list[int]:
        """Return the indices of the members that have not failed."""
        return [index for index in range(len(self.members)) if index not in self._failures]

    def _drop_member(self, index: int, error: Exception) -> None:
        """Stop using a member that has failed, and log a warning. Raise if it was the last one."""
        self._failures[index] = f"{self.members[index]} failed: {error}"
        if len(self._failures) == len(self.members):
            failures = "; ".join(self._failures.values())
            self._failures = {}
            raise BackendError(f"every backend of the pool failed. {failures}") from error
        log.warning("%s. The others in the pool take its share.", self._failures[index])
