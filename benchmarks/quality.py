"""Scores `hgqga.Adaptive` against other optimisers, and prints Markdown tables.

python benchmarks/quality.py                     # every part
python benchmarks/quality.py table workers       # some parts
python benchmarks/quality.py --quick             # a smoke test, whose figures mean nothing
"""

import argparse
import contextlib
import io
import math
import time
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path

import numpy as np
import quality_cases as cases
import quality_noisy
import quality_peers as peers
import quality_real
from quality_cases import Case
from quality_peers import RELEASE, Finished, Solver, adaptive
from quality_tables import PeerScores, mean, print_header, print_row, ratio

import hgqga
from hgqga.arrays import Floats

_WORKERS, _GENERATIONS = 8, 60
_SEED_STRIDE = 100_000  # between repeats; beyond any case's own seed
_MORE = 10  # evaluations, given to a finished run
_DEVICE_RUNS = 20


def score(solver: Solver, case: Case) -> float:
    """The share of the case's targets that the solver reaches within the budget."""
    calls, least = 0, math.inf

    def counted(x: Floats) -> float:
        nonlocal calls, least
        value = float(case.function(np.asarray(x, float)))
        calls, least = calls + 1, min(least, value)
        if calls == case.budget or least - case.optimum <= case.targets[-1]:
            raise Finished
        return value

    with contextlib.suppress(Finished):
        solver(counted, case.bounds, case.budget, case.seed)
    return case.score(least)


def _scores(solver: Solver, column: Iterable[Case]) -> Floats:
    return np.array([score(solver, case) for case in column])


@cache
def _own(case: Case) -> float:
    """Adaptive's score, which several parts show."""
    return score(adaptive, case)


def table(quick: bool) -> None:
    """One point at a time. A peer is left out where it is too slow."""
    columns = cases.columns(quick)
    print_header(columns)
    rows = []
    for name, (solver, most_variables) in peers.IN_SERIES.items():
        rows.append(
            [
                PeerScores.of(name, partial(score, solver), column)
                if len(column[-1].bounds) <= most_variables
                else None
                for column in columns.values()
            ]
        )
        print_row(name, map(mean, rows[-1]))
    ours = [np.array(list(map(_own, column))) for column in columns.values()]
    print_row("**Adaptive**", map(mean, ours))
    rivals = list(zip(*rows, strict=True))
    print_row("ratio to the best peer", map(ratio, ours, rivals))
    ratios = []
    for column, own, others in zip(columns.values(), ours, rivals, strict=True):
        coupled = np.array([case.name in cases.BBOB_COUPLED for case in column])
        kept = (scores[coupled] for scores in others if scores is not None)
        ratios.append(ratio(own[coupled], kept) if coupled.any() else "")
    print_row("without the separable f1 to f5", ratios)
    if not quick:
        old = [PeerScores.of(RELEASE, partial(score, peers.released), c) for c in columns.values()]
        print_row("ratio to release 0.2", map(ratio, ours, zip(old)))


def workers(quick: bool) -> None:
    """BBOB in 5-D, after 60 generations of at most 8 points."""
    generations = 4 if quick else _GENERATIONS
    column = cases.bbob(5, generations * _WORKERS, quick, instances=1)  # dlib is slow
    print_header(["score"])
    rivals = []
    for name, solver in peers.IN_GENERATIONS.items():
        rivals.append(PeerScores.of(name, partial(score, partial(solver, batch=_WORKERS)), column))
        print_row(name, [mean(rivals[-1])])
    plain = _scores(partial(adaptive, generations=generations), column)
    print_row("Adaptive without `batch`", [mean(plain)])
    ours = _scores(partial(adaptive, batch=_WORKERS, generations=generations), column)
    print_row(f"**Adaptive(batch={_WORKERS})**", [mean(ours)])
    print_row("ratio to the best peer", [ratio(ours, rivals)])
    if not quick:
        old = PeerScores.of(
            RELEASE, partial(score, partial(peers.released, batch=_WORKERS)), column
        )
        print_row("ratio to release 0.2", [ratio(ours, [old])])


