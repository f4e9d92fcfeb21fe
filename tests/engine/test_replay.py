"""Resuming after a user has edited their algorithm, so that it no longer replays its journal."""

import numpy as np
import pytest

import hgqga
from hgqga.ir import Batch
from tests.spies import Counted, bowl

BOX = [(0, 1), (-5, 5)]


def written_with(qubits, generations=99, can_restart=False):
    """A version of a user's algorithm. Its circuits have so many qubits, or it has none."""

    class Mine(hgqga.Algorithm):
        observes = can_restart

        def search(self, run):
            for _ in range(generations):
                if qubits:
                    yield Batch.from_angles(np.zeros((1, qubits)))
                yield run.point(run.rng.random((2, len(run.low))))

    return Mine()


def minimize(function, algorithm, journal):
    return hgqga.minimize(function, BOX, algorithm=algorithm, maxfev=12, seed=1, journal=journal)


def stopped_journal(folder, algorithm, evaluations):
    with pytest.raises(KeyboardInterrupt):
        minimize(Counted(fail_at=evaluations + 1), algorithm, folder / "run.jsonl")
    return folder / "run.jsonl"


# Before and after the edit, the evaluations that are stored, and what then differs.
EDITS = [
    ({"qubits": 2}, {"qubits": 3}, 5, "the circuits of batch 0"),
    ({"qubits": 2}, {"qubits": 3}, 0, "the circuits of batch 0"),
    ({"qubits": 0}, {"qubits": 2}, 5, "the circuits of step 0"),
    ({"qubits": 2}, {"qubits": 2, "generations": 1}, 5, "the lengths of its runs"),
]


@pytest.mark.parametrize(("before", "after", "evaluations", "difference"), EDITS)
def test_an_algorithm_that_cannot_restart_is_refused(
    tmp_path, before, after, evaluations, difference
):
    journal = stopped_journal(tmp_path, written_with(**before), evaluations)
    content = journal.read_bytes()
    with pytest.raises(ValueError, match=f"does not replay here: {difference} differ"):
        minimize(pytest.fail, written_with(**after), journal)
    assert journal.read_bytes() == content


@pytest.mark.parametrize(("before", "after", "evaluations", "difference"), EDITS)
def test_an_algorithm_that_can_restart_keeps_every_evaluation(
    tmp_path, before, after, evaluations, difference
):
    journal = stopped_journal(tmp_path, written_with(**before, can_restart=True), evaluations)
    (stored,), function = hgqga.load(journal), Counted()
    edited = written_with(**after, can_restart=True)
    result = minimize(function, edited, journal)
    assert np.array_equal(result.history.x[:evaluations], stored.history.x)
    assert result.nfev == evaluations + len(function.points) > evaluations
    assert result.fun == bowl(result.x)
    assert np.array_equal(minimize(pytest.fail, edited, journal).history.x, result.history.x)
