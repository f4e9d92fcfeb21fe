"""A study's calls, each with a seed and a journal of its own."""

import dataclasses
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hgqga import seeds
from hgqga.backends import Backend
from hgqga.call import Call
from hgqga.journal.series import JournalSeries


@dataclass(frozen=True, eq=False)
class Trial(Call):
    """A call among many. `key` names its journal in `folder`, if the study keeps journals."""

    key: str = ""
    folder: Path | None = None

    def changed(self, backend: Backend | None = None, **settings: Any) -> "Trial":
        """This trial with other settings, or on another backend."""
        changed = dataclasses.replace(self.settings, **settings)
        return dataclasses.replace(self, settings=changed, backend=backend or self.backend)

    def varied(self, label: str, *, seed_key: str | None = None, **changes: Any) -> "Trial":
        """A changed trial with a journal and a seed of its own."""
        changed = self.changed(seed=self.seed_for(seed_key or label), **changes)
        key = f"{self.key}-{label}"
        return dataclasses.replace(changed, key=key, journal=self.journal_for(key))

    def refitted(self, *, follows_budget: bool) -> "Trial":
        """This trial with a journal of its own settings, which a larger `maxfev` may have changed.

        If it `follows_budget` of another trial, which may have had another winner, that may shrink.
        """
        if self.journal is None:
            return self
        most = self.settings.budget if follows_budget else math.inf
        journal, superseded = JournalSeries(self.journal).choose(self.settings.algorithm, most)
        return dataclasses.replace(self, journal=journal, superseded=superseded)

    def journal_for(self, key: str) -> Path | None:
        """Where the study keeps the journal with this key."""
        if self.folder is None:
            return None
        readable = "".join(c if c.isascii() and c.isalnum() else "-" for c in key)[:80]
        return self.folder / "journals" / f"{readable}-{zlib.crc32(key.encode()):08x}.jsonl"

    def seed_for(self, label: str) -> int:
        """A seed that depends on the problem and the label, and not on what else a study runs."""
        assert self.settings.seed is not None  # a job settles its seed before it starts
        keys = (zlib.crc32(text.encode()) for text in (self.problem.name, label))
        return seeds.derive(self.settings.seed, seeds.Stream.STUDY, *keys)
