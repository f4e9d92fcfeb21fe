"""HGQGA against statistics of its authors' code: 4,000 runs a case, circuits sampled exactly."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest

import hgqga

CASES = json.loads((Path(__file__).parent / "reference_runs.json").read_text())


def standard_errors(case, runs, backend="numpy", **changes):
    """How far each of our statistics lies from the reference."""
    algorithm = hgqga.HGQGA(**{**case["settings"], **changes})
    function = hgqga.get_problem(case["problem"]).function
    results = hgqga.minimize_many(
        function,
        case["bounds"],
        runs,
        algorithm=algorithm,
        backend=backend,
        seed=1,
        vectorized=True,
    )
    shape = (runs, algorithm.iterations + 1, algorithm.chromosomes)
    first_level = shape[1] * shape[2]
    x = np.array([result.history.x[:first_level] for result in results])
    fun = np.array([result.history.fun[:first_level] for result in results])
    equal = (x[:, :, None] == x[:, None, :]).all(axis=3)
    ours = {
        "generation_fitness": fun.reshape(shape).mean(axis=2),
        "generation_repeats": np.tril(equal, -1).any(axis=2).reshape(shape).sum(axis=2),
        "final_best": np.array([[result.fun] for result in results]),
    }
    distances = []
    for name, values in ours.items():
        mean, sd = np.array(case[name]["mean"]), np.array(case[name]["sd"])
        error = np.sqrt(sd**2 / case["runs"] + values.var(axis=0, ddof=1) / runs)
        distances.extend(np.abs(values.mean(axis=0) - mean) / error)
    return np.array(distances)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["problem"])
def test_reference_case(case):
    assert standard_errors(case, 4000).max() < 4.5


@pytest.mark.parametrize("backend", ["pennylane", "cirq"])
def test_reference_case_on_an_sdk(backend):
    case = next(case for case in CASES if case["problem"] == "forrester")
    assert standard_errors(case, 1000, backend).max() < 4.5


@pytest.mark.parametrize("change", [{"mu": 0}, {"elitism": "pure"}, {"delta": "pi/3"}])
def test_the_reference_tells_other_rules_apart(change):
    assert any(standard_errors(case, 4000, **change).max() > 4.5 for case in CASES[:2])


def rough(x):
    """Ties, and NaN for half of the points, in arithmetic that every machine rounds alike."""
    key = np.floor(np.abs(x) * 997).sum(axis=0)
    return np.where(key % 2 == 1, np.nan, key % 11)


@pytest.mark.parametrize(
    ("settings", "checksum"),
    [
        ({"rho": 0.7}, 3460590629),
        ({"elitism": "deterministic", "chromosomes": 5, "bits": 2}, 2226990315),
        ({"elitism": "pure", "chromosomes": 18, "bits": 30, "levels": 2}, 839965136),
    ],
)
def test_a_seed_gives_the_runs_of_the_first_release(settings, checksum):
    options = {"algorithm": hgqga.HGQGA(**settings), "seed": 2, "vectorized": True}
    results = hgqga.minimize_many(rough, [(-3, 9), (0, 500)], 100, integrality=[0, 1], **options)
    points = np.array([result.history.x for result in results], "<f8")
    assert zlib.crc32(points.tobytes()) == checksum
