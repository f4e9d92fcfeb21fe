"""Finds the gate or the qubit at fault in a device whose noise is unknown.

Noise moves a probability a little, and a fault moves it by a half or more. A *probe* is a few gates
with a known result, run on every qubit at once, and a qubit fails it by straying further than noise
can explain. Each probe serves one *check*, such as "H" or "the bit order". A check is blamed only
on qubits that have passed the checks that its probe relies on.
"""

import functools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.backends.hardware.adapter import Register
from hgqga.backends.hardware.layout import PinnedBatch
from hgqga.ir import Batch, Layer

# 100 shots find a dropped gate beyond doubt. 400 tell a probability of a half from the default
# limit, 0.325, by seven standard errors, so more would be wasted.
_MIN_SHOTS, _MAX_SHOTS = 100, 400
_COIN_PAIRS = 48  # in the test for a frozen seed
_MAX_LISTED = 8  # qubits in a message
_PI, _HALF_PI = math.pi, math.pi / 2


@dataclass(frozen=True, eq=False)
class _Probe:
    """A test circuit with a known result, whose layers are X, H, RX, RZZ, RZ, H, RY, RY and CNOT.

    A field that is an array has an entry for each qubit. A single value applies to all qubits.
    """

    check: str
    description: str
    p_one: float | Floats  # the exact probability of a 1, or NaN on a qubit that is not judged
    relies_on: tuple[str, ...] = ()  # other checks
    x: bool | Mask = False
    h: bool | Mask = False
    rx: float = 0.0
    rzz: float = 0.0  # if it is not 0, the two-qubit gates are RZZ and not CNOT
    rz: float = 0.0
    second_h: bool | Mask = False
    ry: tuple[float, ...] = ()  # up to two angles
    controls: Ints | None = None  # each two-qubit gate's control at its target, and −1 elsewhere
    parity: bool = False  # True if a target is judged by its XOR with its control


_IDLE = _Probe("qubits", "no gate", 0)
_X = _Probe("X", "X", 1, x=True)
_H = _Probe("H", "H", 0.5, h=True)
_H_AGAIN = _Probe("H", "H", math.nan, h=True)  # its shots must be independent of those of `_H`
_RY = _Probe("RY", "RY(pi)", 1, ry=(_PI,))
_ONE_QUBIT_PROBES = (  # a check comes after those that it relies on
    _IDLE,
    _X,
    _H,
    _H_AGAIN,
    _Probe("H", "H H", 0, h=True, second_h=True),
    _RY,
    _Probe("RY", "RY(pi/2)", 0.5, ry=(_HALF_PI,)),
    _Probe("RY", "H RY(-pi/2)", 0, ("H",), h=True, ry=(-_HALF_PI,)),
    _Probe("a second RY", "RY(pi) RY(-pi)", 0, ("RY",), ry=(_PI, -_PI)),
    _Probe("a second RY", "H RY(-pi/2) RY(pi)", 1, ("H", "RY"), h=True, ry=(-_HALF_PI, _PI)),
)
_RX_PROBES = (
    _Probe("RX", "RX(pi)", 1, rx=_PI),
    _Probe("RX", "RX(pi/2) RZ(pi/2) H", 0, ("H", "RZ"), rx=_HALF_PI, rz=_HALF_PI, second_h=True),
)
_RZ_PROBES = (
    _Probe("RZ", "H RZ(pi) H", 1, ("H",), h=True, second_h=True, rz=_PI),
    _Probe("RZ", "H RZ(pi/2) H", 0.5, ("H",), h=True, second_h=True, rz=_HALF_PI),
)


class ErrorMap(NamedTuple):
    """A device's measured error rates, as a table of gates by qubits."""

    gates: list[str]
    qubits: list[str]
    shares: Floats  # (gates, qubits): the share of wrong bits, or NaN where none was measured
    faults: Mask  # (gates, qubits): True where noise cannot explain the errors
    is_physical: bool  # True if the qubits are the device's own, and not columns of a register


@dataclass(frozen=True)
class DiagnosisResult:
    """The result of testing a device's gates.

    It holds each gate's smallest p-value, a sentence on each fault, and the error rates by qubit.
    """

    p_values: Mapping[str, float]
    faults: Sequence[str]
    errors: ErrorMap


