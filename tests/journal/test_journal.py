import errno
import json
import math
import os
import shutil
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hgqga
from hgqga import HGQGA, Optimizer, minimize
from tests.faulty import Broken
from tests.spies import Counted, bowl, same_history

UNIT = [(0, 1)]
SHORT = {"algorithm": HGQGA(levels=2, iterations=0), "seed": 1}


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


def test_stopped_at_each_evaluation_in_turn(algorithm, tmp_path):
    whole = minimize(bowl, UNIT, algorithm=algorithm, seed=7)
    for stop in range(1, whole.nfev + 1):
        journal, error = tmp_path / str(stop), [KeyboardInterrupt, OSError][stop % 2]
        with pytest.raises(error):
            minimize(Counted(bowl, stop, error), UNIT, algorithm=algorithm, seed=7, journal=journal)
        function = Counted()
        assert same_history(minimize(function, UNIT, algorithm=algorithm, journal=journal), whole)
        assert len(function.points) == whole.nfev - stop + 1


KILLED = """
import os, signal, sys, hgqga
from tests.spies import bowl
import portalocker  # once, and not in each fork
os.fsync = lambda descriptor: None
hgqga.minimize(bowl, (0, 1), maxfev=3)
for stop in range(1, 73):
    if os.fork() == 0:
        calls = []
        def function(x):
            calls.append(x)
            if len(calls) == stop:
                os.kill(os.getpid(), signal.SIGKILL)
            return bowl(x)
        hgqga.minimize(function, (0, 1), seed=7, journal=f"{sys.argv[1]}/{stop}")
        os._exit(0)
    assert os.WTERMSIG(os.wait()[1]) == signal.SIGKILL
"""


def test_killed_at_each_of_its_72_evaluations(tmp_path):
    subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path], check=True, cwd=Path(__file__).parents[2]
    )
    whole = minimize(bowl, UNIT, seed=7)
    for stop in range(1, 73):
        function = Counted()
        assert same_history(minimize(function, UNIT, journal=tmp_path / str(stop)), whole)
        assert len(function.points) == 73 - stop
    assert len(list(tmp_path.iterdir())) == 72


def test_each_value_is_synced_before_the_next_call(journal, monkeypatch):
    synced, fsync, at_call = [], os.fsync, []
    monkeypatch.setattr(os, "fsync", lambda d: (fsync(d), synced.append(journal.read_text())))
    minimize(
        lambda x: at_call.append(synced[-1].count('"values"')) or 0, UNIT, journal=journal, **SHORT
    )
    assert at_call == list(range(6))


def test_a_finished_run_asks_for_nothing_and_writes_nothing(algorithm, journal):
    def odd(x):
        return math.nan if x[0] < 0.2 else math.inf if x[0] > 0.9 else bowl(x)

    options = {"algorithm": algorithm, "journal": journal, "cache": True, "x0": 0.1, "target": 1e-9}
    first = hgqga.minimize_many(odd, UNIT, 3, backend=Broken(at=99), **options)
    before = journal.read_bytes()
    again = hgqga.minimize_many(pytest.fail, UNIT, 3, backend=Broken(at=1), **options)
    assert all(map(same_history, first, again))
    assert journal.read_bytes() == before
    for line in before.splitlines():
        json.loads(line, parse_constant=pytest.fail)


def test_a_journal_cut_at_any_byte_resumes(journal):
    whole = minimize(bowl, UNIT, journal=journal, **SHORT)
    content = journal.read_bytes()
    for cut in range(len(content)):
        journal.write_bytes(content[:cut])
        function = Counted()
        assert same_history(minimize(function, UNIT, journal=journal, **SHORT), whole)
        kept = sum(
            b'"values"' in line and line.endswith(b"}") for line in content[:cut].split(b"\n")
        )
        assert len(function.points) == 6 - kept
        assert journal.read_bytes().rstrip() == content.rstrip()


def refused_untouched(journal, said, bounds=UNIT, **options):
    before = journal.read_bytes()
    with pytest.raises(ValueError, match=said):
        minimize(pytest.fail, bounds, journal=journal, **{**SHORT, **options})
    assert journal.read_bytes() == before


