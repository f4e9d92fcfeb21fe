"""The validation of one backend: what it is sent, the tests of its samples, and the verdict.

A backend with known noise, or none, is tested against the exact probabilities of an algorithm's
circuits. One with unknown noise is judged by its flip rate, which is the share of wrong bits among
those whose value is certain, and by a `Diagnosis`.

A *request* is a batch and its number of shots. The requests fall into two *parts*, "samples" and
"diagnosis", and each part has a journal of its own.
"""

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
from hgqga.backends.base import count_distinct_pieces
from hgqga.backends.hardware.adapter import Register
from hgqga.backends.noise import NOISELESS, Noise, known_noise
from hgqga.backends.states import marginals, noisy_probabilities
from hgqga.engine.sampler import BackendSampler
from hgqga.ir import Batch, Circuit, Gate, Pieces, Workload, split
from hgqga.journal import Journal
from hgqga.studies.trial import Trial
from hgqga.studies.validation.diagnosis import Diagnosis, DiagnosisResult, ErrorMap

_CERTAIN = 1e-12  # a probability this near 0 or 1 differs from it only by rounding
_TOSSES = 48  # one call each, since shuffling can hide a frozen seed in a call with several draws

_H, _CNOT = Gate("H", (0,)), Gate("CNOT", (0, 1))
_COIN = Batch.of([Circuit(1, [_H])])
# HGQGA's circuits have no RZ. These show its angle on a lone qubit, and on an entangled one.
_RZ_CIRCUITS = Batch.of(
    [
        Circuit(2, [_H, Gate("RZ", (0,), 2.0), Gate("RZ", (0,), -0.5), _H]),
        Circuit(2, [_H, _CNOT, Gate("RZ", (1,), 2.0), _CNOT, _H]),
    ]
)

Request = tuple[Batch, int]


