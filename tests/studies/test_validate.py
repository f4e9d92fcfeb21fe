from importlib.metadata import EntryPoint

import pytest

from hgqga.backends import registry


@pytest.fixture
def plugin(monkeypatch):
    """Registers a backend of tests/faulty.py as a third party's entry point."""

    def register(kind):
        entry = EntryPoint("plugin", f"tests.faulty:{kind}", "hgqga.backends")
        monkeypatch.setitem(registry._entry_points(), "plugin", entry)

    return register


def test_the_installed_simulators_agree(cli):
    outcome = cli("task=validate", "seed=1")
    summary = outcome.json("summary")
    assert [label.split()[0] for label in summary["backends"]] == ["cirq", "numpy", "pennylane"]
    assert summary["agree"]
    assert {row["variant"] for row in outcome.rows("runs")} == {
        "deterministic",
        "pure",
        "reinforcement",
    }


def test_adaptives_circuits_too(cli):
    outcome = cli("task=validate", "algorithm=adaptive", "backend=cirq", "runs=10", "seed=1")
    assert "adaptive" in outcome.json("summary")["method"]


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        ("ReversedBits", "outcomes"),
        ("DroppedCnot", "outcomes"),
        ("DroppedCnot", "whole runs"),
        ("HalvedAngle", "outcomes"),
        ("FrozenSeed", "fresh draws"),
        ("FrozenPieceSeed", "fresh draws"),
        ("CachedCircuits", "fresh draws"),
        ("SortedShots", "independence"),
    ],
)
def test_a_faulty_plugin_is_caught(cli, plugin, kind, check):
    plugin(kind)
    outcome = cli("task=validate", "task.backends=[numpy,plugin]", "seed=1", status=1)
    sound, faulty = outcome.json("summary")["backends"].values()
    assert sound["agrees"]
    assert faulty["p_values"][check] < 1e-3
    assert "DISAGREES" in outcome.out
    assert "disagree with the exact results: plugin" in outcome.err


def test_a_known_flip_rate_is_measured(cli, plugin):
    plugin("FlippedBits")
    outcome = cli("task=validate", "backend=plugin", "seed=1")
    assert outcome.json("summary")["backends"]["plugin"]["flip_rate"] == pytest.approx(
        0.05, abs=0.003
    )
    cli("task=validate", "backend=plugin", "task.max_flip_rate=0.03", status=1)


def test_guadalupe_flips_about_two_bits_in_a_hundred(cli):
    outcome = cli(
        "task=validate", "backend=ibm_fake", "task.shots=100", "algorithm.levels=1", "seed=1"
    )
    (verdict,) = outcome.json("summary")["backends"].values()
    assert 0.005 < verdict["flip_rate"] < 0.05