class Diagnosis:
    """Test circuits for each gate on each qubit of a device, and the analysis of their samples.

    `qubits` names the device's qubits, or is a number of them that the backend places as it likes.
    Noise may flip the share `flip_rate` of the bits. `rotations` says which of RZ, RX and RZZ to
    test too, and the last two need the first.
    """

    def __init__(
        self, qubits: Register | int, flip_rate: float, shots: int, rotations: Collection[str]
    ) -> None:
        self.register = qubits if isinstance(qubits, Register) else None
        self._names = qubits.names if isinstance(qubits, Register) else [*map(str, range(qubits))]
        self._width = width = len(self._names)
        self._shots = min(max(shots, _MIN_SHOTS), _MAX_SHOTS)
        pairs = self.register.pairs if self.register else None
        self._probes = [
            *_ONE_QUBIT_PROBES,
            *(_RZ_PROBES if "RZ" in rotations else ()),
            *(_RX_PROBES if "RX" in rotations else ()),
            *_bit_order_probes(width),
            *_cnot_probes(width, pairs),
            *(_rzz_probes(width, pairs) if "RZZ" in rotations else ()),
        ]
        self._p_one = np.array([np.broadcast_to(p.p_one, width) for p in self._probes], float)
        # Each limit on the error rate lies halfway between the allowed noise and a coin toss.
        rate = min(flip_rate, 0.5)
        self._limit = (rate + 0.5) / 2
        self._parity_limit = (2 * rate * (1 - rate) + 0.5) / 2

    @property
    def test_count(self) -> int:
        """The most p-values that the diagnosis computes, for Bonferroni's correction."""
        return int(np.isfinite(self._p_one).sum()) + 3 * self._width + 1

    def requests(self) -> list[tuple[Batch, int]]:
        """Return the (batch, shots) to sample: gate tests, then a batch of random bits twice."""
        probes, coins = _probe_batch(self._probes, self._width), _coin_batch(self._width)
        if self.register:
            probes = PinnedBatch.on(self._names, probes)
        return [(probes, self._shots), (coins, 1), (coins, 1)]

    def flip_rate(self, samples: Sequence[Bits]) -> float:
        """Return the share of wrong bits in the samples of the empty and the all-X circuit."""
        idle, flipped = (samples[0][self._probes.index(probe)] for probe in (_IDLE, _X))
        return float(idle.mean() + 1 - flipped.mean()) / 2

    def judge(self, samples: Sequence[Bits], level: float) -> DiagnosisResult:
        """Name the broken gates and qubits, given the bits of each batch from `requests()`.

        A test fails if its p-value is at most `level`.
        """
        shares, p_values = self._test_probes(samples[0])
        failed = {probe: p_values[probe] <= level for probe in self._probes}

        # A qubit is itself at fault if it does not start at 0, or if no gate moves it.
        stuck = failed[_X] & failed[_H] & failed[_RY]
        broken = {"qubits": failed[_IDLE] | stuck}  # for each check, the qubits that fail it
        least_p = {"qubits": min(p_values[_IDLE].min(), p_values[_X][stuck].min(initial=1))}
        faults = list(_qubit_faults(broken["qubits"], shares[_IDLE], shares[_X], self._names))

        # Then the gates, on the qubits where no earlier fault explains a failure.
        evidence: dict[str, list[str]] = {}
        for probe in self._probes[1:]:
            check, excused = probe.check, _excused_qubits(probe, broken)
            wrong = failed[probe] & ~excused
            broken[check] = broken.get(check, False) | wrong
            least_p[check] = min(least_p.get(check, 1), p_values[probe][~excused].min(initial=1))
            if wrong.any():
                evidence.setdefault(check, []).append(_evidence(probe, shares[probe], wrong))
        faults += [
            f"{check} fails on {_name_qubits(broken[check], self._names)} ({'; '.join(lines[:2])})"
            for check, lines in evidence.items()
        ]

        # Then independence, on the qubits that make fair coins.
        fair = ~(broken["qubits"] | broken["H"])
        for check, fault, p_value in self._test_independence(samples, fair):
            least_p[check] = min(least_p.get(check, 1), p_value)
            if p_value <= level:
                faults.append(fault)
        least_p = {check: float(p_value) for check, p_value in least_p.items()}
        return DiagnosisResult(least_p, faults, self._error_map(shares, broken))

    def _test_probes(self, bits: Bits) -> tuple[dict[_Probe, Floats], dict[_Probe, Floats]]:
        """Return each test circuit's share of 1s by qubit, and a p-value for each share.

        `bits` is (circuits, shots, qubits). A small p-value means that noise cannot explain the
        share.
        """
        shares, p_values = {}, {}
        for probe, probe_bits, p_one in zip(self._probes, bits, self._p_one, strict=True):
            limit = self._limit
            if probe.parity:
                limit, probe_bits = self._parity_limit, probe_bits ^ probe_bits[:, probe.controls]
            ones = probe_bits.sum(axis=0)
            # If 0 and 1 are each misread at most that often, P(1) lies between these.
            low, high = p_one * (1 - limit), p_one + (1 - p_one) * limit
            tail = np.minimum(
                stats.binom.cdf(ones, self._shots, low),
                stats.binom.sf(ones - 1, self._shots, high),
            )
            shares[probe] = ones / self._shots
            p_values[probe] = np.where(np.isnan(p_one), 1, np.minimum(1, 2 * tail))
        return shares, p_values

    def _test_independence(
        self, samples: Sequence[Bits], fair: Mask
    ) -> Iterator[tuple[str, str, float]]:
        """Test that random bits are independent across qubits, shots, circuits and calls.

        Only the qubits marked `fair` count, on which H has been found to work.

        Yields:
            For each test: its check, the fault to report if it fails, and its p-value.
        """
        coins, again = (samples[0][self._probes.index(p)][:, fair] for p in (_H, _H_AGAIN))
        for what, first, second in (
            ("neighbouring qubits", coins[:, 1:], coins[:, :-1]),
            ("successive shots", coins[1::2], coins[:-1:2]),
            ("equal circuits in a batch", coins, again),
        ):
            p_value = self._agreement_p_value(first == second)
            yield "independence", f"{what} are not independent", p_value
        tossed = _coin_batch(self._width).layers[0].where & fair
        same = (samples[1] == samples[2])[:, 0][tossed]
        fault = f"the seed is frozen: two calls agree on {same.sum()} of {len(same)} coin tosses"
        yield "fresh draws", fault, self._agreement_p_value(same[:, None])

    def _agreement_p_value(self, same: Mask) -> float:
        """Test whether pairs of random bits agree too often, and return the least p-value.

        `same` has a column for each pair, and is True for each shot in which the two agreed. The
        test allows for noise that biases both bits the same way.
        """
        chance = 0.5 + self._limit**2 / 2
        return float(stats.binom.sf(same.sum(axis=0) - 1, len(same), chance).min(initial=1))

    def _error_map(self, shares: Mapping[_Probe, Floats], broken: Mapping[str, Mask]) -> ErrorMap:
        """Tabulate the share of wrong bits for each tested gate and qubit.

        `shares` holds each test circuit's share of 1s, and `broken` marks the qubits that failed
        each gate. Only circuits with a deterministic outcome count, since sampling error would hide
        the errors in the others.
        """
        wrong = np.abs(np.array([shares[probe] for probe in self._probes]) - self._p_one)
        wrong = np.ma.masked_where(~np.isin(self._p_one, (0, 1)), wrong)
        checks = np.array([probe.check for probe in self._probes])
        means = [wrong[checks == check].mean(axis=0).filled(np.nan) for check in broken]
        order = _numerical_order(self._names)
        return ErrorMap(
            gates=["no gate" if check == _IDLE.check else check for check in broken],
            qubits=[self._names[qubit] for qubit in order],
            shares=np.array(means)[:, order],
            faults=np.array(list(broken.values()))[:, order],
            is_physical=bool(self.register),
        )