class Examination:
    """Validates one backend: sends it test circuits, and judges their samples.

    `base` is the call that gives the seeds and the journals' paths, and `width` is the number of
    qubits to test on a backend that does not list its own.
    """

    def __init__(
        self,
        label: str,
        backend: Backend,
        base: Trial,
        width: int,
        shots: int,
        max_flip_rate: float,
    ) -> None:
        self.backend, self.label = backend, label
        self.noise = known_noise(backend)  # None if it is unknown
        self.errors: ErrorMap | None = None  # set by `verdict`
        self.jobs: list[dict[str, Any]] = []
        self.p_values: dict[str, list[float]] = {}  # by check
        self._base, self._width, self._shots = base, width, shots
        self._max_flip_rate = max_flip_rate
        self._diagnosis_samples: list[Bits] = []
        self._flip_rate: float | None = None

        # A resumed job must not spend more than it planned. If an older release began it, it may
        # have planned no RZ, or no diagnosis, which would have been journalled before the samples.
        stored = {part: self._stored_settings(part) for part in ("diagnosis", "samples")}
        planned_rz = all(settings.get("rz") for settings in stored.values() if settings)
        planned_diagnosis = stored["diagnosis"] or not stored["samples"]
        self._tests_rz = backend.supports_rz and planned_rz
        self.diagnosis = None
        if self.noise is None and planned_diagnosis:
            qubits = self._register(stored["diagnosis"]) or width
            self.diagnosis = Diagnosis(qubits, max_flip_rate, shots, self._tests_rz)

    def _register(self, stored: dict[str, Any]) -> Register | None:
        """Return the names of the qubits to test: as `stored` in a journal, or from the backend.

        The result is None if the backend does not list its qubits.
        """
        if stored:  # release 0.2 stored no register
            return Register(*stored["register"]) if stored.get("register") else None
        return self.backend.register() if isinstance(self.backend, HardwareBackend) else None

    def workloads(self, batches: Sequence[Batch], are_real: bool) -> list[Workload]:
        """Return the circuits and shots that are still to be sent, for the backend to price.

        That is the algorithm's `batches` and the test circuits, less any that a resumed job has
        sent. If `are_real` is False, `batches` only stand in for circuits of at most their size.
        """
        parts = [("samples", self._sample_tests(batches).requests(), are_real)]
        if self.diagnosis is not None:
            parts.append(("diagnosis", self.diagnosis.requests(), True))
        return [
            Workload(
                batch, shots, batches=1, pieces=count_distinct_pieces(batch) if is_real else None
            )
            for part, requests, is_real in parts
            for batch, shots in requests[self.count_sent(part) :]
        ]

    def count_sent(self, part: str) -> int:
        """Return how many batches a resumed validation has sent already in one `part`.

        The part is "samples" (the algorithm's circuits) or "diagnosis" (the gate tests). The cost
        of those batches is also added to the backend's spending.
        """
        path = self._journal_path(part)
        if path is None:
            return 0
        journal, count = Journal(path), 0
        journal.report_spending(self.backend)
        while journal.is_sent(count):
            count += 1
        return count

    def run(self, batches: Sequence[Batch]) -> None:
        """Sample an algorithm's `batches`, and test them against exact probabilities.

        The results go into `p_values`. If the backend's noise is unknown, circuits that test each
        gate are sampled too, for `verdict` to judge.
        """
        if self.diagnosis is not None:
            requests, register = self.diagnosis.requests(), self.diagnosis.register
            self._diagnosis_samples = self._sample("diagnosis", requests, register)
        tests = self._sample_tests(batches)
        samples = self._sample("samples", tests.requests())
        self.p_values, self._flip_rate = tests.p_values(samples), tests.flip_rate(samples)
        if self._flip_rate is None and self.diagnosis is not None:
            self._flip_rate = self.diagnosis.flip_rate(self._diagnosis_samples)

    @property
    def test_count(self) -> int:
        """The number of p-values on which this backend's verdict rests."""
        in_diagnosis = 0 if self.diagnosis is None else self.diagnosis.test_count
        return sum(map(len, self.p_values.values())) + in_diagnosis

    def verdict(self, alpha: float, test_count: int) -> dict[str, Any]:
        """Return whether the backend passes at the level `alpha`, with its p-values and faults.

        The p-values are multiplied by the whole study's `test_count` (Bonferroni).
        """
        least_p = {check: min(p_values, default=1) for check, p_values in self.p_values.items()}
        diagnosed, faults = self._diagnose(alpha, test_count), list[str]()
        self.errors = diagnosed.errors if diagnosed else None
        if self.diagnosis is not None and diagnosed:
            least_p, faults = dict(diagnosed.p_values), list(diagnosed.faults)
        corrected = {check: min(1.0, p_value * test_count) for check, p_value in least_p.items()}
        if self.noise is None:
            faults += self._flip_rate_faults()
        elif failed := [check for check, p_value in corrected.items() if p_value <= alpha]:
            faults = [f"it fails on {', '.join(failed)}", *(diagnosed.faults if diagnosed else ())]
        verdict = {
            "agrees": not faults,
            "noisy": bool(self.backend.noisy),
            "p_values": corrected,
            "flip_rate": self._flip_rate,
            "faults": faults,
        }
        if self.errors:
            verdict["errors"] = _errors_as_dict(self.errors)
        return verdict

    def _flip_rate_faults(self) -> list[str]:
        """Return a list with one message if the bit-flip rate is too high, or an empty list."""
        if self._flip_rate is None:
            raise checks.BadValue(
                "a flip rate needs bits that are certain, so runs of 2 generations or more"
            )
        if self._flip_rate <= self._max_flip_rate:
            return []
        return [f"{self._flip_rate:.1%} of the certain bits flip, above task.max_flip_rate"]

    def _diagnose(self, alpha: float, test_count: int) -> DiagnosisResult | None:
        """Find out which gates give wrong bits on which qubits, at the significance level `alpha`.

        For a backend of unknown noise, the test circuits were sampled in `run`, and `alpha` is
        divided among `test_count` tests. For a free simulator they are sampled now, to show where a
        failure lies. For any other backend the result is None.
        """
        if self.diagnosis is not None:
            return self.diagnosis.judge(self._diagnosis_samples, alpha / test_count)
        if self.backend.paid or self.noise is None:
            return None
        allowed_flip_rate = self._max_flip_rate + self.noise.readout + self.noise.depolarizing
        diagnosis = Diagnosis(self._width, allowed_flip_rate, self._shots, self._tests_rz)
        samples = self._sample("diagnosis", diagnosis.requests())
        return diagnosis.judge(samples, alpha / diagnosis.test_count)

    def _sample_tests(self, batches: Sequence[Batch]) -> "_SampleTests":
        return _SampleTests(batches, self._shots, self.noise, self._tests_rz)

    def _journal_path(self, part: str) -> Path | None:
        return self._base.journal_for(f"{part}-{self.label}")

    def _stored_settings(self, part: str) -> dict[str, Any]:
        """Return the settings that one part of a resumed validation was begun with, or else {}."""
        path = self._journal_path(part)
        return dict(Journal(path).header.get("settings", {})) if path else {}

    def _sample(
        self, part: str, requests: Sequence[Request], register: Register | None = None
    ) -> list[Bits]:
        """Return the bits of each (batch, shots): from the journal named `part`, or newly measured.

        `register` is the device's qubits under test, which the journal records.
        """
        seed = self._base.seed_for(f"{part}-{self.label}")
        settings: dict[str, Any] = {"seed": seed}
        if register:
            settings["register"] = register
        if self._tests_rz:
            settings["rz"] = True
        with ExitStack() as stack:
            journal = None
            if path := self._journal_path(part):
                journal = stack.enter_context(Journal(path, writing=True))
                journal.claim(settings, self.backend)
            sampler = BackendSampler(self.backend, seed, journal)
            samples = [sampler.samples(batch, shots) for batch, shots in requests]
            self.jobs += sampler.hardware_jobs()
            return samples


