import pytest

from hgqga import get_backend
from hgqga.testing import BackendConformance
from tests import faulty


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
