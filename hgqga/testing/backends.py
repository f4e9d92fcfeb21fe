"""The conformance suite that every backend must pass.

In a plugin's tests, subclass it and say how to make the backend. pytest collects the rest:

    class TestMine(hgqga.testing.BackendConformance):
        def make_backend(self):
            return MyBackend()

The expected probabilities are derived from the gates' definitions, so no simulator is trusted.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from hgqga.arrays import Bits
from hgqga.backends import Backend, PiecewiseBackend
from hgqga.backends.base import gates_of
from hgqga.backends.numpy import NumpyBackend
from hgqga.ir import Batch, Circuit, Gate

_STANDARD_ERRORS = 4.5  # by which a frequency may miss its probability
_COIN_TOSSES = 24
_WIDE_PIECE = 8  # qubits
_MAX_QUBIT_NOISE = 0.25
_SHOTS_OF_WIDE_CIRCUITS = 100  # a broken qubit is wrong in half of them or more
_COINS = Circuit(8, [Gate("H", (qubit,)) for qubit in range(8)])


def _h(qubit: int) -> Gate:
    return Gate("H", (qubit,))


def _x(qubit: int) -> Gate:
    return Gate("X", (qubit,))


def _ry(qubit: int, angle: float) -> Gate:
    return Gate("RY", (qubit,), angle)


def _cnot(control: int, target: int) -> Gate:
    return Gate("CNOT", (control, target))


class BackendConformance(ABC):
    """A test suite for a backend: bit order, each gate, each qubit, independence and seeds.

    Subclass it under a name that pytest collects, implement `make_backend`, and set any attribute
    that your backend needs.

    Attributes:
        shots: the number of shots from which a small circuit's probabilities are estimated.
        noise: how far a probability may be off beyond sampling error. One qubit of a wide register
            may be off by three times as much, but never by more than 0.25.
        seeded: True if the same seed gives the same bits. Set it to False for hardware.
        width: the number of qubits in the wide register. Set it to your device's size. By default
            it is 16, or 64 for a `PiecewiseBackend`.
    """

    shots = 1000
    noise = 0.0
    seeded = True
    width: int | None = None

    @abstractmethod
    def make_backend(self) -> Backend:
        """Return a new instance of the backend under test."""

    def test_bit_order(self) -> None:
        """Check that column q of the bits is qubit q, whatever order the gates come in."""
        self._expect(Circuit(4, [_x(0)]), {"1000": 1})
        self._expect(Circuit(4, [_x(3), _x(1), _x(0)]), {"1101": 1})
        self._expect(Circuit(3, [_x(2), _cnot(2, 0), _x(0), _cnot(2, 1)]), {"011": 1})

    def test_circuit_order(self) -> None:
        """Check that row i of the bits belongs to circuit i."""
        ones = [2, 0, 1, 0]
        bits = self._run([Circuit(3, [_x(qubit)]) for qubit in ones], 20)
        _require(bits.sum(axis=1).argmax(axis=1).tolist() == ones, "the circuits changed places")

    def test_idle_qubits(self) -> None:
        """Check that a qubit without gates is measured as 0."""
        self._expect(Circuit(2), {"00": 1})

    def test_x(self) -> None:
        """Check that X flips a qubit, and that a second X flips it back."""
        self._expect(Circuit(2, [_x(0), _x(1), _x(1)]), {"10": 1})

    def test_h(self) -> None:
        """Check that H gives 0 and 1 equally often, and that a second H undoes it."""
        self._expect(Circuit(2, [_h(0), _h(1), _h(1)]), {"00": 0.5, "10": 0.5})

    def test_ry(self) -> None:
        """Check that RY(θ) gives P(1) = sin²(θ/2) alone, and (1 + sin θ)/2 after H."""
        for theta in (math.pi / 3, -math.pi / 8, 2.5):
            for gates, p_one in (
                ([_ry(0, theta)], math.sin(theta / 2) ** 2),
                ([_h(0), _ry(0, theta)], (1 + math.sin(theta)) / 2),
                ([_h(0), _ry(0, theta), _ry(0, -2 * theta)], (1 - math.sin(theta)) / 2),
            ):
                self._expect(Circuit(1, gates), {"0": 1 - p_one, "1": p_one})

    def test_rz(self) -> None:
        """Check that RZ(θ) between two H gives P(1) = sin²(θ/2), if the backend supports RZ."""
        if self._supports("RZ"):
            rotations = [Gate("RZ", (0,), 2 * math.pi / 3 + 1), Gate("RZ", (0,), -1)]
            self._expect(Circuit(1, [_h(0), *rotations, _h(0)]), {"0": 0.25, "1": 0.75})

    def test_rx(self) -> None:
        """Check that RX(θ) gives P(1) = sin²(θ/2), and its direction, if the backend has RX."""
        if self._supports("RX"):
            self._expect(Circuit(1, [Gate("RX", (0,), 2 * math.pi / 3)]), {"0": 0.25, "1": 0.75})
        if self._supports("RX", "RZ"):  # two quarter turns take |0⟩ to |+⟩
            turns = [Gate(name, (0,), math.pi / 2) for name in ("RX", "RZ")]
            self._expect(Circuit(1, [*turns, _h(0)]), {"0": 1})

    def test_rzz(self) -> None:
        """Check that RZZ(θ) is RZ(θ) beside a 0 and RZ(−θ) beside a 1, if the backend has it."""
        if self._supports("RZZ"):
            both = [_h(0), _h(1)]
            coupled = [*both, Gate("RZZ", (1, 0), 2 * math.pi / 3), *both]
            self._expect(Circuit(2, coupled), {"00": 0.25, "11": 0.75})
        if self._supports("RZZ", "RZ"):
            turns = [_h(1), Gate("RZZ", (0, 1), math.pi / 2), Gate("RZ", (1,), math.pi / 2), _h(1)]
            self._expect(Circuit(2, turns), {"01": 1})
            self._expect(Circuit(2, [_x(0), *turns]), {"10": 1})

    def test_cnot(self) -> None:
        """Check that CNOT flips its target only if its control is 1."""
        self._expect(Circuit(2, [_x(0), _cnot(0, 1)]), {"11": 1})
        self._expect(Circuit(2, [_x(0), _cnot(1, 0)]), {"10": 1})

    def test_every_qubit_of_a_wide_register(self) -> None:
        """Check that no qubit of a wide circuit is stuck or inverted, and that gates reach all."""
        splits = isinstance(self.make_backend(), PiecewiseBackend | NumpyBackend)
        width = self.width or (64 if splits else 16)
        qubits = range(width)
        cases = [
            ("no gate", [], [0.0] * width),
            ("X", [_x(q) for q in qubits], [1.0] * width),
            ("H", [_h(q) for q in qubits], [0.5] * width),
            ("RY(pi)", [_ry(q, math.pi) for q in qubits], [1.0] * width),
        ]
        for digit in range((width - 1).bit_length()):  # these spell each qubit's own number
            ones = [float(q >> digit & 1) for q in qubits]
            cases.append(("X on some qubits", [_x(q) for q in qubits if ones[q]], ones))
        for first in (0, 1):
            controls = range(first, width - 1, 2)
            gates = [gate for q in controls for gate in (_x(q), _cnot(q, q + 1))]
            ones = [float(q in controls or q - 1 in controls) for q in qubits]
            cases.append(("X and CNOT", gates, ones))
        self._expect_each_qubit(width, cases)

    def test_every_qubit_of_a_wide_piece(self) -> None:
        """Check that no qubit is stuck or inverted in a chain of eight that CNOTs connect.

        A `PiecewiseBackend` runs such a chain as one circuit. In the other tests it runs only one
        or two qubits at a time.
        """
        widest = getattr(self.make_backend(), "max_width", _WIDE_PIECE)
        width = min(_WIDE_PIECE, widest, self.width or _WIDE_PIECE)
        # On |0…0⟩ these do nothing, and in this order no error runs along the chain.
        chain = [_cnot(q, q + 1) for q in reversed(range(width - 1))]
        flipped = [*chain, *map(_x, range(width))]
        cases = [("CNOTs", chain, [0.0] * width), ("CNOTs and X", flipped, [1.0] * width)]
        self._expect_each_qubit(width, cases)

    def test_entanglement(self) -> None:
        """Check that entangled qubits agree in every shot, and that their amplitudes interfere."""
        self._expect(Circuit(3, [_h(2), _cnot(2, 0)]), {"000": 0.5, "101": 0.5})
        ghz = [_ry(1, 2 * math.pi / 3), _cnot(1, 0), _cnot(0, 2)]
        self._expect(Circuit(3, ghz), {"000": 0.25, "111": 0.75})
        # A classical copy of a coin would give all four outcomes here.
        self._expect(Circuit(2, [_h(0), _cnot(0, 1), _h(0), _h(1)]), {"00": 0.5, "11": 0.5})

    def test_qubits_are_independent(self) -> None:
        """Check that two qubits with the same gates give independent bits."""
        self._expect(Circuit(2, [_h(0), _h(1)]), dict.fromkeys(("00", "01", "10", "11"), 0.25))

    def test_shots_are_independent(self) -> None:
        """Check that successive shots are independent, and so are not sorted by outcome."""
        (bits,) = self._run([Circuit(1, [_h(0)])], self.shots)
        self._expect_unrelated(bits[1:], bits[:-1], "successive shots")

    def test_equal_circuits_are_independent(self) -> None:
        """Check that equal circuits in one batch give independent bits."""
        bits = self._run([_COINS] * 40, 1)
        self._expect_unrelated(bits[::2], bits[1::2], "equal circuits in a batch")

    def test_successive_calls_are_independent(self) -> None:
        """Check that calls with different seeds give independent bits."""
        backend = self.make_backend()
        bits = np.array([backend.run(Batch.of([_COINS] * 4), 1, seed) for seed in range(8)])
        self._expect_unrelated(bits[1:], bits[:-1], "successive calls")
        # With one draw a call, no shuffling can hide a seed that never changes.
        coin = Batch.of([Circuit(1, [_h(0)])])
        tosses = [backend.run(coin, 1, seed) for seed in range(_COIN_TOSSES)]
        _require(
            0 < float(np.mean(tosses)) < 1, f"{_COIN_TOSSES} calls tossed a coin to the same side"
        )

    def test_a_seed_repeats_its_draw(self) -> None:
        """Check that a seed, even 0 or a huge one, repeats its bits, on a new backend too."""
        backend, batch = self.make_backend(), Batch.of([_COINS] * 2)
        for seed in (0, 7, 2**40):
            first = backend.run(batch, 4, seed)
            repeats = [backend.run(batch, 4, seed), self.make_backend().run(batch, 4, seed)]
            is_repeated = all(np.array_equal(first, repeat) for repeat in repeats)
            _require(is_repeated or not self.seeded, f"seed {seed} gave different bits")

    def _supports(self, *gates: str) -> bool:
        """Return True if the backend takes these gates as they are, and not decomposed."""
        return gates_of(self.make_backend()).issuperset(gates)

    def _run(self, circuits: Sequence[Circuit], shots: int) -> Bits:
        return self.make_backend().run(Batch.of(circuits), shots, seed=1)

    def _expect(self, circuit: Circuit, expected: Mapping[str, float]) -> None:
        """Run a circuit, and check its outcomes against the probabilities of these bit strings."""
        (bits,) = self._run([circuit], self.shots)
        outcomes = ["".join(row) for row in np.where(bits, "1", "0")]
        for outcome in sorted({*outcomes, *expected}):
            frequency, probability = outcomes.count(outcome) / self.shots, expected.get(outcome, 0)
            what = f"outcome {outcome} of {circuit}"
            self._expect_frequency(frequency, probability, self.shots, what)

    def _expect_each_qubit(
        self, width: int, cases: Sequence[tuple[str, list[Gate], list[float]]]
    ) -> None:
        """Run circuits and check each qubit. A case is a name, its gates, and each qubit's P(1)."""
        shots = _SHOTS_OF_WIDE_CIRCUITS
        bits = self._run([Circuit(width, gates) for _, gates, _ in cases], shots)
        # A device's worst qubit is well below its average, but none may pass for a coin.
        noise = min(3 * self.noise, _MAX_QUBIT_NOISE)
        for (name, _, probabilities), frequencies in zip(cases, bits.mean(axis=1), strict=True):
            for qubit, probability in enumerate(probabilities):
                # Among so many qubits, one will by chance show more than its noise.
                variance = max(probability * (1 - probability), noise * (1 - noise)) / shots
                what = f"1 on qubit {qubit} after {name}"
                _expect_near(frequencies[qubit], probability, math.sqrt(variance), noise, what)

    def _expect_unrelated(self, first: Bits, second: Bits, what: str) -> None:
        """Check that two arrays of fair random bits agree in about half of their entries."""
        agreement = float(np.mean(first == second))
        self._expect_frequency(agreement, 0.5, first.size, f"equal bits in {what}")

    def _expect_frequency(
        self, frequency: float, probability: float, trials: int, what: str
    ) -> None:
        standard_error = math.sqrt(probability * (1 - probability) / trials)
        _expect_near(frequency, probability, standard_error, self.noise, what)


def _expect_near(
    frequency: float, probability: float, standard_error: float, noise: float, what: str
) -> None:
    """Fail if a frequency misses its probability by more than sampling error plus `noise`."""
    tolerance = _STANDARD_ERRORS * standard_error + noise
    _require(
        abs(frequency - probability) <= tolerance,
        f"expected a share of {probability:.3f} ± {tolerance:.3f}, got {frequency:.3f}, for {what}",
    )


def _require(condition: bool, message: str) -> None:
    if not condition:  # not `assert`, which python -O would remove
        raise AssertionError(message)
