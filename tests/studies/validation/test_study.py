"""`task=validate`, on sound backends and on faulty ones."""

import json
import re
import shutil
from pathlib import Path

import pytest

from hgqga.backends import registry

ONE_LEVEL = "algorithm.levels=1"  # later levels repeat the same kinds of circuit


@pytest.fixture
def plugin(monkeypatch, tmp_path):
    """Installs a backend of tests/faulty.py as a third party's entry point."""

    def install(kind):
        info = tmp_path / "plugin-site" / "plugin-1.0.dist-info"
        info.mkdir(parents=True, exist_ok=True)
        (info / "METADATA").write_text("Name: plugin\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[hgqga.backends]\nplugin = tests.faulty:{kind}\n")
        monkeypatch.syspath_prepend(info.parent)
        registry.rescan_plugins()

    yield install
    registry.rescan_plugins()


def test_the_installed_simulators_agree(cli):
    outcome = cli("task=validate", ONE_LEVEL, "seed=1")
    summary = outcome.json("summary")
    assert [label.split()[0] for label in summary["backends"]] == ["cirq", "numpy", "pennylane"]
    assert summary["agree"]
    assert {row["variant"] for row in outcome.rows("runs")} == {
        "deterministic",
        "pure",
        "reinforcement",
    }


def test_adaptives_circuits_too(cli):
    small = "runs=10", "maxfev=18", "seed=1"
    outcome = cli("task=validate", "algorithm=adaptive", "backend=cirq", *small)
    assert "adaptive" in outcome.json("summary")["method"]


@pytest.mark.parametrize(
    ("kind", "check"),
    [
        ("ReversedBits", "outcomes"),
        ("DroppedCnot", "outcomes, whole runs"),
        ("HalvedAngle", "outcomes"),
        ("FrozenSeed", "fresh draws"),
        ("FrozenPieceSeed", "fresh draws"),
        ("CachedCircuits", "fresh draws"),
        ("SortedShots", "independence"),
    ],
)
def test_a_faulty_plugin_is_caught(cli, plugin, kind, check):
    plugin(kind)
    outcome = cli("task=validate", "task.backends=[numpy,plugin]", ONE_LEVEL, "seed=1", status=1)
    sound, wrong = outcome.json("summary")["backends"].values()
    assert sound["agrees"]
    assert all(wrong["p_values"][name] < 1e-3 for name in check.split(", "))
    assert "DISAGREES" in outcome.out
    assert "disagree with the exact results: plugin" in outcome.err


def test_a_known_flip_rate_is_measured(cli, plugin):
    plugin("FlippedBits")
    outcome = cli("task=validate", "backend=plugin", "runs=1", "seed=1")
    assert outcome.json("summary")["backends"]["plugin"]["flip_rate"] == pytest.approx(
        0.05, abs=0.003
    )
    cli("task=validate", "backend=plugin", "runs=1", "task.max_flip_rate=0.03", status=1)


RATES = "depolarizing:0.03,readout:0.2"


def test_known_noise_is_held_to_exact_probabilities(cli):
    backends = ",".join(f"{{name:{name},{RATES}}}" for name in ("numpy", "cirq", "pennylane"))
    small = "algorithm.levels=1", "algorithm.iterations=2", "runs=30"
    outcome = cli("task=validate", f"task.backends=[{backends}]", *small, "seed=1")
    for verdict in outcome.json("summary")["backends"].values():
        assert verdict["noisy"]
        assert verdict["flip_rate"] > 0.2  # which is no fault, since it was asked for
        assert set(verdict["p_values"]) == {"outcomes", "independence", "fresh draws", "whole runs"}


def test_a_rate_that_is_a_quarter_too_low_is_caught(cli, plugin):
    plugin("MisstatedRate")
    backends = "task.backends=[{name:plugin,depolarizing:0.01}]"
    outcome = cli("task=validate", backends, "runs=5", "seed=1", status=1)
    assert "it fails on outcomes" in outcome.err


def test_a_failed_exact_test_is_explained(cli, plugin):
    plugin("DroppedCnot")
    outcome = cli("task=validate", "backend=plugin", ONE_LEVEL, "runs=5", "seed=1", status=1)
    assert "CNOT fails on" in outcome.err


def test_a_snapshots_map_shows_its_own_calibration(cli):
    from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

    small = "task.shots=400", "maxfev=6", "runs=1", "seed=1"
    (verdict,) = (
        cli("task=validate", "backend=ibm_fake", *small).json("summary")["backends"].values()
    )
    errors, readout = verdict["errors"], FakeGuadalupeV2().target["measure"]
    for qubit, measured in errors["the bit order"].items():
        assert measured == pytest.approx(readout[int(qubit),].error, abs=0.015)
    assert (
        f"and on qubit {max(readout, key=lambda site: readout[site].error)[0]} "
        in verdict["verdict"]
    )


