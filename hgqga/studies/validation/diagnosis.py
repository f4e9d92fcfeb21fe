"""Finds the gate or the qubit at fault in a device whose noise is unknown.

Noise moves a probability a little, and a fault moves it by a half or more. So each probe is a
few gates with a known result, on every qubit at once, and a qubit fails it by straying further
than noise may. A gate is blamed only on qubits where all that its probes rely on is sound.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from hgqga.arrays import Bits, Floats, Ints, Mask
from hgqga.backends.hardware.adapter import Register
from hgqga.backends.hardware.layout import PinnedBatch
from hgqga.ir import Batch, Layer

# The fewest find a dropped gate beyond doubt. The most tell a half from the default limit, 0.325,
# by seven standard errors, so more would be wasted.
_FEWEST_SHOTS, _MOST_SHOTS = 100, 400
_COIN_PAIRS = 48
_HALF_TURN, _QUARTER_TURN = math.pi, math.pi / 2
_MOST_LISTED = 8  # qubits in a message


@dataclass(frozen=True, eq=False)
class _Probe:
    """One circuit: X, H, RZ, H and two RY, then CNOTs. An array has an entry for each qubit."""

    check: str
    text: str
    ones: float | Floats  # the exact P(1), or NaN on a qubit that is not judged
    needs: tuple[str, ...] = ()
    x: bool | Mask = False
    h: int | Mask = 0
    phase: float = 0.0  # the angle of the RZ
    turns: tuple[float, ...] = ()
    controls: Ints | None = None  # each target's control, and −1 elsewhere
    parity: bool = False  # whether a target is judged by how it differs from its control


_IDLE = _Probe("qubits", "no gate", 0)
_X = _Probe("X", "X", 1, x=True)
_H = _Probe("H", "H", 0.5, h=1)
_H_AGAIN = _Probe("H", "H", math.nan, h=1)
_RY = _Probe("RY", "RY(pi)", 1, turns=(_HALF_TURN,))
_LONE = (  # in this order: a check comes after those that it needs
    *(_IDLE, _X, _H, _H_AGAIN),
    _Probe("H", "H H", 0, h=2),
    _RY,
    _Probe("RY", "RY(pi/2)", 0.5, turns=(_QUARTER_TURN,)),
    _Probe("RY", "H RY(-pi/2)", 0, ("H",), h=1, turns=(-_QUARTER_TURN,)),
    _Probe("a second RY", "RY(pi) RY(-pi)", 0, ("RY",), turns=(_HALF_TURN, -_HALF_TURN)),
    _Probe(
        "a second RY", "H RY(-pi/2) RY(pi)", 1, ("H", "RY"), h=1, turns=(-_QUARTER_TURN, _HALF_TURN)
    ),
)
_PHASES = (
    _Probe("RZ", "H RZ(pi) H", 1, ("H",), h=2, phase=_HALF_TURN),
    _Probe("RZ", "H RZ(pi/2) H", 0.5, ("H",), h=2, phase=_QUARTER_TURN),
)


class ErrorMap(NamedTuple):
    """For each gate and qubit: the share of wrong bits, or NaN, and whether it is a fault."""

    gates: list[str]
    qubits: list[str]
    shares: Floats
    faults: Mask
    is_physical: bool  # whether the qubits are the device's own, or columns of a register


@dataclass(frozen=True)
class Report:
    """Each check's least p-value, what is wrong in words, and the errors."""

    p_values: Mapping[str, float]
    faults: Sequence[str]
    errors: ErrorMap


