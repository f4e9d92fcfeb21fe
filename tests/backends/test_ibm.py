"""The real client against a stand-in for IBM's server."""

import logging
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
from qiskit_ibm_runtime import QiskitRuntimeService

import hgqga
from hgqga import BackendError, get_backend
from hgqga.backends.ibm import IBMBackend
from hgqga.ir import Batch, Circuit, Gate
from tests.ibm_server import FREE, PAID, TOKEN

F1 = hgqga.get_problem("f1")
TWO_GENERATIONS = hgqga.HGQGA(levels=1, iterations=1)
COPY = Batch.of([Circuit(3, [Gate("X", (2,)), Gate("CNOT", (2, 1))])])


def sample(**options):
    return get_backend("ibm", **options).run(COPY, 1, 0).astype(int).tolist()


def minimize(journal=None, **options):
    backend = get_backend("ibm", **options)
    return hgqga.minimize(
        F1.function, F1.bounds, algorithm=TWO_GENERATIONS, backend=backend, journal=journal
    )


def test_many_runs_cost_one_job_a_generation_on_the_free_plan(ibm, capsys):
    results = hgqga.minimize_many(
        F1.function, F1.bounds, 5, algorithm=TWO_GENERATIONS, backend="ibm"
    )
    assert [(job["backend"], job["instance"]) for job in ibm.jobs] == [("ibm_small", FREE)] * 2
    assert capsys.readouterr().out == (
        "Plan: device ibm_small, 2 jobs, 10 circuits, 10 shots, about 4.0 s of QPU time\n"
        "Largest circuit: 5 two-qubit gates, depth 5\n"
        "Instance: open (open plan), with 600 s left\n"
        "With bank=true it would take 1 job instead of 2, and about 2.0 s instead of 4.0 s\n"
    )
    for result in results:  # the stand-in has no noise, so crossover copies exactly
        first, second = result.generations
        best = int(first.fun.argmin())
        others = [bits for i, bits in enumerate(second.chromosomes) if i != best]
        elite = second.chromosomes[best]
        assert any(a[:3] + b[3:] == elite for a, b in (others, others[::-1]))


def test_a_named_device_and_instance(ibm):
    assert sample(device="IBM_Wide", instance=PAID) == [[[0, 1, 1]]]
    assert [(job["backend"], job["instance"]) for job in ibm.jobs] == [("ibm_wide", PAID)]


def test_a_misspelt_device_lists_the_real_ones(ibm):
    with pytest.raises(ValueError, match="Did you mean 'ibm_wide'"):
        sample(device="ibm_wid")


def test_a_saved_account(ibm, monkeypatch):
    monkeypatch.delenv("QISKIT_IBM_TOKEN")
    QiskitRuntimeService.save_account(token=TOKEN, channel="ibm_quantum_platform", name="lab")
    assert sample(account="lab") == [[[0, 1, 1]]]


def test_without_credentials_it_says_how_to_set_them(accounts_file):
    with pytest.raises(ValueError, match=r"QISKIT_IBM_TOKEN.*save_account"):
        get_backend("ibm")


def test_a_token_is_no_option(ibm):
    with pytest.raises(ValueError, match="got 'token'") as refusal:
        get_backend("ibm", token=TOKEN)
    assert TOKEN not in str(refusal.value)


def test_the_cap_refuses_before_the_first_job(ibm):
    with pytest.raises(ValueError, match="needs 2 jobs, but max_jobs is 1"):
        minimize(max_jobs=1)
    assert ibm.jobs == []


def test_the_cap_holds_without_a_plan(ibm):
    backend = get_backend("ibm", max_jobs=1)
    backend.run(COPY, 1, 0)
    with pytest.raises(BackendError, match="max_jobs"):
        backend.run(COPY, 1, 1)
    assert len(ibm.jobs) == 1


def test_more_jobs_only_past_ibms_limit(ibm):
    class SmallJobs(IBMBackend):
        max_executions = 10

    circuits = [Circuit(16, [Gate("X", (q,))]) for q in range(3)]
    bits = SmallJobs().run(Batch.of(circuits), 5, 0)
    assert [len(job["params"]["pubs"]) for job in ibm.jobs] == [2, 1]
    assert np.array_equal(bits[:, 0], np.eye(3, 16))


def test_a_long_queue_with_passing_faults(ibm):
    ibm.states = [("Queued", None)] * 10 + [("Running", None)]
    ibm.faults["poll"] = [500, "drop", 503, "drop", 502, 429]
    ibm.faults["results"] = ["drop", 500]
    assert sample() == [[[0, 1, 1]]]
    assert len(ibm.jobs) == 1
    assert ibm.requests["poll"] == 6 + 11 + 1