def _in_halves(case: Case) -> list[float]:
    """The scores after half the budget, after a few evaluations more, and after the other half."""
    run = partial(
        hgqga.minimize,
        case.function,
        case.bounds,
        algorithm="adaptive",
        target=case.optimum + case.targets[-1],
    )
    half = run(maxfev=case.budget // 2, seed=case.seed)
    later = partial(run, prior=half.history, seed=case.seed + _SEED_STRIDE)
    results = half, later(maxfev=_MORE), later(maxfev=case.budget // 2)
    return [case.score(result.fun) for result in results]


def going_on(quick: bool) -> None:
    """A run that is given its first half as `prior`, beside one that is never stopped."""
    columns = {name: column for name, column in cases.columns(quick).items() if name in cases.SMALL}
    print_header(["first half", f"{_MORE} more", "second half", "in one go"])
    for name, column in columns.items():
        scores = np.array([[*_in_halves(case), _own(case)] for case in column])
        print_row(name, map(mean, scores.T))


def _sampled_share(column: list[Case]) -> float:
    """The share of evaluations that came from circuits, in runs that spend their whole budget."""
    results = (adaptive(case.function, case.bounds, case.budget, case.seed) for case in column)
    masks = [generation.sampled for result in results for generation in result.generations]
    return float(np.concatenate(masks).mean())


def honesty(quick: bool) -> None:
    """What the circuits contribute."""
    wanted = (cases.PAPER, *cases.SMALL)
    columns = {name: column for name, column in cases.columns(quick).items() if name in wanted}
    print_header(columns)
    shares = (_sampled_share(column[::5]) for column in columns.values())
    print_row("evaluations from circuits", (f"{share:.0%}" for share in shares))
    ours = [np.array(list(map(_own, column))) for column in columns.values()]
    print_row("score with circuits", map(mean, ours))
    tossing = partial(adaptive, backend=peers.RandomBits())
    tossed = [_scores(tossing, column) for column in columns.values()]
    print_row("score with random bits", map(mean, tossed))
    gaps = map(np.subtract, ours, tossed)
    print_row("difference", (f"{g.mean():+.3f} ± {g.std() / len(g) ** 0.5:.3f}" for g in gaps))


def device_noise(quick: bool) -> None:
    """The 1-D score under the noise of IBM's Guadalupe snapshot."""
    # Loading IBM's stack would take longer than all the rest of a smoke test.
    solver = partial(adaptive, backend=hgqga.get_backend("numpy" if quick else "ibm_fake"))
    column = cases.columns(quick)[cases.PAPER]
    column = column[:: math.ceil(len(column) / _DEVICE_RUNS)]
    with contextlib.redirect_stdout(io.StringIO()):  # every run prints its plan
        scores = _scores(solver, column)
    print(f"{scores.mean():.3f} over {len(column)} runs")


def _milliseconds(case: Case) -> float:
    """A run's CPU time for each evaluation. BBOB's own few microseconds are included."""
    start = time.process_time()
    adaptive(case.function, case.bounds, case.budget, case.seed)
    return 1e3 * (time.process_time() - start) / case.budget


def overhead(quick: bool) -> None:
    """Milliseconds an evaluation, over BBOB's functions."""
    print_header(["mean", "slowest function"])
    for variables, budget in [(5, 50)] if quick else [(5, 500), (20, 500)]:
        times = [_milliseconds(case) for case in cases.bbob(variables, budget, quick, instances=1)]
        print_row(f"{variables}-D, {budget:,}", [f"{np.mean(times):.2f}", f"{max(times):.2f}"])


PARTS: dict[str, Callable[[bool], None]] = {
    **{part.__name__: part for part in (table, workers, going_on, honesty, device_noise, overhead)},
    **quality_noisy.PARTS,
    **quality_real.PARTS,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--quick", action="store_true", help="run very little of each part")
    parser.add_argument("--peers", type=Path, help="a JSON file to keep the peers' scores in")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.parts if name not in PARTS]:
        parser.error(f"a part must be one of {', '.join(PARTS)}; got {unknown[0]!r}")
    PeerScores.path = arguments.peers
    for name in arguments.parts or PARTS:
        print(f"\n## {name}\n{PARTS[name].__doc__}\n", flush=True)
        PARTS[name](arguments.quick)


if __name__ == "__main__":
    main()