def test_any_other_damage_is_refused(journal):
    minimize(bowl, UNIT, journal=journal, **SHORT)
    content = journal.read_bytes()
    lines = content.splitlines(keepends=True)
    changed = [content[:i] + b"#" + content[i + 1 :] for i in range(0, len(content) - 1, 7)]
    changed += [content.replace(b'"fun":[0.', b'"fun":[1.', 1), b"".join(lines[:2] + lines[3:])]
    changed += [content + lines[-1], b"".join(lines[1:]), b"my notes", b'{"a": 1}\n', b"\xff\xfe\n"]
    for damaged in changed:
        journal.write_bytes(damaged)
        refused_untouched(journal, "damaged at line|not an hgqga journal")


def test_a_newer_format_is_refused(journal):
    minimize(bowl, UNIT, journal=journal, **SHORT)
    journal.write_text(journal.read_text().replace('"version":2', '"version":4'))
    refused_untouched(journal, "format version 4, which is newer")


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"bounds": (0, 2)}, "bounds was"),
        ({"algorithm": HGQGA(levels=2, iterations=0, mu=0.3)}, "algorithm.mu was 0.15"),
        ({"algorithm": "adaptive"}, "algorithm.name was 'hgqga'"),
        ({"backend": "cirq"}, "backend.name was 'numpy'"),
        ({"maxfev": 4}, "maxfev was None"),
        ({"cache": True}, "cache was False"),
        ({"args": (2,)}, "args was"),
    ],
)
def test_other_settings_are_named(journal, options, said):
    minimize(bowl, UNIT, journal=journal, **SHORT)
    journal.write_bytes(journal.read_bytes()[:-9])  # even a torn line must stay as it is
    refused_untouched(journal, said, **options)


def test_a_second_writer_is_refused_until_the_first_lets_go(journal):
    with Optimizer(UNIT, journal=journal, **SHORT) as first:
        first.tell(bowl(first.ask().T))
        refused_untouched(journal, "in use by another live run")
    with Optimizer(UNIT, journal=journal, **SHORT) as second:
        assert second.result().nfev == 3
        second.tell(bowl(second.ask().T))
        assert second.done
    assert Optimizer(UNIT, journal=journal, **SHORT).done


ORPHAN = """
import os, signal, sys, hgqga
def function(x):
    ready, told = os.pipe()
    if os.fork() == 0:
        os.write(told, b"!")
        sys.stdin.read()  # lives on until the test closes the pipe
        os._exit(0)
    os.read(ready, 1)
    os.kill(os.getpid(), signal.SIGKILL)
hgqga.minimize(function, (0, 1), journal=sys.argv[1])
"""


def test_a_dead_runs_forked_worker_holds_no_lock(journal):
    with subprocess.Popen([sys.executable, "-c", ORPHAN, journal], stdin=subprocess.PIPE) as parent:
        assert parent.wait() == -signal.SIGKILL
        assert minimize(bowl, UNIT, journal=journal).nfev == 72


def test_workers_keep_the_values_that_arrive_beside_a_failure(journal):
    first = minimize(bowl, UNIT, **SHORT).history.x[:3, 0]
    with ThreadPoolExecutor(3) as threads, pytest.raises(ZeroDivisionError):
        minimize(
            lambda x: bowl(x) + 0 / int(x[0] != first[0]),
            UNIT,
            journal=journal,
            workers=threads.map,
            **SHORT,
        )
    function = Counted()
    minimize(function, UNIT, journal=journal, **SHORT)
    assert len(function.points) == 3 + np.sum(first == first[0])


def test_a_stored_journal_of_format_1_resumes(journal):
    """The file was written by the first release, and stopped at its 40th evaluation."""
    shutil.copy(Path(__file__).parents[1] / "stored" / "journal_v1.jsonl", journal)
    function = Counted()
    result = minimize(function, [(0, 1), (-3, 100)], integrality=[False, True], journal=journal)
    assert (result.seed, result.nfev, len(function.points)) == (11, 72, 33)
    assert result.history.fun == pytest.approx(bowl(result.history.x.T))


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_or_folder_syncs(journal, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr("portalocker.portalocker.LOCKER", refuse)
    monkeypatch.setattr(os, "fsync", fsync)
    for function in bowl, pytest.fail:
        with pytest.warns(UserWarning, match="has no locks"):
            assert minimize(function, UNIT, journal=journal, **SHORT).nfev == 6
