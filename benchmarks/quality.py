"""Scores `hgqga.Adaptive` against other optimisers, and prints Markdown tables.

python benchmarks/quality.py                     # every part
python benchmarks/quality.py honesty overhead    # some parts
python benchmarks/quality.py --quick             # a smoke test, whose figures mean nothing
"""

import argparse
import contextlib
import io
import math
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import quality_cases as cases
from quality_cases import Case
from quality_peers import PEERS, RandomBits, Solver, adaptive

import hgqga
from hgqga.arrays import Floats

Columns = dict[str, list[Case]]

_PAPER_FUNCTIONS = [f"f{number}" for number in range(1, 11)]
_OTHER_FUNCTIONS = ["forrester", "gramacy_lee", "shubert", "shubert_cosine"]
_INSTANCES = 5  # of BBOB in the main table; the next five are held out
_HONESTY_REPEATS = 4  # of every case, since the differences are small
_SEED_STRIDE = 100_000  # between repeats; beyond any case's own seed


@dataclass(frozen=True)
class Size:
    """How much to run."""

    seeds: int = 20
    instances: int = _INSTANCES
    functions: Iterable[int] = cases.BBOB_FUNCTIONS
    most_evaluations: int = 5000


_QUICK = Size(seeds=1, instances=1, functions=(1, 21), most_evaluations=100)


class _Finished(Exception):
    """The budget is spent, or the last target is reached."""


def score(solver: Solver, case: Case) -> float:
    """The share of the case's targets that the solver reaches within the budget."""
    calls, error = 0, math.inf

    def counted(x: Floats) -> float:
        nonlocal calls, error
        value = float(case.function(np.asarray(x, float)))
        calls, error = calls + 1, min(error, value - case.optimum)
        if calls == case.budget or error <= case.targets[-1]:
            raise _Finished
        return value

    with contextlib.suppress(_Finished):
        solver(counted, case.bounds, case.budget, case.seed)
    return float(np.mean(error <= case.targets))


def _bbob_columns(size: Size, first_instance: int) -> Columns:
    instances = range(first_instance, first_instance + size.instances)
    cells = [(d, budget) for d, budget in cases.BBOB_CELLS if budget <= size.most_evaluations]
    return {
        f"{d}-D, {budget}": cases.bbob(d, budget, size.functions, instances) for d, budget in cells
    }


def _main_columns(size: Size) -> Columns:
    return {
        "1-D, 72": cases.one_dimensional(_PAPER_FUNCTIONS, size.seeds),
        **_bbob_columns(size, 1),
    }


def _print_header(names: Iterable[str]) -> None:
    names = list(names)
    _print_row("", names)
    _print_row("---", ["---"] * len(names))


def _print_row(label: str, cells: Iterable[str]) -> None:
    print("|", " | ".join([label, *cells]), "|", flush=True)


def _compare(columns: Columns) -> None:
    _print_header(columns)
    for name, solver in {**PEERS, "**Adaptive**": adaptive}.items():
        means = (np.mean([score(solver, case) for case in column]) for column in columns.values())
        _print_row(name, (f"{mean:.3f}" for mean in means))


def table(size: Size) -> None:
    """The paper's functions, and BBOB's instances 1 to 5."""
    _compare(_main_columns(size))


def held_out(size: Size) -> None:
    """Other 1-D functions, BBOB's instances 6 to 10, and textbook functions."""
    columns = {"1-D, 72": cases.one_dimensional(_OTHER_FUNCTIONS, size.seeds)}
    columns |= _bbob_columns(size, 1 + _INSTANCES)
    textbook = cases.textbook(size.instances)
    columns["textbook"] = [case for case in textbook if case.budget <= 2 * size.most_evaluations]
    _compare(columns)


def _repeated(column: list[Case], backend: str | hgqga.Backend) -> Floats:
    """The scores (cases, repeats) of Adaptive on that backend."""
    solver = partial(adaptive, backend=backend)
    offsets = range(0, _HONESTY_REPEATS * _SEED_STRIDE, _SEED_STRIDE)
    return np.array(
        [[score(solver, replace(case, seed=case.seed + n)) for n in offsets] for case in column]
    )


def _with_error(scores: Floats) -> str:
    """The mean of (cases, repeats), and its standard error over the seeds."""
    error = math.sqrt(scores.var(axis=1, ddof=1).mean() / scores.size)
    return f"{scores.mean():.3f} ± {error:.3f}"


def _sampled_share(column: list[Case]) -> float:
    """The share of evaluations that came from circuits, in runs that spend their whole budget."""
    results = (adaptive(case.function, case.bounds, case.budget, case.seed) for case in column)
    masks = [generation.sampled for result in results for generation in result.generations]
    return float(np.concatenate(masks).mean())


def honesty(size: Size) -> None:
    """What the circuits contribute."""
    columns = _main_columns(size)
    _print_header(columns)
    _print_row("evaluations from circuits", (f"{_sampled_share(c):.0%}" for c in columns.values()))
    backends: dict[str, str | hgqga.Backend] = {"circuits": "numpy", "random bits": RandomBits()}
    for name, backend in backends.items():
        scores = (_repeated(column, backend) for column in columns.values())
        _print_row(f"score with {name}", map(_with_error, scores))


def noise(size: Size) -> None:
    """The 1-D score under the noise of IBM's Guadalupe snapshot."""
    solver = partial(adaptive, backend=hgqga.get_backend("ibm_fake"))
    column = cases.one_dimensional(_PAPER_FUNCTIONS, size.seeds)
    with contextlib.redirect_stdout(io.StringIO()):  # every run prints its plan
        scores = [score(solver, case) for case in column]
    print(f"{np.mean(scores):.3f} over {len(column)} runs")


def _milliseconds(case: Case) -> float:
    """A run's time for each evaluation. BBOB's own few microseconds are included."""
    start = time.perf_counter()
    adaptive(case.function, case.bounds, case.budget, case.seed)
    return 1e3 * (time.perf_counter() - start) / case.budget


def overhead(size: Size) -> None:
    """Milliseconds an evaluation in 5-D, over BBOB's functions."""
    _print_header(["mean", "slowest function"])
    for budget in size.most_evaluations // 10, size.most_evaluations:
        column = cases.bbob(5, budget, size.functions, [1])
        times = [_milliseconds(case) for case in column]
        _print_row(
            f"{budget:,} evaluations", [f"{statistics.mean(times):.2f}", f"{max(times):.2f}"]
        )


PARTS: dict[str, Callable[[Size], None]] = {
    part.__name__: part for part in (table, held_out, honesty, noise, overhead)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="run very little of each part")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"a part must be one of {', '.join(PARTS)}; got {unknown[0]!r}")
    for name in arguments.parts or PARTS:
        print(f"\n## {name}\n{PARTS[name].__doc__}\n", flush=True)
        PARTS[name](_QUICK if arguments.quick else Size())


if __name__ == "__main__":
    main()