@pytest.mark.parametrize("fault", [500, 503, "drop", "late 500", "late 503", "late drop"])
def test_a_job_is_sent_once_whatever_happens_to_its_submission(ibm, fault):
    ibm.faults["submit"] = [fault]
    assert sample() == [[[0, 1, 1]]]
    assert len(ibm.jobs) == 1


def test_it_does_not_send_again_while_it_cannot_look(ibm, tmp_path):
    ibm.faults.update(submit=["late drop"], search=[500] * 3)
    with pytest.raises(BackendError, match="look for the job tagged hgqga-"):
        minimize(tmp_path / "journal", retries=2)
    assert len(ibm.jobs) == 1
    assert minimize(tmp_path / "journal").nfev == 6
    assert len(ibm.jobs) == 2


@pytest.mark.parametrize(("status", "requests"), [(500, 3), (400, 1), (401, 1)])
def test_retries_are_bounded_and_never_show_the_token(ibm, caplog, status, requests):
    caplog.set_level(logging.DEBUG, "hgqga")
    ibm.faults["submit"] = [status] * 20
    with pytest.raises(BackendError, match=f"submit the job.*{status}") as failure:
        sample(retries=2)
    assert ibm.requests["submit"] == requests
    assert TOKEN not in caplog.text + "".join(traceback.format_exception(failure.value))


@pytest.mark.parametrize(("state", "said"), [("Failed", "failed"), ("Cancelled", "was cancelled")])
def test_a_failed_job_is_reported_and_replaced_only_on_resuming(ibm, tmp_path, state, said):
    ibm.states = [(state, "the fridge is warm")]
    with pytest.raises(BackendError, match=f"job job0 {said}: the fridge is warm"):
        minimize(tmp_path / "journal")
    assert len(ibm.jobs) == 1
    assert minimize(tmp_path / "journal").nfev == 6
    assert len(ibm.jobs) == 3


def test_after_a_timeout_the_job_is_fetched_from_the_device_that_has_it(ibm, tmp_path):
    ibm.states = [("Queued", None)] * 1000
    with pytest.raises(BackendError, match="job job0 has not finished within the timeout"):
        minimize(tmp_path / "journal", timeout=0.1)
    ibm.states, ibm.queues["ibm_small"] = [], 99
    assert minimize(tmp_path / "journal").nfev == 6
    assert [job["backend"] for job in ibm.jobs] == ["ibm_small", "ibm_wide"]


CHILD = """
import sys, pytest, pytest_socket
pytest_socket.socket_allow_hosts(["127.0.0.1"])
from tests.ibm_server import point_client_at
from tests.backends.test_ibm import minimize
point_client_at(sys.argv[1], pytest.MonkeyPatch())
minimize(sys.argv[2])
"""


def test_a_kill_between_submission_and_result_pays_nothing_twice(ibm, tmp_path):
    journal = tmp_path / "journal"
    ibm.states = [("Queued", None)] * 10_000
    command = [sys.executable, "-c", CHILD, ibm.url, journal]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as child:
        try:
            assert ibm.polled.wait(120)
        finally:
            child.kill()
    ibm.states = []
    result = minimize(journal)
    assert (result.nfev, len(ibm.jobs)) == (6, 2)
    assert '"job0"' in journal.read_text()
    assert TOKEN not in journal.read_text()
    requests = dict(ibm.requests)
    assert np.array_equal(minimize(journal).history.x, result.history.x)
    assert ibm.requests == requests


def test_a_pool_finds_its_members_jobs_again(ibm, tmp_path):
    def run(timeout):
        members = [{"name": "ibm", "device": d, "timeout": timeout} for d in ibm.queues]
        backend = get_backend("pool", backends=members)
        algorithm = hgqga.HGQGA(levels=1, iterations=0)
        return hgqga.minimize_many(
            F1.function, F1.bounds, 4, algorithm=algorithm, backend=backend, journal=tmp_path / "j"
        )

    ibm.states = [("Queued", None)] * 1000
    with pytest.raises(BackendError, match="every backend of the pool failed"):
        run(timeout=0)
    ibm.states = []
    assert [result.nfev for result in run(timeout=60)] == [3] * 4
    assert sorted(job["backend"] for job in ibm.jobs) == ["ibm_small", "ibm_wide"]
