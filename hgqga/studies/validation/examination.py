"""The validation of one backend: what it is sent, the tests of its samples, and the verdict.

A backend with known noise, or none, is tested against the exact probabilities of an algorithm's
circuits. One with unknown noise is judged by its flip rate, which is the share of wrong bits among
those whose value is certain, and by a `Diagnosis`. Every backend also gets a `Signal`.

A *request* is a batch and its number of shots. The requests fall into two *parts*, "samples" and
"diagnosis", and each part has a journal of its own.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hgqga import checks, seeds
from hgqga.arrays import Bits
from hgqga.backends import Backend, HardwareBackend
from hgqga.backends.base import MAX_WIDTH, check_width, count_distinct_pieces, gates_of
from hgqga.backends.hardware.adapter import Register
from hgqga.backends.noise import Noise, known_noise
from hgqga.backends.numpy import NumpyBackend
from hgqga.engine.sampler import BackendSampler
from hgqga.ir import Batch, Circuit, Gate, Workload
from hgqga.ir.pieces import widest_piece
from hgqga.journal import Journal
from hgqga.studies.trial import Trial
from hgqga.studies.validation.diagnosis import Diagnosis, DiagnosisResult, ErrorMap
from hgqga.studies.validation.exact import (
    MAX_NARROW_PIECE,
    ExactDistribution,
    Signal,
    measure_signal,
)

_TOSSES = 48  # one call each, since shuffling can hide a frozen seed in a call with several draws
_MAX_WIDE_CIRCUITS = 8  # of a batch with wide pieces, each of which is slow on a noisy simulator

_H, _CNOT = Gate("H", (0,)), Gate("CNOT", (0, 1))
_RZ, _RY = Gate("RZ", (0,), 2.0), Gate("RY", (1,), 1.0)
_COIN = Batch.of([Circuit(1, [_H])])
# HGQGA's circuits lack these rotations. Each is shown beside another, which reveals its direction.
_ROTATION_CIRCUITS = {
    "RZ": Batch.of(
        [
            Circuit(2, [_H, _RZ, Gate("RZ", (0,), -0.5), _H]),
            Circuit(2, [_H, _CNOT, Gate("RZ", (1,), 2.0), _CNOT, _H]),
        ]
    ),
    "RX": Batch.of([Circuit(1, [Gate("RX", (0,), 1.0), _RZ, _H])]),
    "RZZ": Batch.of([Circuit(2, [_H, _RY, Gate("RZZ", (0, 1), 0.7), _RZ, _H])]),
}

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
        self.signal: Signal | None = None  # set by `run`, unless the circuits are fair coins
        self.circuit_count = 0  # of the algorithms' circuits that `run` has sampled
        self.jobs: list[dict[str, Any]] = []
        self.p_values: dict[str, list[float]] = {}  # by check
        self._base, self._width, self._shots = base, width, shots
        self._max_flip_rate = max_flip_rate
        self._diagnosis_samples: list[Bits] = []
        self._flip_rate: float | None = None

        # A resumed job must not spend more than it planned. If an older release began it, it may
        # have planned fewer gates, or no diagnosis, which would have been journalled before the
        # samples. It also sent every circuit, however wide.
        stored = {part: self._stored_settings(part) for part in ("diagnosis", "samples")}
        self._is_of_older_release = any(
            settings and "gates" not in settings for settings in stored.values()
        )
        testable = gates_of(backend) if backend.supports_rz else set()  # the tests all need RZ
        for settings in filter(None, stored.values()):
            testable &= set(settings.get("gates", ["RZ"] if settings.get("rz") else []))
        self._rotations = [name for name in _ROTATION_CIRCUITS if name in testable]
        planned_diagnosis = stored["diagnosis"] or not stored["samples"]
        self.diagnosis = None
        if self.noise is None and planned_diagnosis:
            qubits = self._register(stored["diagnosis"]) or width
            self.diagnosis = Diagnosis(qubits, max_flip_rate, shots, self._rotations)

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
        for batch in batches:
            check_width(widest_piece(batch), MAX_WIDTH, "validation")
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

    def run(self, batches: Sequence[Batch], signal_batches: int) -> None:
        """Sample `batches`, and test them against exact probabilities.

        The results go into `p_values`. `signal_batches` says how many batches, counted from the
        end, the `signal` is measured on. If the backend's noise is unknown, circuits that test each
        gate are sampled too, for `verdict` to judge.
        """
        if self.diagnosis is not None:
            requests, register = self.diagnosis.requests(), self.diagnosis.register
            self._diagnosis_samples = self._sample("diagnosis", requests, register)
        tests = self._sample_tests(batches)
        samples = self._sample("samples", tests.requests())
        self.circuit_count = sum(map(len, tests.batches))
        noiseless = [ExactDistribution(batch) for batch in tests.batches]
        seed = self._base.seed_for(f"reference-{self.label}")
        self.p_values = tests.p_values(samples, noiseless, seed)
        with_bits = list(zip(noiseless, samples, strict=False))  # the later samples are of tests
        self.signal = measure_signal(with_bits[-signal_batches:])
        wrong, certain = np.sum([exact.count_flips(bits) for exact, bits in with_bits], axis=0)
        if certain:
            self._flip_rate = float(wrong / certain)
        elif self.diagnosis is not None:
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
            "signal": self.signal.value if self.signal else None,
            "signal_error": self.signal.error if self.signal else None,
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
        diagnosis = Diagnosis(self._width, allowed_flip_rate, self._shots, self._rotations)
        samples = self._sample("diagnosis", diagnosis.requests())
        return diagnosis.judge(samples, alpha / diagnosis.test_count)

    def _sample_tests(self, batches: Sequence[Batch]) -> "_SampleTests":
        if not self._is_of_older_release:
            batches = list(map(_thin_out, batches))
        return _SampleTests(batches, self._shots, self.noise, self._rotations)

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
        if not self._is_of_older_release:
            settings["gates"] = self._rotations
        elif self._rotations:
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


def _thin_out(batch: Batch) -> Batch:
    """Return eight evenly spaced circuits of a batch, or all of it if its pieces are narrow."""
    if batch.size <= _MAX_WIDE_CIRCUITS or widest_piece(batch) <= MAX_NARROW_PIECE:
        return batch
    return batch.take(np.linspace(0, batch.size - 1, _MAX_WIDE_CIRCUITS).round().astype(int))


def _errors_as_dict(errors: ErrorMap) -> dict[str, dict[str, float]]:
    """Return the shares of wrong bits as `{gate: {qubit: share}}`, for the summary."""
    rows = [dict(zip(errors.qubits, row, strict=True)) for row in errors.shares.round(5).tolist()]
    return dict(zip(errors.gates, rows, strict=True))


# The tests against exact probabilities.


@dataclass(frozen=True)
class _SampleTests:
    """Lists the batches that test a backend on an algorithm's circuits, and tests their bits."""

    batches: Sequence[Batch]
    shots: int
    noise: Noise | None  # if it is unknown, there is no distribution to test against
    rotations: Sequence[str]  # the gates of `_ROTATION_CIRCUITS` to test

    def requests(self) -> list[Request]:
        """Return the batches to sample, with their shots, in the order that `p_values` expects."""
        requests = [(batch, self.shots) for batch in self.batches]
        if self.noise is None:
            return requests
        # Equal circuits must be drawn afresh, both within one call and from one call to the next.
        doubled = [(batch.repeated(2), 1) for batch in self.batches]
        requests += doubled + doubled + [(_COIN, 1)] * _TOSSES
        return requests + [(_ROTATION_CIRCUITS[name], self.shots) for name in self.rotations]

    def p_values(
        self, samples: Sequence[Bits], noiseless: Sequence[ExactDistribution], seed: int
    ) -> dict[str, list[float]]:
        """Return lists of p-values, under "outcomes", "independence" and "fresh draws".

        They test the outcomes' frequencies, the independence of qubits, and that no draw is
        repeated. `samples` are the bits of each batch that `requests()` returned. `noiseless` holds
        the probabilities of each of `batches` without noise. Under noise, wide pieces are compared
        with samples of `numpy`, which are drawn from `seed`.
        """
        if self.noise is None:
            return {}
        outcomes, independence, fresh = [], [], []
        count = len(self.batches)
        for index, batch in enumerate(self.batches):
            many_shots, first_call, second_call = samples[index : 3 * count : count]
            if self.noise.depolarizing and widest_piece(batch) > MAX_NARROW_PIECE:
                simulator = NumpyBackend(**self.noise.rates())
                reference = simulator.run(batch, self.shots, seeds.derive(seed, index))
                p_values = noiseless[index].two_sample_p_values(many_shots, reference)
                outcomes += p_values.tolist()
                continue
            exact = ExactDistribution(batch, self.noise) if self.noise else noiseless[index]
            outcomes += exact.outcome_p_values(many_shots).tolist()
            if self.noise:
                outcomes.append(exact.error_p_value(many_shots, noiseless[index]))
            independence += exact.independence_p_values(many_shots).tolist()
            original, copy = np.split(first_call, 2)
            fresh.append(exact.repeat_p_value(original, copy))
            fresh.append(exact.repeat_p_value(original, second_call[: len(original)]))
        for name, bits in zip(self.rotations, samples[3 * count + _TOSSES :], strict=True):
            exact = ExactDistribution(_ROTATION_CIRCUITS[name], self.noise)
            outcomes += exact.outcome_p_values(bits).tolist()
        tosses = np.hstack(samples[3 * count :][:_TOSSES])
        fresh += ExactDistribution(_COIN, self.noise).outcome_p_values(tosses).tolist()
        return {"outcomes": outcomes, "independence": independence, "fresh draws": fresh}
