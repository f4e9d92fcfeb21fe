"""Measures how often each kind of verdict claims a false difference, and finds a true one.

docs/studies.md has the method. Exits non-zero if a rate of false claims is clearly above its level.
"""

import argparse
import dataclasses
import itertools
import math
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
from hgqga.studies.contest import StudyContest, find_lead, find_leads
from hgqga.studies.robustness import run_robustness
from hgqga.studies.statistics import ALPHA
from hgqga.studies.trial import Answers, Trial, recheck_count
from hgqga.tables import Table

RUNS, COPIES, NOISE = 15, 8, 0.3


class Twin(hgqga.HGQGA):
    """A short HGQGA whose `twin` setting changes its random numbers and nothing else.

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
    """The simulator with other random numbers or, if `flawed`, with every bit stuck at 0."""

    name = "device"

    def __init__(self, flawed):
        self.flawed = flawed

    def sample(self, batch, shots, seed):
        return super().sample(batch, shots, seed + 1) & (not self.flawed)


def copies_of_a_problem(count, noisy, trial):
    """Return copies of one function: the hardest case for a test that takes them as independent."""
    rng = np.random.default_rng(trial)

    def function(x):
        return 10 * (x[0] - 0.75) ** 2 + (rng.normal(0, NOISE, x.shape[1]) if noisy else 0)

    keys = {"function": function, "bounds": [(0, 1)], "vectorized": True}
    return [{**keys, "name": f"copy {number}"} for number in range(count)]


def compare_claims(algorithms, problems, seed):
    subject, *rivals = algorithms
    summary = hgqga.compare(subject, rivals, problems, runs=RUNS, tuning_runs=0, seed=seed).summary
    records = summary["overall"].values()
    has_mark = any(record["verdicts"]["tie"] < len(problems) for record in records)
    has_winner = any(problem["winner"] for problem in summary["winners"].values())
    claims = {
        "compare: a mark or a winner": has_mark or has_winner,
        "compare: against a rival, overall": any(record["verdict"] != "tie" for record in records),
    }
    if "friedman" in summary:
        claims["compare: mean ranks"] = set(summary["friedman"]["verdicts"].values()) != {"tie"}
    return claims


def tune_claims(algorithms, problems, seed):
    summary = hgqga.tune(algorithms[0], {"twin": [0, 1]}, problems, runs=RUNS, seed=seed).summary
    return {"tune": any(problem["significant"] for problem in summary["problems"].values())}


def robustness_claims(algorithms, problems, seed):
    seed = seeds.fresh() if seed is None else seed
    device = Device(algorithms[0].flawed)
    bases = [Trial(Settings(p, algorithms[0], RUNS, seed), device) for p in as_problems(problems)]
    with Runner() as runner:
        summary = run_robustness(runner, bases, NumpyBackend(), ALPHA, None).summary
    return {"robustness": summary["alike"] < len(problems)}


def sweep_claims(algorithms, problems, seed):
    """Run a sweep's jobs without Hydra, each with `seed` or a fresh one, and return its claims."""
    contests = []
    with Runner() as runner:
        for problem in as_problems(problems):
            rechecks, jobs = recheck_count(None, problem, algorithms), {}
            for algorithm in algorithms[:2]:
                trial = Trial(Settings(problem, algorithm, RUNS, seed), NumpyBackend())
                answers = Answers.from_results(runner.run([trial])[0])
                jobs[f"twin={algorithm.twin}"] = answers.with_rechecks(runner, trial, rechecks)
            contests.append(StudyContest.from_answers(problem, jobs, rechecks))
    overall = find_lead([contest.samples for contest in contests])
    claims = {"sweep: the best setting": overall.is_significant}
    if len(problems) > 1:
        leads = find_leads(contests).values()
        claims["sweep: on any one problem"] = any(lead.is_significant for lead in leads)
    return claims


def all_claims(case):
    """Run every kind of study once, and return whether each verdict claims a difference."""
    count, noisy, seeded, flawed, trial = case
    algorithms = [Twin(twin=twin, flawed=flawed, noisy=noisy) for twin in range(3)]
    seed, claims = trial if seeded else None, {}
    for study in compare_claims, tune_claims, robustness_claims, sweep_claims:
        claims |= study(algorithms, copies_of_a_problem(count, noisy, trial), seed)
    return claims


def rates(count, noisy, seeded, flawed, trials, map_=map):
    """Return, for each verdict, the share of the trials in which it claims a difference."""
    cases = [(count, noisy, seeded, flawed, trial) for trial in range(trials)]
    results = list(map_(all_claims, cases))
    return {verdict: np.mean([claims[verdict] for claims in results]) for verdict in results[0]}


def main():
    """Print the rates, and return True if a rate of false claims is clearly above its level."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=400, help="of each case with no difference")
    trials = parser.parse_args().trials
    cases = list(itertools.product([False, True], [True, False]))  # noisy, and seeded
    header = ["verdict", "problems", "seed", "no seed", "noise, seed", "noise, no seed", "finds"]
    rows, worst = [], 0
    with ProcessPoolExecutor() as pool:
        for count in 1, COPIES:
            false = [rates(count, *case, False, trials, pool.map) for case in cases]
            true = [rates(count, *case, True, math.ceil(trials / 10), pool.map) for case in cases]
            for verdict in false[0]:
                shares = [case[verdict] for case in false]
                power = min(case[verdict] for case in true)
                rows.append([verdict, count, *(f"{s:.1%}" for s in shares), f"{power:.0%}"])
                worst = max(worst, *shares)
    print(Table(f"False claims in {trials:,} trials, at a level of 5%", header, sorted(rows)))
    return worst * trials > stats.binom.isf(0.01 / (4 * len(rows)), trials, ALPHA)


if __name__ == "__main__":
    sys.exit(bool(main()))
