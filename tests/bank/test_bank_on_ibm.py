"""The price and the bank, on the stand-in for IBM's server and on a snapshot."""

import json

import numpy as np
import pytest

import hgqga
from hgqga import BackendError, get_backend
from hgqga.backends.ibm_fake import IBMFakeBackend
from hgqga.backends.numpy import NumpyBackend
from hgqga.ir import Batch, Circuit, Workload
from tests.spies import Counted, same_history

F1 = hgqga.get_problem("f1")
SHORT = {"algorithm": hgqga.HGQGA(levels=1, iterations=2), "seed": 1}
TUNE = "task=tune problem=f1 runs=2 maxfev=6 task.grid.levels_iterations=[[1,1]] task.grid.mu=null"


def minimize(function=F1.function, backend=None, **options):
    backend = get_backend("ibm", **(backend or {}))
    return hgqga.minimize(function, F1.bounds, backend=backend, **{**SHORT, **options})


@pytest.fixture
def packed(monkeypatch):
    """The plan of each job on `ibm_fake`: the real packing, with `numpy`'s samples for speed."""
    plans = []

    def sample(backend, batch, shots, seed, ledger):
        plans.extend(backend.plan([Workload(batch, shots, 1)]))
        return NumpyBackend().sample(batch, shots, seed)

    monkeypatch.setattr(IBMFakeBackend, "sample_with_ledger", sample)
    return plans


def test_the_plan_has_the_instance_the_price_and_the_saving(ibm, cli):
    ibm.used = 100
    lines = cli("problem=f1", "backend=ibm", "dry_run=true").out.splitlines()
    assert lines[:4] == [
        "Plan: device ibm_small, 24 jobs, 24 circuits, 24 shots, about 48.0 s of QPU time",
        "Largest circuit: 5 two-qubit gates, depth 5",
        "Instance: open (open plan), with 500 s left",
        "With bank=true it would take 1 job instead of 24, and about 2.0 s instead of 48.0 s",
    ]
    fake = cli("problem=f1", "backend=ibm_fake", "dry_run=true").out.splitlines()
    assert fake[:3] == [lines[0].replace("ibm_small", "fake_guadalupe"), lines[1], lines[3]]
    banked = cli("problem=f1", "backend=ibm", "dry_run=true", "bank=true")
    assert ", 1 jobs," in banked.out
    assert "bank=true" not in banked.out
    assert ibm.jobs == []


@pytest.mark.parametrize(
    ("used", "options", "way_out"),
    [
        (595, {}, "has 5 s of its allowance left.*another backend.instance"),
        (0, {"max_seconds": 5}, "set backend.max_seconds=7"),
        (0, {"max_jobs": 1}, "set backend.max_jobs=3"),
    ],
)
def test_work_that_does_not_fit_is_refused_but_fits_with_a_bank(ibm, used, options, way_out):
    ibm.used = used
    with pytest.raises(ValueError, match=f"{way_out}.*With bank=true it would take 1 job"):
        minimize(backend=options)
    assert ibm.jobs == []
    assert minimize(backend=options, bank=True).nfev == 9
    assert len(ibm.jobs) == 1


def test_the_allowance_and_the_cap_hold_without_a_plan(ibm):
    batch, backend = Batch.of([Circuit(1)]), get_backend("ibm", max_seconds=3)
    backend.run(batch, 1, 0)
    with pytest.raises(BackendError, match="max_seconds is 3"):
        backend.run(batch, 1, 1)
    ibm.used = 600
    with pytest.raises(BackendError, match="0 s of its allowance left"):
        get_backend("ibm").run(batch, 1, 2)
    assert len(ibm.jobs) == 1


def test_a_slow_device_is_priced_by_its_own_delay(ibm):
    """As on Miami, where 55,952 executions take at least 226 s."""
    ibm.rep_delay, batch = 4000.0, Batch.of([Circuit(1)])
    backend = get_backend("ibm", instance="premium")
    backend.run(batch, 55_952, 0)
    assert 226 < backend.plan([Workload(batch, 55_952, 1)])[0].seconds < 240
    assert ibm.jobs[0]["cost"] > 5 * 226  # max_execution_time
    (long,) = backend.plan([Workload(batch, 10**7, 1)])
    assert long.seconds / long.jobs < 3 * 3600 / 2  # IBM cancels any job at three hours


@pytest.mark.parametrize(("limit", "left"), [({}, None), ({"usage_limit_seconds": 900}, 300)])
def test_an_allocation_is_no_limit(ibm, limit, left):
    ibm.used, ibm.paid_usage = 600, {"usage_allocation_seconds": 100, **limit}
    backend = get_backend("ibm", instance="premium")
    assert backend.plan([])[0].allowance == left
    assert minimize(backend={"instance": "premium"}).nfev == 9


def test_prices_and_max_cost_hold_at_ibm_too(ibm):
    with pytest.raises(ValueError, match=r"needs 1\.50, but max_cost is 1"):
        minimize(backend={"circuit_price": 0.5, "max_cost": 1})
    assert ibm.jobs == []


def test_a_pools_members_share_their_instances_allowance(ibm):
    ibm.used, members = 592, [{"name": "ibm", "device": device} for device in ibm.queues]
    with pytest.raises(ValueError, match=r"needs about 12.0 s.*8 s of its allowance"):
        hgqga.minimize_many(sum, (0, 1), 2, backend=get_backend("pool", backends=members), **SHORT)
    assert ibm.jobs == []


