"""The backend `qiskit`: kinds of target, seeds, and where circuits are placed."""

import pytest
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import RGate, RXXGate, RZGate
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator

import hgqga
from hgqga import get_backend
from hgqga.backends.ibm import Account
from tests import devices
from tests.circuits import COINS, PAIRS, STAR


def test_a_seed_that_is_fixed_on_a_qiskit_backend_does_not_freeze_the_draws():
    backend = get_backend("qiskit", device=AerSimulator(seed_simulator=3))
    assert len({backend.run(COINS, 1, seed).tobytes() for seed in range(5)}) > 2


class Ions(GenericBackendV2):
    """A target like AQT's and IonQ's: no couplers and no calibration, so gates work everywhere."""

    def __init__(self):
        super().__init__(16, noise_info=False)
        self._target, angle = Target(num_qubits=16), Parameter("a")
        for gate in RZGate(angle), RGate(angle, Parameter("b")), RXXGate(angle), Measure():
            self._target.add_instruction(gate)

    def run(self, run_input, **options):
        assert {g.name for c in run_input for g in c.data} <= {"rz", "r", "rxx", "measure"}
        return AerSimulator().run(run_input, **options)


@pytest.mark.parametrize("device", [Ions, AerSimulator, BasicSimulator, devices.MeteredQiskit])
def test_any_kind_of_qiskit_target(meter, device):
    backend = get_backend("qiskit", device=device)
    assert backend.run(PAIRS, 3, 1).all()
    assert backend.run(STAR, 3, 1).tolist() == [[[1, 1, 1, 1, 1, 0, 1]] * 3]


@pytest.mark.parametrize(("make", "size"), [(devices.line, [16]), (devices.grid, [4, 4])])
def test_pairs_fill_a_qiskit_device_without_a_swap(make, size):
    compiled = get_backend("qiskit", device=make(*size)).describe(2).convert(PAIRS[0])
    assert compiled.count_ops()["cx"] == 8


def test_a_large_qiskit_model_takes_forty_qubits_at_once():
    device = GenericBackendV2(40, coupling_map=CouplingMap.from_line(40), seed=1)
    ledger = hgqga.backends.Ledger()
    assert get_backend("qiskit", device=device).run(COINS.repeated(5), 9, 1, ledger).any()
    assert [job["circuits"] for job in ledger.jobs()] == [1]


def test_one_of_ibms_devices_is_sent_to_the_ibm_backend(ibm):
    device = Account(None).instances()[0].read_chip("ibm_small").mode
    with pytest.raises(ValueError, match="use backend ibm:ibm_small"):
        get_backend("qiskit", device=device)
