"""The backend `pennylane`, on third parties' devices that are found through their entry points."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest

import hgqga
from hgqga import BackendError, get_backend
from hgqga.ir import Batch, Circuit, Workload
from tests.circuits import COINS
from tests.devices import KEY, Acme
from tests.stored import write_v2_hardware as stored

STORED = Path(__file__).parents[1] / "stored" / "v2" / "hardware"
COMMAND = "backend=pennylane", "backend.device=lightning.acme", "seed=1"


def minimize(backend, **options):
    return hgqga.minimize(sum, [(0, 1)], backend=backend, maxfev=6, seed=1, **options)


def acme(**options):
    return get_backend("pennylane", device="acme.qpu", options=options)


def test_options_reach_the_device_and_the_journal_but_a_credential_only_the_device(meter):
    result = minimize(acme(machine="ibex", api_key=KEY, wires=12), journal="j")
    assert result.settings["backend"]["options"] == {"machine": "ibex", "wires": 12}
    assert sorted(qubits for qubits, *_ in meter.circuits()) == [7, 7, 8, 8]
    assert KEY not in Path("j").read_text()
    assert minimize(acme(machine="ibex", api_key="a new one", wires=12), journal="j").nfev == 6
    with pytest.raises(ValueError, match="machine was 'ibex' and is now 'garnet'"):
        minimize(acme(machine="garnet", wires=12), journal="j")
    with pytest.raises(BackendError, match=r"for the key \[token\]"):
        minimize(acme(machine="forte", api_key=KEY))


@pytest.mark.parametrize("size", [{}, {"wires": 12}])
def test_a_device_without_a_size_says_what_one_would_save(meter, caplog, size):
    minimize(acme(**size))
    assert caplog.text.count("With backend.qubits, the same work takes far fewer") == (not size)


def test_a_wrong_keyword_costs_nothing_and_says_so(meter):
    with pytest.raises(BackendError, match="unexpected keyword argument 'mashine'") as refusal:
        minimize(acme(mashine="ibex"))
    assert "paid" not in str(refusal.value)


def test_the_journal_sees_what_pennylanes_config_file_sets(meter, monkeypatch):
    def configured(machine):
        section = {"acme": {"qpu": {"machine": machine, "api_key": KEY}}}
        monkeypatch.setattr(qml.default_config, "_config", section)
        return acme()

    minimize(configured("ibex"), journal="j")
    assert KEY not in Path("j").read_text()
    with pytest.raises(ValueError, match="machine was 'ibex' and is now 'garnet'"):
        minimize(configured("garnet"), journal="j")


@pytest.mark.parametrize("name", ["default.qubit", "acme.qpu"])
def test_a_seed_among_the_options_does_not_freeze_the_draws(meter, name):
    backend, coin = get_backend("pennylane", device=name, options={"seed": 3}), COINS[0].gates[:1]
    tosses = [backend.run(Batch.of([Circuit(1, coin)]), 1, seed).item() for seed in range(20)]
    assert 0 < sum(tosses) < 20


@pytest.mark.parametrize(("name", "used"), [("default.qubit", 20), ("default.mixed", 10)])
def test_a_large_simulator_object_is_not_packed_beyond_its_memory(caplog, name, used):
    backend = get_backend("pennylane", device=qml.device(name, wires=23))
    assert backend.plan([Workload(COINS.repeated(5), 1, 1)])[0].circuits == 40 // used
    assert f"use {used} of its 23 qubits" in caplog.text


@pytest.mark.parametrize("name", stored.STOPS)
@pytest.mark.parametrize("config", [{}, {"main": {"seed": 1}}])
def test_a_journal_of_release_0_2_buys_only_the_pieces_that_it_lacks(
    meter, monkeypatch, name, config
):
    monkeypatch.setattr(qml.default_config, "_config", config)
    values, executed = json.loads((STORED / "whole.json").read_text())[name]
    result = stored.call(name, shutil.copy(STORED / f"{name}.jsonl", "j"))
    assert Acme.executed == executed[stored.STOPS[name] :]
    assert result.history.fun.tolist() == values


def test_a_journal_of_release_0_2_goes_on_packed(meter):
    result = stored.call("pennylane", shutil.copy(STORED / "pennylane.jsonl", "j"), qubits=15)
    assert result.nfev == 9
    assert result.jobs[-1]["shots"] == 1


def seeded_acme(**options):
    return hgqga.get_backend("pennylane", device="lightning.acme", **options)


def planned(text):
    jobs, shots = re.search(
        r"Plan: device lightning.acme, (\S+) jobs, .* (\S+) shots", text
    ).groups()
    return int(jobs.replace(",", "")), int(shots.replace(",", ""))


@pytest.mark.usefixtures("meter")
def test_the_plan_covers_the_executions_and_the_run_is_the_simulators(capsys):
    result = hgqga.minimize(sum, [(0, 1)], backend=seeded_acme(), seed=1)
    jobs, shots = planned(capsys.readouterr().out)
    assert jobs / 2 < len(Acme.executed) <= jobs
    assert sum(Acme.executed) <= shots
    local = hgqga.minimize(
        sum, [(0, 1)], backend=hgqga.get_backend("pennylane", max_jobs=0), seed=1
    )
    assert np.array_equal(result.history.x, local.history.x)
    assert not capsys.readouterr().out


@pytest.mark.usefixtures("meter")
def test_too_much_is_refused_before_the_first_execution(cli):
    assert "max_jobs is 30" in cli(*COMMAND, "backend.max_jobs=30", status=1).err
    assert "max_jobs is 250" in cli(*COMMAND, "task=tune", "problem=f1", status=1).err
    assert planned(cli(*COMMAND, "dry_run=true").out)[0] > 100
    assert not Acme.executed


@pytest.mark.usefixtures("meter")
def test_work_without_a_plan_stops_at_the_cap():
    backend, coin = seeded_acme(max_jobs=1), hgqga.ir.Batch.of([hgqga.ir.Circuit(1)])
    backend.run(coin, 1, 0)
    with pytest.raises(hgqga.BackendError, match="max_jobs is 1"):
        backend.run(coin, 1, 0)


@pytest.mark.usefixtures("meter")
def test_a_crash_within_a_generation_loses_no_execution(cli, monkeypatch):
    whole = cli(*COMMAND, "algorithm.levels=1")
    needed, Acme.executed = Acme.executed, []
    monkeypatch.setattr(Acme, "offline", 5)
    stopped = cli(*COMMAND, "algorithm.levels=1", status=1)
    assert "the fridge is warm" in stopped.err
    monkeypatch.setattr(Acme, "offline", None)
    resumed = cli(f"resume={stopped.folder}", folder=stopped.folder)
    assert Acme.executed == needed
    assert resumed.rows() == whole.rows()


@pytest.mark.usefixtures("meter")
def test_validation_is_planned_exactly_and_journalled(cli):
    outcome = cli(*COMMAND, "task=validate", "runs=1")
    assert planned(outcome.out) == (len(Acme.executed), sum(Acme.executed))
    cli(f"resume={outcome.folder}", "backend.max_jobs=0")


@pytest.mark.usefixtures("meter")
def test_hardware_takes_no_noise_rates():
    with pytest.raises(ValueError, match="need a local simulator"):
        seeded_acme(readout=0.02)
