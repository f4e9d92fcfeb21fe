"""How often each kind of verdict claims a difference that is not there, and finds one that is.

docs/studies.md has the method. Exits non-zero if a rate of false claims is clearly above its level.
"""

import argparse
import dataclasses
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import hgqga
from hgqga import seeds
from hgqga.algorithms.base import Estimate
from hgqga.backends.numpy import NumpyBackend
from hgqga.call import Settings
from hgqga.engine.runner import Runner
from hgqga.problems.catalogue import as_problems
from hgqga.studies import statistics
from hgqga.studies.robustness import robustness
from hgqga.studies.trial import Answers, Trial, recheck_count
from hgqga.tables import Table

RUNS, COPIES, NOISE = 15, 8, 0.3


class Twin(hgqga.HGQGA):
    """A short HGQGA. Each `twin` takes other random numbers, and is otherwise the same.

    Under noise, twin 0 claims a far worse value for its answer. If `flawed`, the others never
    search the part of the box that holds the minimum.
    """

    levels = 2
    iterations = 2
    twin: int = 0
    flawed: bool = False
    noisy: bool = False

    def first_angles(self, population, rng):
        return rng.choice([-1, 1], (*population.shape, 3))[..., self.twin] * self.delta

    def start(self, domain, runs, seed, budget):
        high = domain.high - 0.4 * (self.flawed and self.twin > 0)
        return super().start(dataclasses.replace(domain, high=high), runs, seed, budget)

    @property
    def expects_noise(self):
        return self.noisy and self.twin == 0

    def estimate(self, domain, points, values):
        return Estimate(points[values.argmin()], values.mean(), values.std())


class Device(NumpyBackend):
    """The same distribution from other random numbers or, if `flawed`, every bit stuck at 0."""

    name = "device"

    def __init__(self, flawed):
        self.flawed = flawed

    def sample(self, batch, shots, seed):
        return super().sample(batch, shots, seed + 1) & (not self.flawed)


def problems(count, noisy, trial):
    """Copies of one function, which is the hardest case for a test that takes them as separate."""
    rng = np.random.default_rng(trial)

    def function(x):
        return 10 * (x[0] - 0.75) ** 2 + noisy * rng.normal(0, NOISE, x.shape[1])

    keys = {"function": function, "bounds": [(0, 1)], "vectorized": True}
    return [{**keys, "name": f"copy {number}"} for number in range(count)]


def compare(algorithms, listed, seed):
    subject, *rivals = algorithms
    summary = hgqga.compare(subject, rivals, listed, runs=RUNS, tuning_runs=0, seed=seed).summary
    marks = [own["verdicts"]["tie"] < len(listed) for own in summary["overall"].values()]
    winners = [own["winner"] for own in summary["winners"].values()]
    claims = {"compare: a mark or a winner": any(marks + winners)}
    overall = [own["verdict"] for own in summary["overall"].values()]
    claims["compare: against a rival, overall"] = set(overall) != {"tie"}
    if "friedman" in summary:
        claims["compare: mean ranks"] = set(summary["friedman"]["verdicts"].values()) != {"tie"}
    return claims


def tune(algorithms, listed, seed):
    summary = hgqga.tune(algorithms[0], {"twin": [0, 1]}, listed, runs=RUNS, seed=seed).summary
    return {"tune": any(own["significant"] for own in summary["problems"].values())}


def robust(algorithms, listed, seed):
    seed, device = seeds.fresh() if seed is None else seed, Device(algorithms[0].flawed)
    bases = [Trial(Settings(p, algorithms[0], RUNS, seed), device) for p in as_problems(listed)]
    with Runner() as runner:
        summary = robustness(runner, bases, NumpyBackend(), statistics.ALPHA, None).summary
    return {"robustness": summary["alike"] < len(listed)}


def sweep(algorithms, listed, seed):
    """A sweep's jobs without Hydra: each has the sweep's seed, or else a fresh one."""

    def job(problem, algorithm, runner):
        trial = Trial(Settings(problem, algorithm, RUNS, seed), NumpyBackend())
        times = recheck_count(None, problem, algorithms)
        return (
            Answers.from_results(runner.run([trial])[0]).with_rechecks(runner, trial, times).sample
        )

    with Runner() as runner:
        found = [{a.twin: job(p, a, runner) for a in algorithms[:2]} for p in as_problems(listed)]
    claims = {"sweep: the best setting": not statistics.lead(found).level}
    if len(listed) > 1:
        claims["sweep: on any one problem"] = any(not own.level for own in statistics.leads(found))
    return claims


def claims(case):
    """Each verdict's claim in one trial."""
    count, noisy, seeded, flawed, trial = case
    algorithms = [Twin(twin=twin, flawed=flawed, noisy=noisy) for twin in range(3)]
    found = {}
    for study in compare, tune, robust, sweep:
        found |= study(algorithms, problems(count, noisy, trial), trial if seeded else None)
    return found


def rates(count, noisy, seeded, flawed, trials, each=map):
    """The share of the trials in which each verdict claims a difference."""
    found = list(each(claims, [(count, noisy, seeded, flawed, trial) for trial in range(trials)]))
    return {verdict: np.mean([own[verdict] for own in found]) for verdict in found[0]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400, help="of each case with no difference")
    trials, cases = (
        parser.parse_args().trials,
        list(itertools.product([False, True], [True, False])),
    )
    header = ["verdict", "problems", "seed", "no seed", "noise, seed", "noise, no seed", "finds"]
    rows, worst = [], 0
    with ProcessPoolExecutor() as pool:
        for count in 1, COPIES:
            false = [rates(count, *case, False, trials, pool.map) for case in cases]
            true = [rates(count, *case, True, -(-trials // 10), pool.map) for case in cases]
            for verdict in false[0]:
                shares = [own[verdict] for own in false]
                least = min(own[verdict] for own in true)
                rows.append([verdict, count, *(f"{s:.1%}" for s in shares), f"{least:.0%}"])
                worst = max(worst, *shares)
    print(Table(f"False claims in {trials:,} trials, at a level of 5%", header, sorted(rows)))
    return worst * trials > stats.binom.isf(0.01 / (4 * len(rows)), trials, statistics.ALPHA)


if __name__ == "__main__":
    sys.exit(bool(main()))
