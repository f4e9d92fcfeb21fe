"""Writes the seeded runs of release 0.3.0 (f259742), which later releases must repeat.

Run it from `tests/stored/v3`, with a checkout of that release first on the path and this one
second:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:../../.. python ../write_v3_histories.py

No release may change `histories.json`. One that improves Adaptive writes `adaptive.json` anew, and
no other file:

    PYTHONPATH=../../.. python ../write_v3_histories.py adaptive.json
"""

import functools
import math
import platform
import sys
from pathlib import Path

import numpy as np
import scipy
from scipy import linalg, special
from threadpoolctl import threadpool_limits

import hgqga
from hgqga import GA, HGQGA, HQGA, QEA, Adaptive
from hgqga.ir import Batch, Circuit, Gate
from tests.stored.write_v3 import (
    BIT_STRING,
    IN_A_DISC,
    LOAD_LIMIT,
    NOT_TOO_TALL,
    ON_A_PARABOLA,
    PARTS,
    PRIOR_WITH_OUTPUTS,
    STRESS_LIMIT,
    UNDER_A_LINE,
    Bench,
    Call,
    beam,
    described,
    digest,
    loaded,
    patchy,
    ripples,
    weighted_bits,
    write_json,
)
from tests.stored.write_v3_hardware import offline


class Creep(HGQGA):
    """A user's own step: a mutated qubit turns by a small random angle."""

    def mutate(self, population, rng):
        hit = population.free & (rng.random(population.shape) < self.mu)
        population.rotate(hit, rng.random(population.shape) - 0.5)


class Corners(hgqga.Algorithm):
    """A user's `search`. Circuits, of gates and of angles, choose steps from the best point."""

    def search(self, run):
        variables = len(run.low)
        bell = Circuit(2, [Gate("H", (0,)), Gate("CNOT", (0, 1))])
        centre, least = run.rng.random(variables), math.inf
        while True:
            is_long, _ = yield bell
            upwards = yield Batch.from_angles(np.full((3, variables), 0.2))
            steps = (upwards - 0.5) * run.rng.random(upwards.shape) * (0.8 if is_long else 0.1)
            cloud = (centre + steps).clip(0, 1)
            values = yield run.point(cloud)
            if values.min() < least:
                centre, least = cloud[values.argmin()], values.min()


class Lean(hgqga.Algorithm):
    """A user's `search_many`. Each run's qubits lean towards its last generation's best string."""

    def search_many(self, run):
        encoding = run.encoding(4)
        theta = np.zeros((run.count, 4, encoding.length))
        while True:
            bits = yield Batch.from_angles(theta)
            values = yield encoding.decode(bits)
            best = bits[np.arange(run.count), values.argmin(axis=1)]
            theta = (best[:, None] - 0.5) * run.rng.random(theta.shape)


def valley(x):
    """Rosenbrock's function: smooth, with coupled variables."""
    across, along = x[1:] - x[:-1] * x[:-1], 1 - x[:-1]
    return float(np.sum(100 * across * across + along * along))


def rugged(x):
    """Fine ripples across the axes, on which a descent's model fails."""
    return ripples(4 * (x + 0.6 * np.roll(x, 1)))


def bowl(x):
    """A quadratic whose variables are coupled."""
    offsets = np.cumsum(x - 0.3)
    return float(np.sum(offsets * offsets))


def backend(name, **options):
    """A backend as a mapping, so that its SDK is imported only when the case runs."""
    return {"name": name, **options}


