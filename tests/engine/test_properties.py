"""What holds for every mix of options."""

import contextlib
import itertools
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hgqga
from tests.spies import Counted

reals = st.floats(-1e308, 1e308) | st.floats(-10, 10)
real_variables = st.tuples(reals, reals).map(lambda pair: (sorted(pair), False))
whole_numbers = st.integers(-(10**12), 10**12) | st.integers(-3, 3)
whole_variables = st.tuples(whole_numbers, whole_numbers).map(lambda pair: (sorted(pair), True))
spaces = st.lists(real_variables | whole_variables, min_size=1, max_size=3)
genetic = st.builds(
    hgqga.HGQGA,
    chromosomes=st.integers(3, 6),
    bits=st.integers(1, 7),
    levels=st.integers(1, 5),
    iterations=st.integers(0, 3),
    elitism=st.sampled_from("DPR"),
    shots=st.integers(1, 3),
)
seeds = st.integers(0, 2**70)


def scrambled(x):
    """Any of several values, with no order in x."""
    return [math.nan, math.inf, -1e300, 0.0, 1.0, 2.0, 3.5][hash(tuple(x)) % 7]


@settings(max_examples=250)
@given(
    spaces,
    genetic | st.sampled_from(["hqga", "adaptive"]),
    st.sampled_from([scrambled, lambda x: -max(x), lambda x: abs(x[0] / 2 - 0.15)]),
    st.none() | st.integers(1, 60),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    seeds,
)
def test_bounds_budget_and_best(space, algorithm, objective, maxfev, switches, seed):
    bounds, integrality = zip(*space, strict=True)
    (low, high), (cache, start, upward) = np.array(bounds, float).T, switches
    function = Counted(objective)
    result = (hgqga.maximize if upward else hgqga.minimize)(
        function,
        bounds,
        integrality=integrality,
        algorithm=algorithm,
        maxfev=maxfev,
        cache=cache,
        x0=high if start else None,
        seed=seed,
    )
    x, values = result.history.x, result.history.fun
    assert np.array_equal(x, function.points)
    assert ((low <= x) & (x <= high)).all()
    assert (x[:, integrality] % 1 == 0).all()
    assert 1 <= result.nfev == len(x) <= (maxfev or math.inf)
    if cache or algorithm == "adaptive":
        assert len({tuple(point) for point in x}) == len(x)
    assert result.success == ((-values if upward else values) < math.inf).any()
    if not np.isnan(values).all():
        assert result.fun == (np.nanmax if upward else np.nanmin)(values)
        assert np.array_equal(result.x, x[values == result.fun][0])


@settings(max_examples=150)
@given(spaces, genetic, seeds)
def test_granules_nest(space, algorithm, seed):
    """Each starts inside the one before, and is one step of it wide: the published rule."""
    bounds, integrality = zip(*space, strict=True)
    result = hgqga.minimize(
        lambda x: -max(x), bounds, integrality=integrality, algorithm=algorithm, seed=seed
    )
    granules = [each.granule / 4 for each in result.generations if each.number == 0]
    domain = np.array(bounds, float) / 4
    rounding = 8 * np.spacing(np.abs(domain).max(axis=1))
    for outer, inner in itertools.pairwise(granules):
        steps = np.where(integrality, 1, 2**algorithm.bits - 1)
        assert (domain[:, 0] <= inner[:, 0]).all()
        assert (inner[:, 1] <= domain[:, 1]).all()
        assert (outer[:, 0] - rounding <= inner[:, 0]).all()
        assert (inner[:, 0] <= outer[:, 1]).all()
        assert (np.ptp(inner, axis=1) <= np.ptp(outer, axis=1) / steps + rounding).all()
    for each in result.generations:
        assert ((each.granule[:, 0] <= each.x) & (each.x <= each.granule[:, 1])).all()


MIXED = {
    "a": (-1, 1),
    "n": {"low": 0, "high": 0.6, "step": 0.2},
    "kind": {"choices": ["u", "=v", None]},
}


def simulated(p):
    """It fails in places, and leaves an output out in others."""
    outputs = {"stress": p["n"] - p["a"]} if p["kind"] else {"note": 1}
    return {"fun": math.nan if p["a"] > 0.9 else p["a"] + p["n"], **outputs}


@settings(max_examples=30)
@given(
    st.sampled_from(["hgqga", "adaptive", "ga", "qea", "random"]),
    st.sampled_from([None, {"type": "ineq", "fun": lambda p: p["a"] + p["n"]}]),
    st.sampled_from([None, {"stress": (-0.5, 0.2)}]),
    st.tuples(st.integers(1, 2), st.booleans()),
    st.integers(1, 20),
    seeds,
)
@pytest.mark.filterwarnings("ignore:no point is feasible so far")
def test_a_resumed_run_is_the_uninterrupted_one(algorithm, constraints, limits, how, stop, seed):
    runs, cache = how
    options = {"algorithm": algorithm, "constraints": constraints, "limits": limits}
    options |= {"runs": runs, "cache": cache, "maxfev": 14, "seed": seed}
    whole = hgqga.minimize_many(simulated, MIXED, **options)
    before, after = Counted(simulated, fail_at=stop), Counted(simulated)
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder, "journal")
        with contextlib.suppress(KeyboardInterrupt):
            hgqga.minimize_many(before, MIXED, journal=journal, **options)
        resumed = hgqga.minimize_many(after, MIXED, journal=journal, **options)
        loaded = hgqga.load(journal)
    assert len(before.points) + len(after.points) == sum(each.nfev for each in whole)

    def facts(r):
        history = r.history.x, r.history.fun, r.history.outputs, r.history.maxcv
        return r.params, r.fun, r.outputs, r.maxcv, r.message, history

    for results in resumed, loaded:
        np.testing.assert_equal(list(map(facts, results)), list(map(facts, whole)))