class Diagnosis:
    """Three requests for a device that may flip `flip_rate` of its bits.

    They probe its own `qubits`, or else a register of that many, which the backend places.
    """

    def __init__(self, qubits: Register | int, flip_rate: float, shots: int, rz: bool) -> None:
        self.register = qubits if isinstance(qubits, Register) else None
        self._names = qubits.names if isinstance(qubits, Register) else [*map(str, range(qubits))]
        self._width = width = len(self._names)
        self._shots = min(max(shots, _FEWEST_SHOTS), _MOST_SHOTS)
        pairs = self.register.pairs if self.register else None
        self._probes = [*_LONE, *_PHASES * rz, *_order_probes(width), *_cnot_probes(width, pairs)]
        self._ones = np.array([np.broadcast_to(p.ones, width) for p in self._probes], float)
        # Each limit lies halfway between the noise that is allowed and a coin toss.
        rate = min(flip_rate, 0.5)
        self._limit, self._parity_limit = (rate + 0.5) / 2, (2 * rate * (1 - rate) + 0.5) / 2

    @property
    def tests(self) -> int:
        """How many p-values it takes."""
        return int(np.isfinite(self._ones).sum()) + 3 * self._width + 1

    def requests(self) -> list[tuple[Batch, int]]:
        """The probes, and then one shot of the same coins, twice."""
        probes = _batch(self._probes, self._width)
        if self.register:
            probes = PinnedBatch.on(self._names, probes)
        return [(probes, self._shots), *[(_coins(self._width), 1)] * 2]

    def flip_rate(self, samples: Sequence[Bits]) -> float:
        """The share of wrong bits after no gate and after X."""
        idle, flipped = (samples[0][self._probes.index(probe)] for probe in (_IDLE, _X))
        return float(idle.mean() + 1 - flipped.mean()) / 2

    def report(self, samples: Sequence[Bits], level: float) -> Report:
        """Judge the samples of `requests`. A p-value of at most `level` is a failure."""
        shares, p_values = self._measure(samples[0])
        failed = {probe: p_values[probe] <= level for probe in self._probes}
        # A qubit is itself at fault if it does not start at 0, or if no gate moves it.
        stuck = failed[_X] & failed[_H] & failed[_RY]
        broken = {"qubits": failed[_IDLE] | stuck}
        least = {"qubits": min(p_values[_IDLE].min(), p_values[_X][stuck].min(initial=1))}
        faults = list(_qubit_faults(broken["qubits"], shares[_IDLE], shares[_X], self._names))
        evidence: dict[str, list[str]] = {}
        for probe in self._probes[1:]:
            excused = np.any([broken[need] for need in ("qubits", *probe.needs)], axis=0)
            if probe.controls is not None:
                targets = np.flatnonzero(probe.controls >= 0)
                pairs = np.array([probe.controls[targets], targets])
                excused[pairs] = excused[pairs].any(axis=0)
            wrong = failed[probe] & ~excused
            broken[probe.check] = broken.get(probe.check, False) | wrong
            own = p_values[probe][~excused].min(initial=1)
            least[probe.check] = min(least.get(probe.check, 1), own)
            if wrong.any():
                evidence.setdefault(probe.check, []).append(_evidence(probe, shares[probe], wrong))
        faults += [
            f"{check} fails on {_listed(broken[check], self._names)} ({'; '.join(seen[:2])})"
            for check, seen in evidence.items()
        ]
        fair = ~(broken["qubits"] | broken["H"])
        for check, fault, p_value in self._likenesses(samples, fair):
            least[check] = min(least.get(check, 1), p_value)
            faults += [fault] * (p_value <= level)
        found = {check: float(p_value) for check, p_value in least.items()}
        return Report(found, faults, self._errors(shares, broken))

    def _errors(self, shares: Mapping[_Probe, Floats], broken: Mapping[str, Mask]) -> ErrorMap:
        """By the probes whose result is certain: a coin's own scatter would hide the errors."""
        wrong = np.abs(np.array([shares[probe] for probe in self._probes]) - self._ones)
        wrong = np.ma.masked_where(~np.isin(self._ones, (0, 1)), wrong)
        checks = np.array([probe.check for probe in self._probes])
        means = [wrong[checks == check].mean(axis=0).filled(np.nan) for check in broken]
        gates = ["no gate" if check == _IDLE.check else check for check in broken]
        order = _in_order(self._names)
        table, faults = np.array(means)[:, order], np.array(list(broken.values()))[:, order]
        return ErrorMap(gates, [self._names[q] for q in order], table, faults, bool(self.register))

    def _measure(self, bits: Bits) -> tuple[dict[_Probe, Floats], dict[_Probe, Floats]]:
        """For each probe and qubit: the share of 1s, and the p-value that it is within limits."""
        shares, p_values = {}, {}
        for probe, seen, exact in zip(self._probes, bits, self._ones, strict=True):
            limit = self._parity_limit if probe.parity else self._limit
            count = (seen ^ seen[:, probe.controls] if probe.parity else seen).sum(axis=0)
            # If 0 and 1 are each misread at most that often, P(1) lies between these.
            low, high = exact * (1 - limit), exact + (1 - exact) * limit
            tail = np.minimum(
                stats.binom.cdf(count, self._shots, low),
                stats.binom.sf(count - 1, self._shots, high),
            )
            shares[probe] = count / self._shots
            p_values[probe] = np.where(np.isnan(exact), 1, np.minimum(1, 2 * tail))
        return shares, p_values

    def _likenesses(self, samples: Sequence[Bits], fair: Mask) -> Iterator[tuple[str, str, float]]:
        """Coins that should be unrelated, on the `fair` qubits: check, fault and p-value."""
        coins, again = (samples[0][self._probes.index(p)][:, fair] for p in (_H, _H_AGAIN))
        for what, first, second in (
            ("neighbouring qubits", coins[:, 1:], coins[:, :-1]),
            ("successive shots", coins[1::2], coins[:-1:2]),
            ("equal circuits in a batch", coins, again),
        ):
            yield "independence", f"{what} are not independent", self._unrelated(first == second)
        tossed = _coins(self._width).layers[0].where & fair
        same = (samples[1] == samples[2])[:, 0][tossed]
        fault = f"the seed is frozen: two calls agree on {same.sum()} of {len(same)} coin tosses"
        yield "fresh draws", fault, self._unrelated(same[:, None])

    def _unrelated(self, same: Mask) -> float:
        """The least p-value, over the columns, that their coins agree only by chance and bias."""
        chance = 0.5 + self._limit**2 / 2
        return float(stats.binom.sf(same.sum(axis=0) - 1, len(same), chance).min(initial=1))