TINY = {"bounds": [(-2, 2)], "algorithm": HGQGA(levels=1, iterations=2)}
HISTORIES = {
    "reinforcement": Call(ripples),
    "pure": Call(ripples, algorithm=HGQGA(elitism="pure")),
    "deterministic": Call(ripples, algorithm=HGQGA(elitism="deterministic")),
    "centred": Call(ripples, algorithm=HGQGA(navigation="centred", zoom=0.4), x0=[0.3, 0.4]),
    "settings": Call(
        ripples, algorithm=HGQGA(chromosomes=5, bits=7, levels=2, delta=0.3, mu=0.4, rho=0.17)
    ),
    "shots": Call(ripples, algorithm=HGQGA(shots=4)),
    "hqga": Call(ripples, algorithm=HQGA(iterations=9)),
    "random": Call(ripples, algorithm="random", runs=2, budgets=[40]),
    "qea": Call(ripples, algorithm="qea", runs=2, budgets=[75]),
    "qea_bits": Call(
        weighted_bits, algorithm=QEA(step=0.2, migration=3), budgets=[90], **BIT_STRING
    ),
    "ga": Call(ripples, algorithm="ga", runs=2, budgets=[75]),
    "ga_bits": Call(weighted_bits, algorithm=GA(individuals=6), budgets=[60], **BIT_STRING),
    "own_step": Call(ripples, algorithm=Creep(mu=0.5), runs=2),
    "own_search": Call(ripples, algorithm=Corners(), runs=2, budgets=[40]),
    "own_search_many": Call(ripples, algorithm=Lean(), runs=3, budgets=[40]),
    "runs": Call(ripples, runs=7),
    "vectorized": Call(ripples, runs=40, vectorized=True, budgets=[50]),
    "x0": Call(ripples, x0=[1, 1], budgets=[20]),
    "target": Call(ripples, runs=5, target=0.5),
    "cache": Call(ripples, runs=3, cache=True),
    "maximize": Call(ripples, maximize=True),
    "failures": Call(patchy, runs=3),
    "fixed_variable": Call(ripples, [(-2, 2), (1, 1), (0, 3)]),
    "integers": Call(ripples, [(-20, 20), (0, 1), (-2, 2)], integrality=[True, True, False]),
    "bits": Call(weighted_bits, **BIT_STRING),
    "log": Call(ripples, [(1e-3, 10), (-1, 3)], log=[True, False]),
    "constraints": Call(ripples, runs=3, constraints=[IN_A_DISC, UNDER_A_LINE]),
    "constraints_random": Call(ripples, algorithm="random", constraints=IN_A_DISC, budgets=[30]),
    "constraints_qea": Call(ripples, algorithm="qea", constraints=IN_A_DISC, budgets=[30]),
    "limits": Call(loaded, runs=3, limits=LOAD_LIMIT),
    "limits_ga": Call(loaded, algorithm="ga", limits=LOAD_LIMIT, budgets=[50]),
    "choices": Call(beam, PARTS, runs=2, limits=STRESS_LIMIT, constraints=NOT_TOO_TALL),
    "optimizer": Call(ripples, by_hand=True, maximize=True, budgets=[20]),
    "bank": Call(ripples, runs=2, bank=True),
    "bank_packed": Call(ripples, backend=Bench, bank=True, budgets=[30]),
    "noisy_numpy": Call(ripples, runs=2, backend=backend("numpy", depolarizing=0.02, readout=0.05)),
    "pool": Call(
        ripples, runs=3, backend=backend("pool", backends=["numpy", backend("numpy", readout=0.1)])
    ),
    "cirq": Call(ripples, backend="cirq", **TINY),
    "noisy_cirq": Call(ripples, backend=backend("cirq", depolarizing=0.05, readout=0.1), **TINY),
    "pennylane": Call(ripples, backend="pennylane", **TINY),
    "qiskit": Call(ripples, backend="qiskit", **TINY),
    "ibm_fake": Call(ripples, backend="ibm_fake", **TINY),
}


class InStages(Call):
    """A run for each of the budgets, of which each has the one before as its `prior`."""

    def run(self, objective):
        results, prior = [], self.options.get("prior")
        for maxfev in self.budgets:
            results += super().run(objective, maxfev=maxfev, prior=prior)
            prior = results[-1].history
        return results


def adaptive(function, bounds, *budgets, batch=None, noisy=False, **options):
    algorithm = Adaptive(batch=batch, noisy=noisy)
    return InStages(function, bounds, budgets=budgets, algorithm=algorithm, **options)


def cube(variables):
    return [(-2, 2)] * variables


