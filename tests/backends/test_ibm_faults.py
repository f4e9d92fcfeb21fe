"""Instances, bad qubits and awkward replies, with the real client and the stand-in server."""

import numpy as np
import pytest
from qiskit_ibm_runtime import QiskitRuntimeService
from qiskit_ibm_runtime.accounts.account import CloudAccount
from qiskit_ibm_runtime.api.rest.base import RestAdapterBase

from hgqga import BackendError, get_backend
from hgqga.backends import Ledger
from hgqga.ir import Batch, Circuit, Gate
from tests.ibm_server import FREE, PAID, TOKEN

COPY = Batch.of([Circuit(3, [Gate("X", (2,)), Gate("CNOT", (2, 1))])])
# Sixteen qubits, as many as ibm_small has, with the outcome 1100 1100 1100 1100.
FULL = Batch.of(
    [Circuit(16, [g for q in range(0, 16, 4) for g in (Gate("X", (q,)), Gate("CNOT", (q, q + 1)))])]
)


def sample(ledger=None, **options):
    """A new backend each time, as in a new process. The ledger stands for the journal."""
    assert get_backend("ibm", **options).run(COPY, 1, 0, ledger).tolist() == [[[0, 1, 1]]]


def sample_full(backend, ledger=None):
    assert np.array_equal(backend.run(FULL, 1, 0, ledger)[0, 0], [1, 1, 0, 0] * 4)


def left_in_the_queue(ibm, batch=COPY, **options):
    ledger, ibm.states = Ledger(), [("Queued", None)]
    with pytest.raises(BackendError, match="timeout"):
        get_backend("ibm", timeout=0, **options).run(batch, 1, 0, ledger)
    return ledger


def sent_to(ibm, key):
    return [job[key] for job in ibm.jobs]


def used_qubits(job):
    circuits = [pub[0] for pub in job["params"]["pubs"]]
    return {c.find_bit(q).index for c in circuits for gate in c.data for q in gate.qubits}


@pytest.mark.parametrize(
    ("saved", "variable", "options", "billed"),
    [
        (PAID, FREE, {}, FREE),
        (PAID, "open", {"account": "lab"}, FREE),
        (PAID, None, {}, PAID),
        (PAID, PAID, {"instance": "open"}, FREE),
        (FREE, PAID, {"account": "lab"}, FREE),
        (None, "premium", {}, PAID),
        (None, None, {}, FREE),
    ],
)
def test_which_instance_is_billed(ibm, monkeypatch, saved, variable, options, billed):
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    QiskitRuntimeService.save_account(
        token=TOKEN, channel="ibm_quantum_platform", instance=saved, name="lab", set_as_default=True
    )
    if variable:
        monkeypatch.setenv("QISKIT_IBM_INSTANCE", variable)
    sample(**options)
    assert sent_to(ibm, "instance") == [billed]


def test_no_paid_instance_stands_in_for_a_misspelt_or_missing_one(ibm, monkeypatch):
    with pytest.raises(ValueError, match="Did you mean 'open'"):
        sample(instance="opne")
    only_paid = CloudAccount.list_instances(None)[1:]
    monkeypatch.setattr(CloudAccount, "list_instances", lambda _: only_paid)
    with pytest.raises(ValueError, match=r"no instance on the free plan.*premium \(premium plan\)"):
        sample()
    assert ibm.jobs == []


@pytest.mark.parametrize("kept", [("tag", "crn"), ("tag",), ("tag", "id")])
def test_a_job_is_found_in_the_instance_that_took_it(ibm, kept):
    """With a lost reply there is no id, and the first release's notes name no instance."""
    ledger = left_in_the_queue(ibm, instance=PAID)
    ledger.put("job 0", {key: ledger.get("job 0")[key] for key in kept})
    sample(ledger, instance=FREE)
    assert sent_to(ibm, "instance") == [PAID]


def test_a_job_out_of_the_accounts_reach_is_replaced_only_after_a_warning(ibm, monkeypatch):
    ledger, only_free = left_in_the_queue(ibm, instance=PAID), CloudAccount.list_instances(None)[:1]
    monkeypatch.setattr(CloudAccount, "list_instances", lambda _: only_free)
    with pytest.raises(BackendError, match="job0 went to instance premium"):
        sample(ledger)
    assert len(ibm.jobs) == 1
    sample(ledger)
    assert sent_to(ibm, "instance") == [PAID, FREE]


def test_every_request_asks_for_the_current_api(ibm):
    sample()
    assert ibm.versions == {"2026-04-15"}
    assert RestAdapterBase._HEADER_API_VERSION == {"IBM-API-Version": "2025-05-01"}


@pytest.mark.parametrize("fault", [{"operational": 0}, {"sx": 1}, {"readout_error": 0.42}])
def test_a_bad_qubit_is_left_out_from_the_next_job_on(ibm, fault):
    backend = get_backend("ibm")
    sample_full(backend)
    ibm.set_qubit("ibm_small", 12, **fault)  # a junction: its loss cuts qubit 15 off
    sample_full(backend)
    assert [len(job["params"]["pubs"]) for job in ibm.jobs] == [1, 2]
    assert [12 in used_qubits(job) for job in ibm.jobs] == [True, False]