def _errors_as_dict(errors: ErrorMap) -> dict[str, dict[str, float]]:
    """Return the shares of wrong bits as `{gate: {qubit: share}}`, for the summary."""
    rows = [dict(zip(errors.qubits, row, strict=True)) for row in errors.shares.round(5).tolist()]
    return dict(zip(errors.gates, rows, strict=True))


# The tests against exact probabilities.


@dataclass(frozen=True)
class _SampleTests:
    """Lists the batches that test a backend on an algorithm's circuits, and analyses their bits."""

    batches: Sequence[Batch]
    shots: int
    noise: Noise | None  # if it is unknown, only the flip rate can be measured
    tests_rz: bool

    def requests(self) -> list[Request]:
        """Return the batches to sample, with their shots, in the order that `p_values` expects."""
        requests = [(batch, self.shots) for batch in self.batches]
        if self.noise is None:
            return requests
        # Equal circuits must be drawn afresh, both within one call and from one call to the next.
        doubled = [(batch.repeated(2), 1) for batch in self.batches]
        requests += doubled + doubled + [(_COIN, 1)] * _TOSSES
        if self.tests_rz:
            requests.append((_RZ_CIRCUITS, self.shots))
        return requests

    def flip_rate(self, samples: Sequence[Bits]) -> float | None:
        """Return the share of errors among the bits with a deterministic value, or None if none."""
        counts = [
            _ExactDistribution(batch).count_flips(bits)
            for batch, bits in zip(self.batches, samples, strict=False)
        ]
        wrong, certain = np.sum(counts, axis=0)
        return float(wrong / certain) if certain else None

    def p_values(self, samples: Sequence[Bits]) -> dict[str, list[float]]:
        """Return lists of p-values, under "outcomes", "independence" and "fresh draws".

        They test the outcomes' frequencies, the independence of qubits, and that no draw is
        repeated. `samples` are the bits of each batch that `requests()` returned.
        """
        if self.noise is None:
            return {}
        outcomes, independence, fresh = [], [], []
        count = len(self.batches)
        for index, batch in enumerate(self.batches):
            exact = _ExactDistribution(batch, self.noise)
            many_shots, first_call, second_call = samples[index : 3 * count : count]
            outcomes += exact.outcome_p_values(many_shots).tolist()
            if self.noise:
                outcomes.append(exact.error_p_value(many_shots))
            independence += exact.independence_p_values(many_shots).tolist()
            original, copy = np.split(first_call, 2)
            fresh.append(exact.repeat_p_value(original, copy))
            fresh.append(exact.repeat_p_value(original, second_call[: len(original)]))
        if self.tests_rz:
            exact = _ExactDistribution(_RZ_CIRCUITS, self.noise)
            outcomes += exact.outcome_p_values(samples[-1]).tolist()
        tosses = np.hstack(samples[3 * count :][:_TOSSES])
        fresh += _ExactDistribution(_COIN, self.noise).outcome_p_values(tosses).tolist()
        return {"outcomes": outcomes, "independence": independence, "fresh draws": fresh}