def _excused_qubits(probe: _Probe, broken: Mapping[str, Mask]) -> Mask:
    """Mark the qubits on which a test circuit proves nothing, as an earlier test failed there.

    `broken` marks the qubits that failed each earlier test. A qubit is also marked if its partner
    in a two-qubit gate has failed.
    """
    excused: Mask = np.any([broken[check] for check in ("qubits", *probe.relies_on)], axis=0)
    if probe.controls is not None:
        targets = np.flatnonzero(probe.controls >= 0)
        pairs = np.array([probe.controls[targets], targets])
        excused[pairs] = excused[pairs].any(axis=0)
    return excused


# The circuits.


def _bit_order_probes(width: int) -> Iterator[_Probe]:
    """Yield test circuits that together make each qubit spell its own index in binary."""
    for digit in range((width - 1).bit_length()):
        x = (np.arange(width) >> digit) & 1 == 1
        yield _Probe("the bit order", "X on some qubits", x.astype(float), ("X",), x=x)


def _cnot_probes(width: int, coupled_pairs: int | None) -> Iterator[_Probe]:
    """Yield test circuits that use each qubit as a CNOT's control and as its target.

    `coupled_pairs` is the number of pairs (0, 1), (2, 3), … that the device couples, and only those
    are tested. With None, any qubits may be paired, so distant ones are tested too.
    """
    pair, relies_on = np.arange(width // 2)[:coupled_pairs], ("X", "the bit order")
    near = np.array([2 * pair, 2 * pair + 1])  # a row of controls, and a row of targets
    far = np.array([pair, pair + (width + 1) // 2]) if coupled_pairs is None else near
    per_qubit = functools.partial(_per_qubit, width)
    cases = (near, 1, 0), (near[::-1], 1, 1), (far[::-1], 1, 0), (far, 1, 1), (near, 0, 1)
    for pairs, control_bit, target_bit in cases:
        yield _Probe(
            "CNOT",
            f"CNOT on {control_bit}{target_bit}",
            per_qubit(pairs, control_bit, control_bit ^ target_bit, math.nan),
            relies_on,
            x=per_qubit(pairs, control_bit, target_bit, False),
            controls=per_qubit(pairs, -1, pairs[0], -1),
        )
    yield _Probe(
        "CNOT",
        "the parity of a Bell pair",
        per_qubit(near, math.nan, 0, math.nan),
        ("H", *relies_on),
        h=per_qubit(near, True, False, False),
        controls=per_qubit(near, -1, near[0], -1),
        parity=True,
    )


def _rzz_probes(width: int, coupled_pairs: int | None) -> Iterator[_Probe]:
    """Yield test circuits for RZZ on each pair of neighbours, with `coupled_pairs` as for CNOT.

    RZZ(π) between two H flips both qubits. RZZ(π/2) and RZ(π/2) on one qubit add up to half a turn
    if the other qubit is 0, and cancel if it is 1.
    """
    pair, per_qubit = np.arange(width // 2)[:coupled_pairs], functools.partial(_per_qubit, width)
    near = np.array([2 * pair, 2 * pair + 1])
    relies_on = ("X", "H", "RZ", "the bit order")
    flipped, controls = per_qubit(near, 1, 1, math.nan), per_qubit(near, -1, near[0], -1)
    gates: dict[str, Any] = {"h": True, "rzz": _PI, "second_h": True, "controls": controls}
    yield _Probe("RZZ", "H RZZ(pi) H", flipped, relies_on, **gates)
    for pairs, other_bit in (near, 0), (near[::-1], 1):
        is_turned = per_qubit(pairs, False, True, False)
        yield _Probe(
            "RZZ",
            f"H RZZ(pi/2) RZ(pi/2) H beside a {other_bit}",
            per_qubit(pairs, math.nan, 1 - other_bit, math.nan),
            relies_on,
            x=per_qubit(pairs, other_bit, False, False),
            h=is_turned,
            rzz=_HALF_PI,
            rz=_HALF_PI,
            second_h=is_turned,
            controls=per_qubit(pairs, -1, pairs[0], -1),
        )


def _per_qubit(width: int, pairs: Ints, control: object, target: object, others: object) -> Any:
    """Return a value for each qubit. `pairs` is a row of controls and a row of targets."""
    values = np.full(width, others)
    values[pairs[0]], values[pairs[1]] = control, target
    return values


def _probe_batch(probes: Sequence[_Probe], width: int) -> Batch:
    """Build a batch of `width` qubits, with one circuit for each description of a gate test."""

    def table(rows: Sequence[object]) -> np.ndarray:
        return np.array([np.broadcast_to(np.array(row), width) for row in rows])

    controls = table([-1 if probe.controls is None else probe.controls for probe in probes])
    rzz = table([probe.rzz for probe in probes]) * (controls >= 0)
    layers = [Layer("X", table([p.x for p in probes])), Layer("H", table([p.h for p in probes]))]
    for gate, angles, partners in (
        ("RX", table([probe.rx for probe in probes]), None),
        ("RZZ", rzz, controls.clip(0)),
        ("RZ", table([probe.rz for probe in probes]), None),
    ):
        if angles.any():
            layers.append(Layer(gate, angles != 0, angles, partners))
    layers.append(Layer("H", table([probe.second_h for probe in probes])))
    for index in range(2):
        angles = table([probe.ry[index] if index < len(probe.ry) else 0.0 for probe in probes])
        layers.append(Layer("RY", angles != 0, angles))
    layers.append(Layer("CNOT", (controls >= 0) & (rzz == 0), controls=controls.clip(0)))
    return Batch(len(probes), width, layers)


def _coin_batch(width: int) -> Batch:
    """Build circuits of random bits, to detect a backend that repeats its draws in every call.

    Each pair of qubits gets a slightly different angle, since a backend may sample equal
    subcircuits together and shuffle them, which would hide the repeat. A CNOT joins each pair, for
    a device that charges by the subcircuit.
    """
    shape = (math.ceil(_COIN_PAIRS / (width // 2)), width)
    circuit, qubit = np.indices(shape)
    pair = circuit * (width // 2) + qubit // 2
    used = (qubit < width // 2 * 2) & (pair < _COIN_PAIRS)
    second = used & (qubit % 2 == 1)
    layers = [
        Layer("H", used),
        Layer("RY", second, (pair + 1) / 1000),
        Layer("CNOT", second, controls=qubit // 2 * 2),
    ]
    return Batch(*shape, layers)


# The faults in words.


def _qubit_faults(
    broken: Mask, idle: Floats, flipped: Floats, names: Sequence[str]
) -> Iterator[str]:
    """Describe the `broken` qubits' faults, from their shares of 1s after no gate and after X."""
    low, high = 1 / 3, 2 / 3
    symptoms = {
        "stuck at 0": (idle < low) & (flipped < low),
        "stuck at 1": (idle > high) & (flipped > high),
        "inverted": (idle > high) & (flipped < low),
    }
    symptoms["misread too often"] = ~np.any(list(symptoms.values()), axis=0)
    for symptom, qubits in symptoms.items():
        if (affected := broken & qubits).any():
            verb = "are" if 1 < affected.sum() < len(affected) else "is"  # "every qubit is"
            yield f"{_name_qubits(affected, names)} {verb} {symptom}"


def _evidence(probe: _Probe, shares: Floats, wrong: Mask) -> str:
    """Say what a test circuit gave, and should have given, on the first qubit that failed it."""
    qubit = int(wrong.argmax())
    exact = np.broadcast_to(probe.p_one, len(wrong))[qubit]
    return f"{probe.description} gave 1 in {shares[qubit]:.0%} of shots, not {exact:.0%}"


def _name_qubits(qubits: Mask, names: Sequence[str]) -> str:
    """Return a phrase for the marked qubits, such as "qubits 3, 7" or "every qubit"."""
    if qubits.all():
        return "every qubit"
    marked = [names[qubit] for qubit in _numerical_order(names) if qubits[qubit]]
    phrase = f"{'qubits' if len(marked) > 1 else 'qubit'} {', '.join(marked[:_MAX_LISTED])}"
    if len(marked) > _MAX_LISTED:
        phrase += f" and {len(marked) - _MAX_LISTED} more"
    return phrase


def _numerical_order(names: Sequence[str]) -> list[int]:
    """Return the indices that sort qubits' names by the numbers in them: q2 before q10."""
    return sorted(range(len(names)), key=lambda q: [*map(int, re.findall(r"\d+", names[q]))])
