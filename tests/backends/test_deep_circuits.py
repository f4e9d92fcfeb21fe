"""Deep circuits on noisy models: how they are simulated, and what is said of them."""

import sys

import numpy as np
import pytest
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2

import hgqga
from hgqga import get_backend
from hgqga.backends import Ledger
from hgqga.backends.aer import AerJob
from hgqga.backends.transpiler import find_pieces
from hgqga.ir import Batch, Circuit, Gate, Workload
from hgqga.ir.circuit import side_by_side
from tests import devices
from tests.circuits import PAIRS, cross_entropy, random_qaoa


def compiled(circuit, widest, device="guadalupe"):
    return get_backend("ibm_fake", device=device).describe(widest).convert(circuit)


def test_the_method_follows_the_circuit():
    chain = Circuit(16, [Gate("H", (0,)), *(Gate("CNOT", (q, q + 1)) for q in range(11))])
    cases = (Circuit(16, PAIRS[0].gates[:12]), 2), (chain, 12), (random_qaoa(12)[0], 12)
    methods = [AerJob([compiled(*case)], seed=1).method for case in cases]
    assert methods == ["matrix_product_state", "matrix_product_state", "automatic"]


def test_deep_pieces_stay_apart_on_a_large_device():
    wide = side_by_side([*random_qaoa(10, circuits=6), Circuit(20)])
    widths = [len(piece.qubits) for piece in find_pieces(compiled(wide, 10, "sherbrooke"))]
    assert sum(width >= 10 for width in widths) == 6
    assert widths[0] <= 14


@pytest.mark.parametrize(
    "make",
    [
        lambda: get_backend("ibm_fake"),
        lambda: get_backend("qiskit", device=devices.grid(4, 5)),
        lambda: get_backend("cirq", device="willow_pink"),
    ],
    ids=["ibm_fake", "qiskit", "willow_pink"],
)
def test_pieces_that_are_simulated_apart_come_back_whole_and_independent(make):
    deep, coin = random_qaoa(5, depth=1)[0], Circuit(1, [Gate("H", (0,))])
    circuit = side_by_side([deep, coin, Circuit(1, [Gate("X", (0,))]), deep, coin])
    (bits,) = make().run(Batch.of([circuit]), 600, seed=1)
    for columns in slice(0, 5), slice(7, 12):
        assert 0.5 < cross_entropy(bits[:, columns], deep) < 1.2
    assert bits[:, 6].mean() > 0.9
    assert np.mean(bits[:, 5] == bits[:, 12]) == pytest.approx(0.5, abs=0.09)


@pytest.mark.parametrize("has_qsim", [True, False])
def test_googles_model_repeats_a_seed(monkeypatch, has_qsim):
    if not has_qsim:
        monkeypatch.setitem(sys.modules, "qsimcirq", None)
    backend, batch = get_backend("cirq", device="willow_pink"), random_qaoa(5, depth=1)
    first, again, other = (backend.run(batch, 4, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_job_and_its_plan_have_the_routed_circuits_size_and_length(monkeypatch):
    sent, run = [], SamplerV2.run
    monkeypatch.setattr(
        SamplerV2, "run", lambda s, pubs, **k: sent.extend(pubs) or run(s, pubs, **k)
    )
    backend, batch, ledger = get_backend("ibm_fake"), random_qaoa(8), Ledger()
    (plan,) = backend.plan([Workload(batch, 20, 1)])
    backend.run(batch, 20, 1, ledger)
    (circuit,), (job,) = sent, ledger.jobs()
    size = circuit.count_ops()["cx"], circuit.depth()
    assert (job["two_qubit_gates"], job["depth"]) == (plan.two_qubit_gates, plan.depth) == size
    assert size[0] > 2 * sum(gate.name == "RZZ" for gate in batch[0].gates)  # it needed swaps
    seconds = 2 + 20 * (250e-6 + circuit.estimate_duration(FakeGuadalupeV2().target))
    assert (job["estimate"], plan.seconds) == pytest.approx((seconds, seconds), abs=1e-5)


class WideLater(hgqga.Algorithm):
    """Its largest batch is unentangled, and a later one has the wide piece."""

    width: int

    def search(self, run):
        yield Batch.from_angles(np.zeros((9, 9)))
        yield run.low
        yield run.sample(random_qaoa(self.width), shots=1)
        yield run.high


@pytest.mark.parametrize(
    ("options", "width", "said"),
    [
        ({"name": "ibm_fake"}, 17, "at most 16 qubits.*choose a larger device"),
        ({"name": "ibm_fake", "device": "sherbrooke"}, 40, "at most 24 qubits.*Entangle fewer"),
        ({"name": "cirq", "device": "willow_pink"}, 30, "at most 24 qubits.*Entangle fewer"),
        ({"name": "cirq", "qubits": 40}, 30, "at most 24 qubits.*Entangle fewer"),
    ],
)
def test_a_piece_that_is_too_wide_is_refused_before_any_job(options, width, said):
    backend = get_backend(**options)
    with pytest.raises(ValueError, match=said):
        hgqga.minimize(sum, [(0, 1)], algorithm=WideLater(width=width), backend=backend)
    assert backend.jobs_sent == 0
