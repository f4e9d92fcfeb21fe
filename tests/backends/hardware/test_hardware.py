"""The hardware layer through each SDK: limits, prices, caps, faults, and what a journal keeps."""

import logging
import threading
import traceback

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from qiskit.providers import JobStatus

import hgqga
from hgqga import BackendError, get_backend
from hgqga.backends import BlockingBackend, Device, Ledger
from hgqga.ir import Batch, Circuit, Gate, Workload
from tests import devices
from tests.devices import KEY, QueueingQiskit, machine

SHORT = {"algorithm": hgqga.HGQGA(levels=1, iterations=2), "seed": 1}
COPY = Batch.of([Circuit(3, [Gate("X", (2,)), Gate("CNOT", (2, 1))])])
SDKS = {
    "pennylane": {"name": "pennylane", "device": devices.garnet},
    "qiskit": {"name": "qiskit", "device": devices.MeteredQiskit},
    "cirq": {"name": "cirq", "device": devices.MeteredSampler, "qubits": 15},
}
every_sdk = pytest.mark.parametrize("sdk", SDKS)


def backend(sdk, **options):
    return get_backend(**SDKS[sdk], circuit_price=0.3, **options)


def minimize(backend, journal=None, **options):
    return hgqga.minimize(sum, [(0, 1)], backend=backend, journal=journal, **SHORT | options)


@pytest.mark.parametrize(
    ("name", "circuits", "shots", "cost"),
    [("garnet", 24, 24, "7.23"), ("forte", 24, 2400, "199.20"), ("ibex", 48, 48, "15.53")],
)
def test_the_plan_and_the_result_have_the_providers_bill(
    meter, capsys, name, circuits, shots, cost
):
    result = hgqga.minimize(sum, [(0, 1)], backend=machine(name), seed=1)
    plan, _, saving = capsys.readouterr().out.splitlines()
    assert plan.endswith(f"{circuits} jobs, {circuits} circuits, {shots:,} shots, cost {cost}")
    assert saving.endswith(f"instead of {cost}")
    assert (len(meter.circuits()), f"{meter.total():.2f}") == (circuits, cost)
    assert [job["cost"] for job in result.jobs] == pytest.approx([c[2] for c in meter.circuits()])
    assert len({job["id"] for job in result.jobs}) == circuits


class Exact(BlockingBackend):
    """Runs X and CNOT gates by hand. It gives `surplus` shots more than it is asked for."""

    def __init__(self, surplus=0, **options):
        super().__init__(**options)
        self.surplus, self.sent = surplus, []

    def describe(self, widest):
        return Device("exact")

    def execute(self, circuit, shots, seed):
        self.sent.append((circuit.width, shots))
        bits = np.zeros(circuit.width, int)
        for gate in circuit.gates:
            bits[gate.qubits[-1]] ^= bits[gate.qubits[0]] if gate.name == "CNOT" else 1
        return np.tile(bits, (shots + self.surplus * (shots > 1), 1))


@settings(suppress_health_check=[HealthCheck.too_slow])
@given(
    st.lists(
        st.lists(st.sampled_from(["00", "10", "01", "11"]), min_size=3, max_size=3),
        min_size=1,
        max_size=4,
    ),
    st.integers(1, 9),
    st.none() | st.integers(2, 9),
    st.integers(1, 5),
    st.none() | st.integers(5, 7),
)
def test_any_limits_give_the_right_bits_within_the_plan(rows, shots, qubits, least, most):
    def gates(q, pair):
        own = {"00": [], "10": [("X", (q,))], "01": [("X", (q + 1,))]}
        return [Gate(*g) for g in own.get(pair, [("X", (q,)), ("CNOT", (q, q + 1))])]

    circuits = [[g for i, pair in enumerate(row) for g in gates(2 * i, pair)] for row in rows]
    batch = Batch.of([Circuit(6, own) for own in circuits])
    exact = Exact(qubits=qubits, min_shots=least, max_shots=most)
    (plan,) = exact.plan([Workload(batch, shots, 1)])
    bits = exact.run(batch, shots, 1)
    assert bits.tolist() == [[[bit == "1" for bit in "".join(row)]] * shots for row in rows]
    assert all(w <= (qubits or 2) and least <= n <= (most or n) for w, n in exact.sent)
    volume = len(exact.sent), sum(n for _, n in exact.sent)
    assert volume[0] <= plan.circuits
    assert volume[1] <= plan.shots
    assert not qubits or volume == (plan.circuits, plan.shots)


