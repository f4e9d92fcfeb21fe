"""One backend under validation: what it is sent, in which journals, and the verdict on it."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from hgqga import checks
from hgqga.arrays import Bits, Floats, Ints
from hgqga.backends import Backend, HardwareBackend
from hgqga.backends.base import distinct_pieces
from hgqga.backends.hardware.adapter import Register
from hgqga.backends.noise import NOISELESS, Noise, known_noise
from hgqga.backends.states import marginals, noisy_probabilities
from hgqga.engine.sampler import BackendSampler
from hgqga.ir import Batch, Circuit, Gate, Pieces, Workload, split
from hgqga.journal import Journal
from hgqga.studies.trial import Trial
from hgqga.studies.validation.diagnosis import Diagnosis, ErrorMap, Report

# Tests of a backend's samples against the circuits' exact probabilities.


_CERTAIN = 1e-12  # a probability this near 0 or 1 is one, but for rounding


class Exact:
    """A batch's exact distribution, piece by piece. Samples are (circuits, shots, width)."""

    def __init__(self, batch: Batch, noise: Noise = NOISELESS) -> None:
        self._groups = [(p, noisy_probabilities(p.batch, noise).clip(0, 1)) for p in split(batch)]
        self._ones = np.empty((batch.size, batch.width))  # each qubit's P(1)
        self._piece = np.empty((batch.size, batch.width), np.int64)  # and its piece's first qubit
        for pieces, chances in self._groups:
            places = pieces.circuits[:, None], pieces.qubits
            self._ones[places] = marginals(chances)
            self._piece[places] = pieces.qubits[:, :1]

    def outcome_p_values(self, bits: Bits) -> Floats:
        """One for each outcome of each piece: does it come as often as it should?"""
        p_values = []
        for pieces, chances in self._groups:
            seen = _outcomes(pieces, bits)
            counts = np.array([np.bincount(row, minlength=chances.shape[1]) for row in seen])
            p_values.append(_binomial(counts, bits.shape[1], chances).ravel())
        return np.concatenate(p_values)

    def error_p_value(self, bits: Bits) -> float:
        """Do the outcomes that only noise can give come as often as they should, all together?

        A rate that is a little off shows here long before it does in any one outcome.
        """
        errors, expected = 0, []
        for pieces, chances in self._groups:
            impossible = noisy_probabilities(pieces.batch, NOISELESS) < _CERTAIN
            rows = impossible.any(axis=1)
            errors += np.take_along_axis(impossible, _outcomes(pieces, bits), axis=1).sum()
            expected += (chances * impossible).sum(axis=1)[rows].tolist()
        chance = np.clip(np.mean(expected or 0), 0, 1)
        return float(_binomial(np.array(errors), len(expected) * bits.shape[1], chance))

    def independence_p_values(self, bits: Bits) -> Floats:
        """One for each two neighbouring qubits of different pieces: are they independent?"""
        apart = self._piece[:, 1:] != self._piece[:, :-1]
        both = (bits[..., 1:] & bits[..., :-1]).sum(axis=1)
        return _binomial(
            both[apart], bits.shape[1], (self._ones[:, 1:] * self._ones[:, :-1])[apart]
        )

    def repeat_p_value(self, first: Bits, second: Bits) -> float:
        """Do two single shots of every circuit agree in as many pieces as chance has them?"""
        agreed = sum(np.sum(_outcomes(p, first) == _outcomes(p, second)) for p, _ in self._groups)
        chances = np.concatenate([np.sum(chances**2, axis=1) for _, chances in self._groups])
        # The spread of a sum of unequal coins is at most that of equal ones with the same mean.
        return float(_binomial(np.array(agreed), len(chances), chances.mean().clip(0, 1)))

    def flips(self, bits: Bits) -> tuple[int, int]:
        """Of the bits whose value is certain: how many came out wrong, and how many there are."""
        certain = np.minimum(self._ones, 1 - self._ones) < _CERTAIN
        wrong = (bits != (self._ones > 0.5)[:, None]).sum(axis=1)
        return int(wrong[certain].sum()), int(certain.sum()) * bits.shape[1]


def _weights(pieces: Pieces) -> Ints:
    return 1 << np.arange(pieces.batch.width)[::-1]


def _outcomes(pieces: Pieces, bits: Bits) -> Ints:
    """Each piece's outcome as a number, with shape (pieces, shots)."""
    own = bits[pieces.circuits[:, None], :, pieces.qubits]
    return np.asarray(_weights(pieces) @ own)


def _binomial(counts: Ints, trials: int, chances: Floats) -> Floats:
    """Two-sided exact p-values, as twice the smaller tail."""
    below, above = (
        stats.binom.cdf(counts, trials, chances),
        stats.binom.sf(counts - 1, trials, chances),
    )
    return np.asarray(np.minimum(1, 2 * np.minimum(below, above)))


