"""The Markdown tables that `quality.py` prints, and the peers' scores that it keeps."""

import json
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from hgqga.arrays import Floats


class PeerScores:
    """The peers are slow and seeded, so their scores can be kept in a file for the next time."""

    path: Path | None = None

    @classmethod
    def of(cls, name: str, score: Callable[[Any], Any], column: list[Any]) -> Floats:
        path = cls.path
        kept = json.loads(path.read_text()) if path is not None and path.exists() else {}
        keys = [f"{name}; {case}" for case in column]
        for key, case in zip(keys, column, strict=True):
            if key not in kept:
                kept[key] = score(case)
                if path is not None:
                    path.write_text(json.dumps(kept))
        return np.array([kept[key] for key in keys])


def print_header(names: Iterable[str]) -> None:
    names = list(names)
    print_row("", names)
    print_row("---", ["---"] * len(names))


def print_row(label: str, cells: Iterable[str]) -> None:
    print("|", " | ".join([label, *cells]), "|", flush=True)


def mean(scores: Floats | None) -> str:
    return "" if scores is None else f"{scores.mean():.3f}"


def ratio(ours: Floats, rivals: Iterable[Floats | None]) -> str:
    """Of the mean to the best rival's, with its standard error over the paired cases."""
    best = max((scores for scores in rivals if scores is not None), key=np.mean)
    if not best.any():
        return ""
    factor = ours.mean() / best.mean()
    error = np.std(ours - factor * best) / best.mean() / math.sqrt(max(len(ours) - 1, 1))
    return f"{factor:.2f} ± {error:.2f}"