def test_a_wide_piece_goes_where_the_good_qubits_hang_together(ibm):
    for qubit in (1, 12):
        ibm.set_qubit("ibm_small", qubit, operational=0)
    line = [Gate("X", (0,)), *(Gate("CNOT", (q, q + 1)) for q in range(4))]
    assert get_backend("ibm").run(Batch.of([Circuit(5, line)] * 3), 1, 0).all()
    assert used_qubits(ibm.jobs[0]) <= {2, 3, 5, 8, 9, 11, 13, 14}


def test_a_device_with_no_good_qubit_says_so(ibm):
    for qubit in range(16):
        ibm.set_qubit("ibm_small", qubit, readout_error=0.5)
    with pytest.raises(BackendError, match="ibm_small can measure no qubit"):
        sample()


def test_a_job_is_read_as_it_was_packed_and_replaced_as_the_device_is_now(ibm):
    waiting, lost = left_in_the_queue(ibm, FULL), left_in_the_queue(ibm, FULL)
    ibm.deleted.add("job1")
    ibm.set_qubit("ibm_small", 4, operational=0)
    for ledger in (waiting, lost, lost):
        sample_full(get_backend("ibm"), ledger)
    assert [4 in used_qubits(job) for job in ibm.jobs] == [True, True, False]


@pytest.mark.parametrize("device", [None, "ibm_small"])
def test_a_complete_job_is_fetched_though_its_device_is_retired(ibm, device):
    ledger = left_in_the_queue(ibm, device=device)
    del ibm.queues["ibm_small"]
    sample(ledger, device=device)
    assert len(ibm.jobs) == 1


def test_a_deleted_job_is_replaced_on_resuming(ibm, caplog):
    ledger = left_in_the_queue(ibm)
    ibm.deleted.add("job0")
    sample(ledger)
    assert "A new job takes its place" in caplog.text
    assert {job["id"]: "failed" in job for job in ledger.jobs()} == {"job0": True, "job1": False}


@pytest.mark.parametrize("status", [204, 404])
@pytest.mark.parametrize(("for_good", "jobs"), [(False, 1), (True, 2)])
def test_a_missing_result_is_sought_again_before_it_is_replaced(ibm, status, for_good, jobs):
    ledger, missing = Ledger(), [204, 204] if status == 204 else [404]
    ibm.faults["results"] = missing * (1 + for_good)
    with pytest.raises(BackendError, match=r"job job0.*Resuming looks again"):
        sample(ledger)
    sample(ledger)
    assert len(ibm.jobs) == jobs


@pytest.mark.parametrize(
    ("state", "said"),
    [
        (("Failed", "the fridge is warm"), "failed: the fridge is warm"),
        (("Failed", None), "failed: no reason given"),
        (("Cancelled - Ran too long", None), "was cancelled: ran too long"),
    ],
)
def test_a_failed_job_with_no_results_keeps_its_reason(ibm, state, said):
    ledger, ibm.states, ibm.faults["results"] = Ledger(), [state], [404]
    with pytest.raises(BackendError, match=f"job job0 {said}"):
        sample(ledger)
    ibm.faults.clear()
    sample(ledger)
    assert len(ibm.jobs) == 2


def test_a_result_that_cannot_be_read_counts_as_missing(ibm):
    ibm.faults["results"] = [200, 200]  # the body is an error message
    with pytest.raises(BackendError, match="IBM holds no result"):
        sample()


@pytest.mark.parametrize("route", ["devices", "configuration", "properties", "status", "usage"])
def test_a_passing_fault_on_the_way_to_a_device_is_tried_again(ibm, route):
    ibm.faults[route] = [429, "drop"]
    sample()
    assert sent_to(ibm, "backend") == ["ibm_small"]


@pytest.mark.parametrize("device", [None, "ibm_small"])
def test_resuming_sends_nothing_to_a_paused_device(ibm, device):
    ledger, ibm.states = Ledger(), [("Cancelled", "maintenance")]
    with pytest.raises(BackendError, match="maintenance"):
        sample(ledger, device=device)
    ibm.paused.add("ibm_small")
    if device:
        with pytest.raises(BackendError, match="ibm_small is paused"):
            sample(ledger, device=device, retries=1)
        assert len(ibm.jobs) == 1
        ibm.paused.clear()
    sample(ledger, device=device)
    assert sent_to(ibm, "backend") == ["ibm_small", device or "ibm_wide"]


def test_a_run_keeps_its_device_until_that_is_paused(ibm):
    backend = get_backend("ibm")
    for seed, change in enumerate([{}, {"ibm_small": 99}, None]):
        if change is None:
            ibm.paused.add("ibm_small")
        ibm.queues.update(change or {})
        backend.run(COPY, 1, seed)
    assert sent_to(ibm, "backend") == ["ibm_small", "ibm_small", "ibm_wide"]