ADAPTIVE_HISTORIES = {
    "one_variable": adaptive(ripples, cube(1), 60, runs=2),
    "smooth": adaptive(valley, cube(5), 400),
    "rugged": adaptive(rugged, cube(3), 300),
    "separable": adaptive(ripples, cube(4), 200),
    "many_variables": adaptive(bowl, cube(24), 150),
    "failures": adaptive(patchy, cube(2), 60),
    "x0_and_target": adaptive(valley, cube(2), 120, x0=[-1, 1], target=1e-3),
    "log": adaptive(ripples, [(1e-3, 10), (-1, 3)], 40, log=[True, False]),
    "bits": adaptive(weighted_bits, [(0, 1)] * 12, 100, integrality=True),
    "integers": adaptive(bowl, [(-20, 20), (0, 1), (-2, 2)], 100, integrality=[True, True, False]),
    "rugged_integers": adaptive(rugged, [(-9, 9), *cube(2)], 250, integrality=[True, False, False]),
    "every_point": adaptive(bowl, cube(2), 40, integrality=True, constraints=UNDER_A_LINE),
    "choices": adaptive(beam, PARTS, 100, limits=STRESS_LIMIT, constraints=NOT_TOO_TALL),
    "inequality": adaptive(valley, cube(2), 60, constraints=[IN_A_DISC, UNDER_A_LINE]),
    "equality": adaptive(bowl, cube(3), 40, constraints=ON_A_PARABOLA),
    "limits": adaptive(loaded, cube(3), 150, limits=LOAD_LIMIT),
    "batch": adaptive(valley, cube(3), 160, batch=8),
    "prior": adaptive(loaded, cube(2), 40, prior=PRIOR_WITH_OUTPUTS, limits=LOAD_LIMIT),
    "going_on_smooth": adaptive(valley, cube(5), 60, 200, 40),
    "going_on_rugged": adaptive(rugged, cube(3), 200, 100),
    "going_on_separable": adaptive(ripples, cube(4), 60, 80),
    "going_on_choices": adaptive(beam, PARTS, 50, 30, limits=STRESS_LIMIT),
    "bank": adaptive(ripples, cube(2), 30, bank=True),
    "noisy": adaptive(loaded, cube(2), 80, noisy=True, noise=0.2),
    "noisy_choices": adaptive(beam, PARTS, 60, noisy=True, noise=0.2),
    "noisy_limits_batch": adaptive(
        loaded, cube(2), 64, batch=4, noisy=True, noise=0.2, limits=LOAD_LIMIT
    ),
}


def history(call):
    """What the call finds, with the granules and chromosomes of its first run's generations."""
    results = call.run(call.objective())
    generations = [
        part
        for generation in results[0].generations
        for part in (generation.level, generation.granule, generation.chromosomes, generation.fun)
    ]
    return {**described(results), "digest of generations": digest(generations)}


@functools.cache
def arithmetic():
    """A fingerprint of all that may round otherwise on another machine.

    BLAS, NumPy and the C library each choose their code by the processor. That changes the last
    digits of linear algebra and of functions such as `exp`, and the order in which a sort leaves
    equal numbers.
    """
    rng = np.random.default_rng(0)
    numbers = 0.01 + 9 * rng.random(5000)
    functions = np.exp, np.log, np.log1p, np.log10, np.sin, np.cos, np.tanh, special.ndtr
    probes = [function(numbers) for function in functions]
    probes += [list(map(function, numbers)) for function in (math.exp, math.log, math.sin)]
    probes += [numbers**1.7, numbers.round().argsort(), numbers.round().argpartition(99)]
    with threadpool_limits(1):
        for size in 3, 8, 21, 70:
            matrix, vector = rng.random((size, size)), rng.random(size)
            definite = matrix @ matrix.T + np.eye(size)
            probes += [definite, matrix @ vector, vector @ vector]
            probes.append(np.einsum("ij,ij->i", matrix, definite))
            for library in np.linalg, linalg:  # each has a BLAS of its own
                probes += [library.cholesky(definite), library.solve(matrix, vector)]
                probes += [library.eigh(definite)[0], library.svd(matrix)[1]]
    return {
        "machine": f"{platform.system()} {platform.machine()}",
        "python": "{}.{}".format(*sys.version_info),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "digest of probes": digest(probes),
    }


if __name__ == "__main__":
    print("Writing with", hgqga.__file__)
    tables = {"histories.json": HISTORIES, "adaptive.json": ADAPTIVE_HISTORIES}
    with offline():
        for file in sys.argv[1:] or tables:
            histories = {name: history(call) for name, call in tables[file].items()}
            write_json(Path(file), {"arithmetic": arithmetic(), **histories})