# The real circuits that validation sends to a backend, and the p-values of what comes back.


_COIN = Batch.of([Circuit(1, [Gate("H", (0,))])])
# HGQGA's circuits have no RZ. These show its angle on a lone qubit, and on an entangled one.
_H, _CNOT = Gate("H", (0,)), Gate("CNOT", (0, 1))
_PHASES = Batch.of(
    [
        Circuit(2, [_H, Gate("RZ", (0,), 2.0), Gate("RZ", (0,), -0.5), _H]),
        Circuit(2, [_H, _CNOT, Gate("RZ", (1,), 2.0), _CNOT, _H]),
    ]
)
_TOSSES = 48  # a call each: shuffling can hide a frozen seed in any call with several draws


@dataclass(frozen=True)
class Probes:
    """Batches of real circuits. Under unknown `noise`, only the first kind of request is sent."""

    batches: Sequence[Batch]
    shots: int
    noise: Noise | None
    rz: bool  # whether to try that gate too

    def requests(self) -> list[tuple[Batch, int]]:
        """Many shots of each batch; one of it doubled, twice; a coin, again and again; and RZ."""
        many = [(batch, self.shots) for batch in self.batches]
        if self.noise is None:
            return many
        doubled = [batch.repeated(2) for batch in self.batches]
        single = [(batch, 1) for batch in doubled * 2] + [(_COIN, 1)] * _TOSSES
        return many + single + [(_PHASES, self.shots)] * self.rz

    def flip_rate(self, samples: Sequence[Bits]) -> float | None:
        """The share of bits with a certain value that came out wrong, if there are such bits."""
        counts = [Exact(b).flips(bits) for b, bits in zip(self.batches, samples, strict=False)]
        wrong, certain = np.sum(counts, axis=0)
        return float(wrong / certain) if certain else None

    def p_values(self, samples: Sequence[Bits]) -> dict[str, list[float]]:
        """The p-values of each check, given the samples of `requests`."""
        if self.noise is None:
            return {}
        outcomes, independence, fresh = [], [], []
        count = len(self.batches)
        for index, batch in enumerate(self.batches):
            exact = Exact(batch, self.noise)
            many, first, second = samples[index : 3 * count : count]
            outcomes += exact.outcome_p_values(many).tolist()
            if self.noise:
                outcomes.append(exact.error_p_value(many))
            independence += exact.independence_p_values(many).tolist()
            original, copy = np.split(first, 2)
            fresh += [
                exact.repeat_p_value(original, other) for other in (copy, second[: len(copy)])
            ]
        if self.rz:
            outcomes += Exact(_PHASES, self.noise).outcome_p_values(samples[-1]).tolist()
        tosses = np.hstack(samples[3 * count :][:_TOSSES])
        fresh += Exact(_COIN, self.noise).outcome_p_values(tosses).tolist()
        return {"outcomes": outcomes, "independence": independence, "fresh draws": fresh}


# One backend under validation: what it is sent, in which journals, and the verdict on it.


Requests = Sequence[tuple[Batch, int]]


