import threading

import numpy as np
import pytest

import hgqga
from hgqga.backends.numpy import NumpyBackend
from hgqga.ir import Batch, Circuit, Gate
from tests.faulty import Broken

ONE_HOT = Batch.of([Circuit(7, [Gate("X", (q,))]) for q in range(7)])


def test_members_work_at_once_on_their_shares():
    meeting, sizes = threading.Barrier(3), []

    class Member(NumpyBackend):
        def sample(self, batch, shots, seed):
            sizes.append(batch.size)
            meeting.wait(30)
            return super().sample(batch, shots, seed)

    pool = hgqga.get_backend("pool", backends=[Member(), Member(), Member()])
    assert np.array_equal(pool.run(ONE_HOT, 1, 0)[:, 0], np.eye(7))
    assert sorted(sizes) == [2, 2, 3]


def test_the_others_take_a_failed_members_share(caplog):
    broken = Broken(at=2)
    pool = hgqga.get_backend("pool", backends=["numpy", broken, "cirq:density_matrix"])
    for seed in range(4):
        assert np.array_equal(pool.run(ONE_HOT, 1, seed)[:, 0], np.eye(7))
    assert broken.calls == 2
    assert caplog.messages == [
        "broken failed: the cable is out. The others in the pool take its share."
    ]


def test_a_single_run_uses_every_member():
    members = [Broken(at=99), Broken(at=99)]
    hgqga.minimize(sum, (0, 1), backend=hgqga.get_backend("pool", backends=members), seed=0)
    assert sum(member.calls for member in members) == 24
    assert all(member.calls for member in members)


def test_it_fails_when_all_do():
    with pytest.raises(hgqga.BackendError, match=r"every backend.*cable is out"):
        hgqga.get_backend("pool", backends=[Broken(), Broken()]).run(ONE_HOT, 1, 0)