@pytest.mark.parametrize(
    ("surplus", "least", "sent"), [(3, 1, [5]), (-1, 1, [5, 1]), (-1, 10, [10])]
)
def test_counts_that_do_not_add_up_lose_no_job(surplus, least, sent):
    exact, ledger = Exact(surplus, qubits=3, min_shots=least), Ledger()
    for _ in range(2):
        assert exact.run(COPY, 5, 1, ledger).tolist() == [[[0, 1, 1]] * 5]
    assert [shots for _, shots in exact.sent] == sent


def test_samples_of_another_shape_are_named():
    exact = Exact(qubits=3)
    exact.execute = lambda circuit, shots, seed: np.zeros((circuit.width, shots))
    with pytest.raises(BackendError, match=r"shapes \[\(5, 3\)\], and gave \[\(3, 5\)\]"):
        exact.run(COPY, 5, 1)


@every_sdk
@pytest.mark.parametrize(
    ("cap", "said"),
    [
        ({"max_cost": 0.8}, "but max_cost is 0.8. To spend that much, set backend.max_cost="),
        ({"max_jobs": 2}, "but max_jobs is 2"),
        ({"max_seconds": 9}, "no estimate of its time"),
    ],
)
def test_a_cap_refuses_before_the_first_job(meter, sdk, cap, said):
    with pytest.raises(ValueError, match=said):
        minimize(backend(sdk, **cap))
    assert meter.circuits() == []


def test_a_cap_that_the_plan_just_meets_is_enough(meter):
    assert minimize(backend("pennylane", max_cost=0.9, max_jobs=3)).nfev == 9


def test_a_cap_on_money_needs_a_price(meter):
    with pytest.raises(ValueError, match="max_cost needs prices"):
        minimize(get_backend("pennylane", device=devices.garnet, max_cost=5))
    assert meter.circuits() == []


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("bank", [False, True])
def test_the_bill_stays_under_max_cost_however_often_a_run_resumes(meter, bank, pooled):
    def attempt(cap):
        own = backend("pennylane", max_cost=cap)
        return minimize(get_backend("pool", backends=[own]) if pooled else own, "j", bank=bank)

    meter.faults.update(dict.fromkeys(range(99), RuntimeError("the job was lost")))
    for _ in range(6):
        with pytest.raises((BackendError, ValueError)) as refusal:
            attempt(1.3)
    assert "already spent, but max_cost is 1.3" in str(refusal.value)
    assert 0 < len(meter.circuits()) * 0.3 <= 1.3
    meter.faults.clear()
    assert sum(job["cost"] for job in attempt(5).jobs) == pytest.approx(len(meter.circuits()) * 0.3)


@every_sdk
def test_a_providers_error_is_one_line_and_loses_only_its_own_circuit(meter, caplog, sdk):
    caplog.set_level(logging.DEBUG, "hgqga")
    minimize(backend(sdk))
    needed = len(meter.circuits())
    meter.path.unlink()
    meter.faults[1] = RuntimeError(f"no credit\nfor {KEY}")
    with pytest.raises(
        BackendError, match=r"no credit for \[token\]. It may have been paid"
    ) as stop:
        minimize(backend(sdk), "j")
    assert len(meter.circuits()) == 2
    result = minimize(backend(sdk), "j")
    assert "cost 0.30) may have been paid for, and is lost" in caplog.text
    assert len(meter.circuits()) == len(result.jobs) == needed + 1
    assert sum(job["failed"] is not None for job in result.jobs) == 1
    with open("j") as journal:  # noqa: PTH123
        told = journal.read() + caplog.text + "".join(traceback.format_exception(stop.value))
    assert KEY not in told


@every_sdk
@pytest.mark.parametrize(("drops", "retries", "billed"), [(1, 8, 2), (2, 8, 2), (1, 0, 1)])
def test_after_a_dropped_connection_it_sends_once_more_and_says_so(
    meter, caplog, sdk, drops, retries, billed
):
    meter.faults.update(dict.fromkeys(range(drops), ConnectionResetError("cut")))
    own = backend(sdk, retries=retries)
    if billed > drops:
        assert own.run(COPY, 1, 0).tolist() == [[[0, 1, 1]]]
    else:
        with pytest.raises(BackendError, match=r"was cut off.*may have been paid for"):
            own.run(COPY, 1, 0)
    assert len(meter.circuits()) == billed
    assert caplog.text.count("may have been paid for") == billed - 1