@pytest.mark.parametrize("bank", [False, True])
def test_the_result_has_each_jobs_id_and_usage(ibm, tmp_path, bank):
    ibm.faults["metrics"] = [500]
    first = minimize(journal=tmp_path / "j", bank=bank)
    sent = [(job["id"], job["seconds"]) for job in ibm.jobs]
    for result in first, minimize(journal=tmp_path / "j", bank=bank), *hgqga.load(tmp_path / "j"):
        assert [(job["id"], job["seconds"]) for job in result.jobs] == sent
    for job in first.jobs:  # these circuits take a few microseconds, after a delay of 250
        assert 250e-6 < (job["estimate"] - 2) / job["shots"] < 270e-6
    assert all(job["cost"] >= 5 * job["seconds"] for job in ibm.jobs)  # max_execution_time


@pytest.mark.parametrize("bank", [False, True])
def test_the_job_that_used_up_the_allowance_is_still_fetched(ibm, tmp_path, bank):
    options = {"journal": tmp_path / "j", "bank": bank, "maxfev": 3}
    ibm.states = [("Queued", None)]
    with pytest.raises(BackendError, match="timeout"):
        minimize(backend={"timeout": 0}, **options)
    ibm.used = 600
    del ibm.queues["ibm_small"]
    assert minimize(backend={"max_jobs": 0}, **options).nfev == 3


def test_a_stopped_run_resumes_from_its_stock_without_a_request(ibm, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        minimize(Counted(F1.function, fail_at=2), journal=tmp_path / "j", bank=True)
    requests = dict(ibm.requests)
    result = minimize(journal=tmp_path / "j", bank=True, backend={"max_jobs": 0})
    assert ibm.requests == requests
    ibm.jobs.clear()  # the stand-in seeds a job by its place
    assert same_history(result, minimize(bank=True))


def test_a_study_shares_one_job_and_resumes_to_the_same_end(ibm, cli):
    whole = cli(*TUNE.split(), "backend=ibm", "bank=true", "seed=1")
    assert [job["id"] for job in whole.json("summary")["jobs"]] == ["job0"]
    expected, journals = whole.rows("runs"), whole.folder / "journals"
    # As if it had been killed just after its seventh draw: in the middle of the fourth call.
    (bank,) = journals.glob("bank-*")
    lines = bank.read_text().splitlines(keepends=True)
    keys = [json.loads(line).get("key") for line in lines]
    bank.write_text("".join(lines[: keys.index("draw 6") + 1]))
    calls = sorted(set(journals.iterdir()) - {bank}, key=lambda path: path.stat().st_mtime_ns)
    assert len(calls) == 8
    for path in calls[3:]:
        path.unlink()
    (whole.folder / "runs.csv").unlink()
    resumed = cli(f"resume={whole.folder}", "backend.max_jobs=0", folder=whole.folder)
    assert resumed.rows("runs") == expected
    assert len(ibm.jobs) == 1


def test_each_piece_is_measured_on_several_good_qubits(ibm):
    ibm.set_qubit("ibm_small", 15, readout_error=0.42)
    deterministic = hgqga.HGQGA(elitism="deterministic")
    minimize(algorithm=deterministic, bank=True)
    hosts = {}
    for circuit, *_ in ibm.jobs[0]["params"]["pubs"]:
        wires = {}
        for gate in circuit.data:
            for qubit in gate.qubits:
                step = gate.name, *np.round(gate.params, 6)
                wires.setdefault(circuit.find_bit(qubit).index, []).append(step)
        for qubit, steps in wires.items():
            if ("cx",) not in steps:
                hosts.setdefault(tuple(steps), set()).add(qubit)
    assert len(hosts) == 2  # ±δ: every other qubit of a bred generation is in a pair
    assert min(map(len, hosts.values())) >= 8
    assert 15 not in set().union(*hosts.values())


def test_certain_bits_flip_rarely_on_guadalupes_snapshot():
    """Deterministic elitism repeats the best chromosome, so each changed bit is an error."""
    algorithm = hgqga.HGQGA(elitism="deterministic", levels=1, iterations=20)
    results = hgqga.minimize_many(
        F1.function, F1.bounds, 10, algorithm=algorithm, backend="ibm_fake", bank=True, seed=1
    )
    flips = [
        a != b
        for result in results
        for old, new in zip(result.generations, result.generations[1:], strict=False)
        for best in [int(old.fun.argmin())]
        for a, b in zip(old.chromosomes[best], new.chromosomes[best], strict=True)
    ]
    assert 0 < np.mean(flips) < 0.03


def test_a_default_run_is_one_job_of_under_three_seconds(packed):
    backend = get_backend("ibm_fake")
    for seed in range(5):
        hgqga.minimize(F1.function, F1.bounds, backend=backend, bank=True, seed=seed)
    assert [plan.jobs for plan in packed] == [1] * 5
    assert max(plan.seconds for plan in packed) < 3


def test_the_robustness_study(packed, cli):
    cli("task=robustness", "bank=true", "seed=1")
    assert 1 <= sum(plan.jobs for plan in packed) <= 3
    assert sum(plan.seconds for plan in packed) < 15


def test_validate_never_uses_a_bank(packed, cli):
    small = "task=validate task.backends=[ibm_fake] task.shots=5 runs=1 maxfev=6 seed=1"
    assert "bank" not in cli(*small.split()).out.partition("Output")[0]
    plain = list(packed)
    cli(*small.split(), "bank=true")
    assert packed == plain * 2