def _order_probes(width: int) -> Iterator[_Probe]:
    """Together they spell each qubit's own number."""
    for digit in range((width - 1).bit_length()):
        x = np.arange(width) >> digit & 1 == 1
        yield _Probe("the bit order", "X on some qubits", x.astype(float), ("X",), x=x)


def _cnot_probes(width: int, coupled: int | None) -> Iterator[_Probe]:
    """Each qubit as control and as target, with its neighbour or across the register.

    On a device's own qubits, only the `coupled` pairs at the register's start can be probed.
    """
    first, needs = np.arange(width // 2)[:coupled], ("X", "the bit order")
    near = np.array([2 * first, 2 * first + 1])
    far = np.array([first, first + (width + 1) // 2]) if coupled is None else near

    def spread(pairs: Ints, control: object, target: object, rest: object) -> np.ndarray:
        values = np.full(width, rest)
        values[pairs[0]], values[pairs[1]] = control, target
        return values

    cases = (near, 1, 0), (near[::-1], 1, 1), (far[::-1], 1, 0), (far, 1, 1), (near, 0, 1)
    for pairs, control, target in cases:
        yield _Probe(
            "CNOT",
            f"CNOT on {control}{target}",
            spread(pairs, control, control ^ target, math.nan),
            needs,
            x=spread(pairs, control, target, False),
            controls=spread(pairs, -1, pairs[0], -1),
        )
    yield _Probe(
        "CNOT",
        "the parity of a Bell pair",
        spread(near, math.nan, 0, math.nan),
        ("H", *needs),
        h=spread(near, True, False, False),
        controls=spread(near, -1, near[0], -1),
        parity=True,
    )


def _batch(probes: Sequence[_Probe], width: int) -> Batch:
    def table(rows: Sequence[object]) -> np.ndarray:
        return np.array([np.broadcast_to(np.array(row), width) for row in rows])

    h = table([probe.h for probe in probes])
    layers = [Layer("X", table([p.x for p in probes])), Layer("H", h > 0)]
    if (phases := table([probe.phase for probe in probes])).any():
        layers.append(Layer("RZ", phases != 0, phases))
    layers.append(Layer("H", h > 1))
    for place in range(2):
        angles = table([(*probe.turns, 0.0, 0.0)[place] for probe in probes])
        layers.append(Layer("RY", angles != 0, angles))
    controls = table([-1 if probe.controls is None else probe.controls for probe in probes])
    layers.append(Layer("CNOT", controls >= 0, controls=controls.clip(0)))
    return Batch(len(probes), width, layers)


def _coins(width: int) -> Batch:
    """Pairs of fair coins, no two pairs quite equal.

    Equal pieces may be drawn together and shuffled, which would hide a frozen seed. The CNOT
    makes one piece of two coins, for a device that charges by the piece.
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


def _qubit_faults(
    broken: Mask, idle: Floats, flipped: Floats, names: Sequence[str]
) -> Iterator[str]:
    """Name each broken qubit's fault, from its share of 1s after no gate and after X."""
    low, high = 1 / 3, 2 / 3
    kinds = {
        "stuck at 0": (idle < low) & (flipped < low),
        "stuck at 1": (idle > high) & (flipped > high),
        "inverted": (idle > high) & (flipped < low),
    }
    kinds["misread too often"] = ~np.any(list(kinds.values()), axis=0)
    for kind, qubits in kinds.items():
        if (named := broken & qubits).any():
            verb = "are" if 1 < named.sum() < len(named) else "is"
            yield f"{_listed(named, names)} {verb} {kind}"


def _evidence(probe: _Probe, shares: Floats, wrong: Mask) -> str:
    qubit = int(wrong.argmax())
    exact = np.broadcast_to(probe.ones, len(wrong))[qubit]
    return f"{probe.text} gave 1 in {shares[qubit]:.0%} of shots, not {exact:.0%}"


def _in_order(names: Sequence[str]) -> list[int]:
    """The places of the names, sorted by the numbers in them."""
    return sorted(range(len(names)), key=lambda q: [*map(int, re.findall(r"\d+", names[q]))])


def _listed(qubits: Mask, names: Sequence[str]) -> str:
    numbers = [names[qubit] for qubit in _in_order(names) if qubits[qubit]]
    if qubits.all():
        return "every qubit"
    more = f" and {len(numbers) - _MOST_LISTED} more" * (len(numbers) > _MOST_LISTED)
    return f"qubit{'s' * (len(numbers) > 1)} {', '.join(numbers[:_MOST_LISTED])}{more}"
