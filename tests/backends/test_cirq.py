"""The backend `cirq`: Google's models, and placing circuits on a device's qubits."""

import itertools

import cirq
import numpy as np
import pytest

from hgqga import get_backend
from hgqga.ir import Circuit
from tests.circuits import PAIRS, STAR


@pytest.mark.parametrize(
    ("model", "least", "most"),
    [("willow_pink", 0.002, 0.03), ("rainbow", 0.03, 0.15), ("weber", 0.03, 0.15)],
)
def test_googles_models_flip_some_certain_bits(model, least, most):
    backend = get_backend("cirq", device=model)
    assert least < 1 - backend.run(PAIRS, 200, 1).mean() < most
    assert backend.run(STAR, 200, 1)[0].mean(axis=0).round().tolist() == [1, 1, 1, 1, 1, 0, 1]


def test_rainbows_worst_qubit_is_left_out():
    from cirq_google import engine

    rates = engine.load_median_device_calibration("rainbow")["parallel_p11_error"]
    (worst,) = max(rates, key=rates.get)
    device = get_backend("cirq", device="rainbow").describe(1)
    used = device.convert(Circuit(device.qubits)).all_qubits()
    assert rates[worst,][0] > 0.4
    assert worst not in used
    assert 15 < len(used) < 23


def test_a_sampler_with_a_device_gets_circuits_on_its_qubits_and_gates():
    from cirq_google import ValidatingSampler

    class Checked(cirq.Device):
        qubits = cirq.GridQubit.rect(2, 4)
        pairs = [p for p in itertools.combinations(qubits, 2) if p[0].is_adjacent(p[1])]  # noqa: RUF012
        gateset = cirq.CZTargetGateset()
        metadata = cirq.GridDeviceMetadata(pairs, gateset, compilation_target_gatesets=[gateset])

        def validate_operation(self, operation):
            assert operation in self.gateset
            assert len(operation.qubits) == 1 or tuple(sorted(operation.qubits)) in self.pairs

    sampler = ValidatingSampler(device=Checked(), sampler=cirq.Simulator())
    sampler.device = Checked()
    backend = get_backend("cirq", device=sampler)
    assert backend.run(PAIRS, 2, 1).all()
    assert backend.jobs_sent == 2
    assert np.array_equal(backend.run(STAR, 1, 1)[0, 0], [1, 1, 1, 1, 1, 0, 1])
