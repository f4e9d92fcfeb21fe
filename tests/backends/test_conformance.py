import cirq
import numpy as np
import pennylane as qml
import pytest

from hgqga import get_backend
from hgqga.testing import BackendConformance
from tests import devices, faulty


class TestNumpy(BackendConformance):
    shots = 20_000

    def make_backend(self):
        return get_backend("numpy")


class TestPennyLane(BackendConformance):
    @pytest.fixture(
        autouse=True, params=["default.qubit", "lightning.qubit", "default.mixed", "qiskit.aer"]
    )
    def _device(self, request):
        self.device = request.param

    def make_backend(self):
        return get_backend("pennylane", device=self.device)


class TestCirq(BackendConformance):
    @pytest.fixture(autouse=True, params=["state_vector", "density_matrix"])
    def _device(self, request):
        self.device = request.param

    def make_backend(self):
        return get_backend("cirq", device=self.device)


class TestIBMFake(BackendConformance):
    noise = 0.08

    def make_backend(self):
        return get_backend("ibm_fake")


@pytest.fixture(scope="module", params=["line", "grid", "all_to_all"])
def generic_device(request):
    """One of Qiskit's noisy devices. The tests share it, since its noise model is slow to build."""
    sizes = {"line": [8], "grid": [2, 3], "all_to_all": [4]}
    return getattr(devices, request.param)(*sizes[request.param])


class TestGenericQiskit(BackendConformance):
    noise = 0.03

    @pytest.fixture(autouse=True)
    def _device(self, generic_device):
        self.device, self.width = generic_device, generic_device.num_qubits

    def make_backend(self):
        return get_backend("qiskit", device=self.device)


class TestWillow(BackendConformance):
    noise, width = 0.05, 30

    def make_backend(self):
        return get_backend("cirq", device="willow_pink")


class TestCirqSampler(BackendConformance):
    seeded = False

    @pytest.fixture(autouse=True, params=[None, 12])
    def _size(self, request):
        self.sampler, self.qubits = cirq.Simulator(seed=1), request.param

    def make_backend(self):
        return get_backend("cirq", device=self.sampler, qubits=self.qubits)


class TestPennyLaneObject(BackendConformance):
    seeded = False

    @pytest.fixture(autouse=True, params=[None, list("abcdefghij")], ids=["any", "named"])
    def _device(self, request):
        self.device = qml.device("default.qubit", wires=request.param, seed=1)

    def make_backend(self):
        return get_backend("pennylane", device=self.device)


@pytest.mark.usefixtures("meter")
class TestBilledPennyLane(BackendConformance):
    """At least 100 shots, and fewer at once than the suite asks for."""

    def make_backend(self):
        limits = {"qubits": 36, "min_shots": 100, "max_shots": 300}
        return get_backend("pennylane", device="acme.qpu", options={"machine": "forte"}, **limits)


class TestNoisyNumpy(BackendConformance):
    noise = 0.12

    def make_backend(self):
        return get_backend("numpy", depolarizing=0.01, readout=0.02)


class TestPool(BackendConformance):
    def make_backend(self):
        return get_backend("pool", backends=["numpy", "cirq", "pennylane"])


@pytest.mark.parametrize(
    ("backend", "check"),
    [
        (faulty.ReversedBits, "test_bit_order"),
        (faulty.DroppedCnot, "test_entanglement"),
        (faulty.HalvedAngle, "test_ry"),
        (faulty.FrozenSeed, "test_successive_calls_are_independent"),
        (faulty.FrozenPieceSeed, "test_successive_calls_are_independent"),
        (faulty.IgnoredZeroSeed, "test_a_seed_repeats_its_draw"),
        (faulty.CachedCircuits, "test_equal_circuits_are_independent"),
        (faulty.SortedShots, "test_shots_are_independent"),
    ],
)
def test_the_suite_catches_a_faulty_backend(backend, check):
    class Suite(BackendConformance):
        def make_backend(self):
            return backend()

    with pytest.raises(AssertionError):
        getattr(Suite(), check)()


@pytest.mark.parametrize("tolerance", [0, 0.1, 0.3])
@pytest.mark.parametrize("fault", ["stuck at 0", "stuck at 1", "inverted"])
@pytest.mark.parametrize(
    ("kind", "qubit"),
    [
        (faulty.Device, 7),
        (faulty.Device, 15),
        (faulty.PiecewiseDevice, 7),
        (faulty.PiecewiseDevice, 63),
    ],
)
def test_the_suite_names_a_broken_qubit(kind, qubit, fault, tolerance):
    class Suite(BackendConformance):
        noise = tolerance

        def make_backend(self):
            return kind(fault, qubit, readout=0.02 if tolerance else 0)

    with pytest.raises(AssertionError, match=f"qubit {qubit} "):
        Suite().test_every_qubit_of_a_wide_register()


def test_the_suite_finds_a_dead_qubit_within_a_piece():
    class Dead(faulty.PiecewiseDevice):
        def sample_circuit(self, circuit, shots, seed):
            return super().sample_circuit(circuit, shots, seed) & (np.arange(circuit.width) != 7)

    class Suite(BackendConformance):
        noise = 0.1
        make_backend = Dead

    with pytest.raises(AssertionError, match="qubit 7 "):
        Suite().test_every_qubit_of_a_wide_piece()


@pytest.mark.parametrize("fault", ["no", "backward"])
@pytest.mark.parametrize("gate", ["RX", "RZZ"])
def test_the_suite_finds_a_wrong_rotation(gate, fault):
    class Suite(BackendConformance):
        def make_backend(self):
            return faulty.Device(f"{fault} {gate}", readout=0)

    with pytest.raises(AssertionError, match="expected a share"):
        getattr(Suite(), f"test_{gate.lower()}")()
