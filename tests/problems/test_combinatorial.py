"""Knapsack, MaxCut, QUBO and `ioh`'s suites, against brute force; and their files."""

import itertools
import pickle
import random
import re
import warnings

import ioh
import networkx
import numpy as np
import pytest
from scipy import optimize

from hgqga import checks, get_problem
from hgqga.problems.catalogue import built_in_problems

KNAPSACK = "4 10\n10 5\n40 4\n30 6\n50 3\n"  # the best is items 2 and 4, with 90
GRAPH = "4 5\n1 2 1\n2 3 1\n3 4 1\n4 1 1\n1 3 -2\n"  # the best cuts the square's sides


def strings(size):
    return np.array(list(itertools.product((0.0, 1.0), repeat=size)))


@pytest.fixture
def read(tmp_path):
    def problem(family, text):
        path = tmp_path / "instance.txt"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return get_problem(family, data=path)

    return problem


@pytest.mark.parametrize("family", ["knapsack", "maxcut", "qubo"])
@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_the_optimum_of_a_seeded_instance(family, size):
    for instance in range(5):
        problem = get_problem(family, size, instance=instance)
        values = problem.function(strings(size).T)
        assert problem.optimum == (values.max() if problem.maximize else values.min())
        assert problem.function(strings(size)[-1]) == values[-1]


def test_an_instance_is_the_same_in_every_release():
    optima = [get_problem(family).optimum for family in ("knapsack", "maxcut", "qubo")]
    assert optima == [721, 44, -760]
    assert get_problem("knapsack", instance=2).optimum != optima[0]


def test_a_large_knapsack_against_integer_programming():
    problem = get_problem("knapsack", 200)
    items = problem.function
    fits = optimize.LinearConstraint(items.weights, ub=items.capacity)
    options = {"integrality": 1, "bounds": (0, 1), "options": {"mip_rel_gap": 0}}
    assert problem.optimum == round(-optimize.milp(-items.profits, constraints=fits, **options).fun)
    assert get_problem("maxcut", 10_000).optimum is None


def test_the_conventions(read):
    knapsack = read("knapsack", KNAPSACK)
    assert (knapsack.optimum, knapsack.maximize) == (90, True)
    assert knapsack.function(np.array([[0, 1, 1, 0], [1, 1, 1, 0]]).T).tolist() == [70, 10 - 15]
    assert read("knapsack", "3 0.3\n1 0.1\n1.5 0.2\n2 0.3").optimum == 2.5
    graph = networkx.gnm_random_graph(8, 14, seed=1)
    for (i, j), weight in zip(graph.edges, range(-4, 10), strict=True):
        graph.edges[i, j]["w"] = weight
    lines = [f"{i + 1} {j + 1} {weight}" for i, j, weight in graph.edges.data("w")]
    cuts = [networkx.cut_size(graph, np.flatnonzero(x), weight="w") for x in strings(8)]
    maxcut = read("maxcut", "\n".join(["8 14", *lines]))
    assert (maxcut.function(strings(8).T).tolist(), maxcut.optimum) == (cuts, max(cuts))
    qubo = read("qubo", "2 4\n1 1 -1\n2 2 -2\n1 2 1\n2 1 4")
    assert (qubo.function(strings(2).T).tolist(), qubo.maximize) == ([0, -2, -1, 2], False)
    assert read("maxcut", "3 2\n1 2\n2 3").optimum == 2
    with pytest.warns(checks.InputWarning, match="lists 1 edge"):
        read("maxcut", "2 2\n1 2 1\n2 1 1")


SAVED = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode": lambda text: text.replace(" ", "\t").encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "padded": lambda text: "\n  " + text.replace("\n", " \n\n   ").replace(" ", "\u00a0 "),
    "comments": lambda text: "# from 2024\nc a b 1\n" + text.replace("\n", " % 3\n"),
    "csv": lambda text: text.replace(" ", ",").replace("\n", ",,\n"),
    "spaced csv": lambda text: text.replace(" ", ", "),
    "quoted": lambda text: re.sub(r"(\S+)", r'"\1"', text).replace(" ", ","),
    "decimal commas": lambda text: re.sub(r"(\d+)", r"\1,0", text).replace(" ", ";"),
    "savetxt": lambda text: re.sub(r"\d+", lambda n: f"{int(n[0]):.18e}", text),
    "a head on two lines": lambda text: text.replace(" ", "\n", 1),
    "titles": lambda text: "Instance 3\n" + text.replace("\n", "\nfirst second\n", 1),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize(("family", "text"), [("knapsack", KNAPSACK), ("maxcut", GRAPH)])
