"""A third party's PennyLane device, found through its package's entry point."""

import re

import numpy as np
import pytest

import hgqga
from tests.devices import Acme

pytestmark = pytest.mark.usefixtures("meter")


def acme(**options):
    return hgqga.get_backend("pennylane", device="lightning.acme", **options)


def planned(text):
    jobs, shots = re.search(
        r"Plan: device lightning.acme, (\S+) jobs, .* (\S+) shots", text
    ).groups()
    return int(jobs.replace(",", "")), int(shots.replace(",", ""))


COMMAND = "backend=pennylane", "backend.device=lightning.acme", "seed=1"


def test_the_plan_covers_the_executions_and_the_run_is_the_simulators(capsys):
    result = hgqga.minimize(sum, [(0, 1)], backend=acme(), seed=1)
    jobs, shots = planned(capsys.readouterr().out)
    assert jobs / 2 < len(Acme.executed) <= jobs
    assert sum(Acme.executed) <= shots
    local = hgqga.minimize(
        sum, [(0, 1)], backend=hgqga.get_backend("pennylane", max_jobs=0), seed=1
    )
    assert np.array_equal(result.history.x, local.history.x)
    assert not capsys.readouterr().out


def test_too_much_is_refused_before_the_first_execution(cli):
    assert "max_jobs is 30" in cli(*COMMAND, "backend.max_jobs=30", status=1).err
    assert "max_jobs is 250" in cli(*COMMAND, "task=tune", "problem=f1", status=1).err
    assert planned(cli(*COMMAND, "dry_run=true").out)[0] > 100
    assert not Acme.executed


def test_work_without_a_plan_stops_at_the_cap():
    backend, coin = acme(max_jobs=1), hgqga.ir.Batch.of([hgqga.ir.Circuit(1)])
    backend.run(coin, 1, 0)
    with pytest.raises(hgqga.BackendError, match="max_jobs is 1"):
        backend.run(coin, 1, 0)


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


def test_validation_is_planned_exactly_and_journalled(cli):
    outcome = cli(*COMMAND, "task=validate", "runs=1")
    assert planned(outcome.out) == (len(Acme.executed), sum(Acme.executed))
    cli(f"resume={outcome.folder}", "backend.max_jobs=0")


def test_hardware_takes_no_noise_rates():
    with pytest.raises(ValueError, match="need a local simulator"):
        acme(readout=0.02)