class _ExactDistribution:
    """The exact outcome probabilities of a batch, against which samples are tested.

    They are held for each piece, which is a group of qubits that gates connect. Every method takes
    the batch's bits with shape (circuits, shots, width).
    """

    def __init__(self, batch: Batch, noise: Noise = NOISELESS) -> None:
        self._groups = [
            (pieces, noisy_probabilities(pieces.batch, noise).clip(0, 1)) for pieces in split(batch)
        ]
        self._p_one = np.empty((batch.size, batch.width))  # each qubit's probability of a 1
        self._piece = np.empty((batch.size, batch.width), np.int64)  # the first qubit of its piece
        for pieces, chances in self._groups:
            positions = pieces.circuits[:, None], pieces.qubits
            self._p_one[positions] = marginals(chances)
            self._piece[positions] = pieces.qubits[:, :1]

    def outcome_p_values(self, bits: Bits) -> Floats:
        """Return a p-value for the frequency of each outcome of each connected group of qubits."""
        p_values = []
        for pieces, chances in self._groups:
            outcomes = _piece_outcomes(pieces, bits)
            counts = np.array([np.bincount(row, minlength=chances.shape[1]) for row in outcomes])
            p_values.append(_binomial_test(counts, bits.shape[1], chances).ravel())
        return np.concatenate(p_values)

    def error_p_value(self, bits: Bits) -> float:
        """Test the total count of the outcomes that only noise can give, and return the p-value.

        An error rate that is a little off shows here long before it does in any one outcome.
        """
        errors, error_chances = 0, []
        for pieces, chances in self._groups:
            is_error = noisy_probabilities(pieces.batch, NOISELESS) < _CERTAIN
            errors += np.take_along_axis(is_error, _piece_outcomes(pieces, bits), axis=1).sum()
            error_chances += (chances * is_error).sum(axis=1)[is_error.any(axis=1)].tolist()
        chance = np.clip(np.mean(error_chances or 0), 0, 1)
        return float(_binomial_test(np.array(errors), len(error_chances) * bits.shape[1], chance))

    def independence_p_values(self, bits: Bits) -> Floats:
        """Return p-values that qubits q and q + 1 are independent where no gate joins them."""
        apart = self._piece[:, 1:] != self._piece[:, :-1]
        both_one = (bits[..., 1:] & bits[..., :-1]).sum(axis=1)
        p_both_one = self._p_one[:, 1:] * self._p_one[:, :-1]
        return _binomial_test(both_one[apart], bits.shape[1], p_both_one[apart])

    def repeat_p_value(self, first: Bits, second: Bits) -> float:
        """Test that two one-shot samples are independent draws, and return the p-value.

        The test counts the subcircuits that gave the same outcome both times.
        """
        agreements = sum(
            np.sum(_piece_outcomes(pieces, first) == _piece_outcomes(pieces, second))
            for pieces, _ in self._groups
        )
        p_agree = np.concatenate([np.sum(chances**2, axis=1) for _, chances in self._groups])
        # The spread of a sum of unequal coins is at most that of equal ones with the same mean.
        return float(_binomial_test(np.array(agreements), len(p_agree), p_agree.mean().clip(0, 1)))

    def count_flips(self, bits: Bits) -> tuple[int, int]:
        """Count the bits whose value is certain, and return (the wrong ones, all of them)."""
        certain = np.minimum(self._p_one, 1 - self._p_one) < _CERTAIN
        wrong = (bits != (self._p_one > 0.5)[:, None]).sum(axis=1)
        return int(wrong[certain].sum()), int(certain.sum()) * bits.shape[1]


def _piece_outcomes(pieces: Pieces, bits: Bits) -> Ints:
    """Read each subcircuit's bits as a binary number, with shape (subcircuits, shots)."""
    weights = 1 << np.arange(pieces.batch.width)[::-1]
    return np.asarray(weights @ bits[pieces.circuits[:, None], :, pieces.qubits])


def _binomial_test(counts: Ints, trials: int, chances: Floats) -> Floats:
    """Return exact two-sided p-values of binomial counts, as twice the smaller tail."""
    below = stats.binom.cdf(counts, trials, chances)
    above = stats.binom.sf(counts - 1, trials, chances)
    return np.asarray(np.minimum(1, 2 * np.minimum(below, above)))