class Examination:
    """Known noise, or none, is held to exact probabilities. Unknown noise gets a diagnosis."""

    def __init__(
        self,
        label: str,
        backend: Backend,
        base: Trial,
        width: int,
        shots: int,
        max_flip_rate: float,
    ) -> None:
        self.backend, self.label, self.noise = backend, label, known_noise(backend)
        self.errors: ErrorMap | None = None  # known once there is a verdict
        self.jobs: list[dict[str, Any]] = []
        self.p_values: dict[str, list[float]] = {}
        self._base, self._width, self._shots = base, width, shots
        self._max_flip_rate = max_flip_rate
        # The diagnosis is journalled first. A job that has samples without it was begun by a
        # release that had none, and resuming must not spend more than that job planned.
        begun = {part: self._stored(part) for part in ("diagnosis", "samples")}
        wanted = self.noise is None and (begun["diagnosis"] or not begun["samples"])
        # Nor must it try RZ, if that release had none.
        self._rz = backend.supports_rz and all(own.get("rz") for own in begun.values() if own)
        self.diagnosis = None
        if wanted:
            qubits = self._register(begun["diagnosis"]) or width
            self.diagnosis = Diagnosis(qubits, max_flip_rate, shots, self._rz)
        self._diagnosed: list[Bits] = []
        self._flip_rate: float | None = None

    def _register(self, stored: dict[str, Any]) -> Register | None:
        """The device's own qubits, as they were when their probes began. Release 0.2 had none."""
        if stored:
            return Register(*stored["register"]) if stored.get("register") else None
        return self.backend.register() if isinstance(self.backend, HardwareBackend) else None

    def workloads(self, batches: Sequence[Batch], real: bool) -> list[Workload]:
        """What is still to be sent. `batches` are the `real` ones, or else at least as large."""
        parts = [("samples", Probes(batches, self._shots, self.noise, self._rz).requests(), real)]
        if self.diagnosis is not None:
            parts.append(("diagnosis", self.diagnosis.requests(), True))
        return [
            Workload(batch, shots, batches=1, pieces=distinct_pieces(batch) if known else None)
            for part, requests, known in parts
            for batch, shots in requests[self.measured(part) :]
        ]

    def measured(self, part: str) -> int:
        """How many of the requests for "samples", or for the "diagnosis", have been sent."""
        path = self._journal(part)
        if journal := path and Journal(path):
            journal.report_spending(self.backend)
        return next(n for n in itertools.count() if not (journal and journal.is_sent(n)))

    def run(self, batches: Sequence[Batch]) -> None:
        """Send everything that the journals do not hold."""
        if self.diagnosis is not None:
            requests, register = self.diagnosis.requests(), self.diagnosis.register
            self._diagnosed = self._send("diagnosis", requests, register)
        probes = Probes(batches, self._shots, self.noise, self._rz)
        samples = self._send("samples", probes.requests())
        self.p_values, self._flip_rate = probes.p_values(samples), probes.flip_rate(samples)
        if self._flip_rate is None and self.diagnosis is not None:
            self._flip_rate = self.diagnosis.flip_rate(self._diagnosed)

    @property
    def tests(self) -> int:
        """How many p-values the verdict rests on."""
        return sum(map(len, self.p_values.values())) + getattr(self.diagnosis, "tests", 0)

    def verdict(self, alpha: float, tests: int) -> dict[str, Any]:
        """The verdict, with each check's least p-value corrected for all the study's `tests`."""
        least = {check: min(found, default=1) for check, found in self.p_values.items()}
        report, faults = self._report(alpha, tests), list[str]()
        self.errors = report.errors if report else None
        if self.diagnosis is not None and report:
            least, faults = dict(report.p_values), list(report.faults)
        corrected = {check: min(1.0, p_value * tests) for check, p_value in least.items()}
        if self.noise is None:
            faults += self._too_noisy()
        elif failed := [check for check, p_value in corrected.items() if p_value <= alpha]:
            faults = [f"it fails on {', '.join(failed)}", *(report.faults if report else ())]
        return {
            "agrees": not faults,
            "noisy": bool(self.backend.noisy),
            "p_values": corrected,
            "flip_rate": self._flip_rate,
            "faults": faults,
            **({"errors": _as_data(self.errors)} if self.errors else {}),
        }

    def _too_noisy(self) -> list[str]:
        if self._flip_rate is None:
            raise checks.BadValue(
                "a flip rate needs bits that are certain, so runs of 2 generations or more"
            )
        if self._flip_rate <= self._max_flip_rate:
            return []
        return [f"{self._flip_rate:.1%} of the certain bits flip, above task.max_flip_rate"]

    def _report(self, alpha: float, tests: int) -> Report | None:
        """The diagnosis. Under known noise it only explains and is not planned, so must be free."""
        if self.diagnosis is not None:
            return self.diagnosis.report(self._diagnosed, alpha / tests)
        if self.backend.paid or self.noise is None:
            return None
        allowed = self._max_flip_rate + self.noise.readout + self.noise.depolarizing
        diagnosis = Diagnosis(self._width, allowed, self._shots, self._rz)
        samples = self._send("diagnosis", diagnosis.requests())
        return diagnosis.report(samples, alpha / diagnosis.tests)

    def _journal(self, part: str) -> Path | None:
        return self._base.journal_for(f"{part}-{self.label}")

    def _stored(self, part: str) -> dict[str, Any]:
        """The settings of a part's journal, if it has been begun."""
        path = self._journal(part)
        return dict(Journal(path).header.get("settings", {})) if path else {}

    def _send(self, part: str, requests: Requests, register: Register | None = None) -> list[Bits]:
        seed = self._base.seed_for(f"{part}-{self.label}")
        settings: dict[str, Any] = {"seed": seed} | ({"register": register} if register else {})
        settings |= {"rz": True} if self._rz else {}
        with ExitStack() as stack:
            journal = None
            if path := self._journal(part):
                journal = stack.enter_context(Journal(path, writing=True))
                journal.claim(settings, self.backend)
            sampler = BackendSampler(self.backend, seed, journal)
            samples = [sampler.samples(batch, shots) for batch, shots in requests]
            self.jobs += sampler.hardware_jobs()
            return samples


def _as_data(errors: ErrorMap) -> dict[str, dict[str, float]]:
    rows = [dict(zip(errors.qubits, row, strict=True)) for row in errors.shares.round(5).tolist()]
    return dict(zip(errors.gates, rows, strict=True))