def test_files_as_people_save_them(read, way, family, text):
    plain = read(family, text).function(strings(4).T)
    assert np.array_equal(read(family, SAVED[way](text)).function(strings(4).T), plain)


def test_a_knapsacks_solution_line_and_named_columns(read):
    assert read("knapsack", KNAPSACK + "0 1 0 1\n").optimum == 90
    for above, optimum in ("Weight,Value", 7), ("# weight profit", 7), ("Weight and value", 6):
        assert read("knapsack", f"2 5\n{above}\n5,7\n6,1").optimum == optimum


@pytest.mark.parametrize(
    ("family", "text", "said"),
    [
        ("knapsack", "", "holds no numbers"),
        ("knapsack", "3\n1 5 5\n2 6 6", "line 2: the file must begin with `n capacity`"),
        ("knapsack", KNAPSACK[:-5], "line 1: 3 lines of `profit weight` follow, and not 4"),
        ("knapsack", KNAPSACK.replace("30 6", "30"), "line 4: a line must hold `profit weight`"),
        ("knapsack", KNAPSACK.replace("30", "3O"), "line 4: '3O' is not a number"),
        ("knapsack", KNAPSACK.replace("30", "nan"), "line 4: a number must be finite"),
        ("knapsack", KNAPSACK.replace(" 6", " -6"), "line 4: no number may be negative"),
        ("knapsack", KNAPSACK.replace("30", "1,030"), "line 4: 1,030 may be"),
        ("maxcut", GRAPH.replace("2 3", "0 3"), "line 3: i and j must be whole .* 1 to 4"),
        ("maxcut", "20000 1\n1 2 1", r"line 1: .* to 10,000 \(the limit\)"),
        ("maxcut", b"\x1f\x8b\x08", "is compressed"),
        pytest.param("qubo", " " * (20 * 10**6 + 1), r"20 MB \(the limit\)", id="huge"),
    ],
)
def test_a_bad_file_names_its_line(read, family, text, said):
    with pytest.raises(ValueError, match=said):
        read(family, text)


@pytest.mark.parametrize("family", ["knapsack", "maxcut", "qubo"])
def test_a_damaged_file_is_read_or_refused(read, family):
    rng, refusals = random.Random(1), []
    pieces = [*'0123456789-+.,;e"# \t\r\n\0é٣', "nan", "inf", "1e999", "9" * 30, "\ufeff", "", ""]
    for _ in range(600):
        text = list(KNAPSACK if family == "knapsack" else GRAPH)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text[at : at + rng.choice([0, 1, 1, 9])] = [rng.choice(pieces)]
        try:
            with warnings.catch_warnings(action="ignore", category=checks.InputWarning):
                problem = read(family, "".join(text).encode(rng.choice(["utf-8", "utf-16"])))
        except checks.BadValue as error:
            refusals.append(str(error))
        else:
            assert np.isfinite(problem.function(np.ones(len(problem.bounds))))
    assert all(re.search(r"instance.txt(, line \d+:| holds no numbers)", r) for r in refusals)
    assert 300 < len(refusals) < 590


@pytest.mark.parametrize(("size", "instance"), [(9, 1), (9, 2), (10, 1)])
def test_pbos_optima_are_true(size, instance):
    for number in set(range(1, 26)) - ({21, 23} if size == 10 else set()):
        problem = get_problem("ioh", size, number=number, instance=instance)
        best = problem.function(strings(size).T).max()
        assert problem.optimum in (None, pytest.approx(best)), problem.name
        assert problem.optimum is not None or number in (18, 22, 23, 24, 25)


def test_the_suites_are_iohs_own():
    assert [len(built_in_problems(suite)) for suite in ("pbo", "bbob")] == [25, 24]
    problem, own = get_problem("ioh", 3, suite="bbob", number=8), ioh.get_problem(8, 1, 3)
    assert pickle.loads(pickle.dumps(problem.function))(np.ones(3)) == own([1.0] * 3)
    assert problem.function(own.optimum.x) == problem.optimum
    with pytest.raises(ValueError, match="perfect square"):
        get_problem("ioh", 10, number=23)