def test_sending_again_counts_towards_the_cap(meter):
    meter.faults[0] = TimeoutError()
    with pytest.raises(BackendError, match=r"max_cost is 0\.5"):
        backend("cirq", max_cost=0.5).run(COPY, 1, 0)
    assert len(meter.circuits()) == 1


def test_a_call_that_hangs_is_given_up_at_the_timeout(meter):
    released = threading.Event()
    meter.faults[0] = released.wait
    with pytest.raises(BackendError, match=r"timeout of 0\.01 s\. It may yet run and be paid"):
        backend("cirq", timeout=0.01).run(COPY, 1, 0)
    released.set()


def test_a_refused_run_goes_on_once_it_is_told_the_limit(meter):
    with pytest.raises(BackendError, match="1 shots are out of range"):
        minimize(machine("forte", min_shots=None), "j")
    assert minimize(machine("forte"), "j").nfev == 9
    assert [shots for _, shots, _ in meter.circuits()] == [100] * 3


def queueing(**options):
    return get_backend("qiskit", device=QueueingQiskit, **options)


def left_in_the_queue():
    QueueingQiskit.states[:], ledger = [JobStatus.QUEUED], Ledger()
    with pytest.raises(BackendError, match="resuming from the journal fetches it"):
        queueing(timeout=0).run(COPY, 1, 0, ledger)
    return ledger


def test_a_qiskit_job_is_fetched_by_its_id_through_passing_faults(meter, caplog):
    ledger = left_in_the_queue()
    QueueingQiskit.states[:] = [
        ConnectionError(),
        JobStatus.QUEUED,
        TimeoutError(),
        JobStatus.RUNNING,
    ]
    assert queueing().run(COPY, 1, 0, ledger).tolist() == [[[0, 1, 1]]]
    assert len(meter.circuits()) == 1
    assert "paid" not in caplog.text


def test_a_qiskit_job_that_its_provider_denies_is_replaced_only_on_a_second_try(meter):
    ledger, QueueingQiskit.states[:] = left_in_the_queue(), [LookupError("no such job")] * 2
    with pytest.raises(BackendError, match=r"no such job\. Resuming like this again sends a new"):
        queueing().run(COPY, 1, 0, ledger)
    assert len(meter.circuits()) == 1
    queueing().run(COPY, 1, 0, ledger)
    assert len(meter.circuits()) == 2


@pytest.mark.parametrize(
    ("state", "said"),
    [(JobStatus.ERROR, r"failed: no credit for \[token\]"), (JobStatus.CANCELLED, "was cancelled")],
)
def test_a_failed_qiskit_job_gives_its_reason(meter, state, said):
    QueueingQiskit.states.append(state)
    with pytest.raises(BackendError, match=said):
        queueing().run(COPY, 1, 0)


def test_a_processors_job_is_fetched_by_its_id(meter, monkeypatch):
    processor, ledger = devices.virtual_processor(), Ledger()

    def lose_the_reply(*arguments, send=processor.run_sweep, **options):
        send(*arguments, **options)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(processor, "run_sweep", lose_the_reply)
        with pytest.raises(KeyboardInterrupt):
            get_backend("cirq", device=processor).run(COPY, 50, 0, ledger)
    bits = get_backend("cirq", device=processor.get_sampler()).run(COPY, 50, 0, ledger)
    assert bits[0].mean(axis=0).round().tolist() == [0, 1, 1]
    assert len(processor.list_programs()) == 1


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"qubits": 0}, "qubits must be at least 1"),
        ({"shot_price": "$0.08"}, "shot_price must be a number"),
        ({"max_cost": -1}, "max_cost must be at least 0"),
        ({"max_cost": True}, "max_cost must be a number"),
        ({"min_shots": 9, "max_shots": 5}, "min_shots on .* must be at most 5"),
        ({"max_costs": 1}, "Did you mean 'max_cost'"),
        ({"devise": "x"}, "Did you mean 'device'"),
        ({"qubits": 1}, "pieces of at most 1 qubits"),
    ],
)
@pytest.mark.parametrize("sdk", ["pennylane", "qiskit", "cirq"])
def test_a_wrong_option_is_named(sdk, options, said):
    with pytest.raises((TypeError, ValueError), match=said):
        get_backend(sdk, **options).run(COPY, 1, 0)