@pytest.mark.parametrize("resumed", [False, True])
def test_a_dead_qubit_of_a_packed_device_is_named_as_the_device_numbers_it(cli, meter, resumed):
    Path("lab.py").write_text("from tests.devices import Metered\ndev = Metered(20, stuck=17)")
    command = "backend=pennylane backend.device=lab.py:dev task=validate maxfev=6 runs=1 seed=1"
    meter.faults.update({3: RuntimeError("offline")} if resumed else {})
    outcome = cli(*command.split(), "task.shots=100", status=1)
    if resumed:  # with another limit, so that the probes that are left are laid out anew
        outcome = cli(f"resume={outcome.folder}", "backend.max_shots=60", status=1)
    assert outcome.err.endswith("pennylane (acme.qpu): qubit 17 is stuck at 0\n")


def test_a_backend_that_is_named_twice_is_refused(cli):
    assert "different backends" in cli("task=validate", "task.backends=[cirq,cirq]", status=1).err


def test_the_command_names_the_last_qubit_of_a_wide_problem(cli, plugin):
    plugin("PiecewiseDevice")
    backends = "task.backends=[{name:plugin,fault:inverted,qubit:29}]"
    outcome = cli("task=validate", "problem=booth", backends, "runs=1", "seed=1", status=1)
    assert outcome.json("summary")["backends"]["plugin"]["faults"] == ["qubit 29 is inverted"]
    assert "qubit 29 is inverted" in outcome.out


def paid_batches(folder):
    journals = [*folder.glob("journals/samples*"), *folder.glob("journals/diagnosis*")]
    lines = [line for path in journals for line in path.read_text().splitlines()]
    return sum(json.loads(line)["kind"] == "bits" for line in lines)


def test_guadalupe_passes_in_six_jobs_and_pays_for_none_twice(cli):
    small = "task.shots=100", "algorithm.levels=1", "algorithm.iterations=1", "runs=1", "seed=1"
    first = cli("task=validate", "backend=ibm_fake", *small, "bank=true")
    assert re.search(r"Plan: .* 6 jobs", first.out)
    assert paid_batches(first.folder) == 6
    summary = first.json("summary")["backends"]
    assert 0.005 < summary["ibm_fake (guadalupe)"]["flip_rate"] < 0.05
    again = cli(f"resume={first.folder}", "backend.max_jobs=0", folder=first.folder)
    assert again.json("summary")["backends"] == summary


@pytest.mark.parametrize(("name", "jobs"), [("validate", 0), ("validate_stopped", 2)])
def test_a_job_of_the_first_release_spends_no_more_than_it_planned(cli, tmp_path, name, jobs):
    stored = Path(__file__).parents[2] / "stored" / "v1" / "jobs" / name
    folder = shutil.copytree(stored, tmp_path / name)
    outcome = cli(f"resume={folder}", f"backend.max_jobs={jobs}", folder=folder)
    assert paid_batches(folder) == 3
    assert outcome.json("summary")["agree"]
    assert "flip rate alone" in outcome.out


QUENCH = f"algorithm={Path(__file__).parents[3]}/examples/algorithms/quench.py:Quench"
DEEP = "task=validate", QUENCH, "problem=onemax", "problem.dimensions=10", "maxfev=40", "seed=1"


def test_the_signal_tells_a_sound_device_from_a_worn_one(cli, plugin):
    plugin("Device")
    devices = [f"{{name:plugin,readout:0,depolarizing:{rate}}}" for rate in (0.002, 0.04)]
    backends = "numpy", "{name:numpy,depolarizing:0.04}"
    verdicts = []
    for chosen in [*backends, devices[0]], devices[1:]:
        outcome = cli(*DEEP, f"task.backends=[{','.join(chosen)}]", "runs=3", "task.shots=300")
        verdicts += outcome.json("summary")["backends"].values()
    exact, known, sound, worn = verdicts
    assert exact["signal"] == pytest.approx(1, abs=4 * exact["signal_error"])
    assert sound["signal"] == pytest.approx(0.90, abs=4 * sound["signal_error"])
    assert worn["signal"] == pytest.approx(known["signal"], abs=5 * worn["signal_error"])
    says_weak = [verdict["verdict"].startswith("Under half") for verdict in verdicts]
    assert says_weak == [False, True, False, True]
    assert "TOO NOISY" in outcome.out


@pytest.mark.parametrize("rate", [0, 0.005])
def test_a_fault_that_only_wide_circuits_show_is_caught(cli, plugin, rate):
    plugin("WeakWideCouplings")
    backends = f"task.backends=[{{name:plugin,depolarizing:{rate}}}]"
    assert "fails on outcomes" in cli(*DEEP, backends, "runs=2", status=1).err


def test_the_report_plots_the_signal_and_has_no_empty_map(cli):
    backends = "task.backends=[numpy,{name:numpy,readout:0.05}]"
    folder = cli("task=validate", backends, "runs=2", "maxfev=6", "seed=1", "report=true").folder
    figures = sorted(path.name[:9] for path in folder.glob("figures/*.svg"))
    assert figures == ["errors-01", "signal-01", "signal-02"]
    assert "met no wrong bit on numpy." in (folder / "report.html").read_text("utf-8")
