import os
import signal
import sys
import time

import pytest

from hgqga import cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere nothing is forked")


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    monkeypatch.setattr(cores, "_cores", lambda: 2)


def once_helped(tmp_path, in_helper, in_caller=lambda: "first"):
    """Two tasks, of which the caller's waits until a helper has taken the other."""
    caller, mark = os.getpid(), tmp_path / "helper"

    def first():
        while not mark.exists():
            time.sleep(0.01)
        return in_caller()

    def second():
        if os.getpid() == caller:
            return "by the caller"
        (tmp_path / "draft").write_text(str(os.getpid()))
        (tmp_path / "draft").replace(mark)
        return in_helper()

    return [first, second]


def test_results_come_in_order():
    assert cores.shared_out([lambda n=n: n * n for n in range(50)]) == [n * n for n in range(50)]
    assert cores.shared_out([]) == []


def test_a_helper_does_its_share(tmp_path):
    assert cores.shared_out(once_helped(tmp_path, lambda: "helped")) == ["first", "helped"]


@pytest.mark.parametrize(
    "mishap", [lambda: 1 / 0, lambda: os.kill(os.getpid(), signal.SIGKILL), lambda: time.sleep(99)]
)
def test_the_caller_makes_up_for_a_helper(tmp_path, monkeypatch, capfd, mishap):
    monkeypatch.setattr(cores, "_PATIENCE", 0.1)
    assert cores.shared_out(once_helped(tmp_path, mishap)) == ["first", "by the caller"]
    assert capfd.readouterr() == ("", "")


def test_a_tasks_error_is_raised_in_the_caller():
    with pytest.raises(ZeroDivisionError):
        cores.shared_out([lambda: time.sleep(0.1), lambda: 1 / 0])


def test_ctrl_c_ends_the_helper(tmp_path):
    tasks = once_helped(
        tmp_path, lambda: time.sleep(99), lambda: signal.raise_signal(signal.SIGINT)
    )
    with pytest.raises(KeyboardInterrupt):
        cores.shared_out(tasks)
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "helper").read_text()), 0)


def test_a_helper_runs_none_of_the_callers_signal_handlers(tmp_path):
    """Slurm's warning would otherwise requeue a job twice."""
    before = signal.signal(signal.SIGUSR2, lambda *_: (tmp_path / "handled").touch())
    try:
        tasks = once_helped(tmp_path, lambda: signal.raise_signal(signal.SIGUSR2))
        assert cores.shared_out(tasks) == ["first", None]
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert not (tmp_path / "handled").exists()


def signing(path, seconds=0.0):
    """A task that leaves its process's id."""
    return lambda: (time.sleep(seconds), path.write_text(str(os.getpid())))


def test_a_task_aside_is_done_at_once_without_a_background(tmp_path):
    cores.aside(signing(tmp_path / "task"))
    assert (tmp_path / "task").read_text() == str(os.getpid())


def test_a_background_ends_with_its_tasks_done_even_after_ctrl_c(tmp_path):
    def sweep():
        with cores.background():
            for number in range(5):
                cores.aside(signing(tmp_path / str(number), 0.05))
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        sweep()
    assert len({(tmp_path / str(number)).read_text() for number in range(5)}) == 5


def test_a_failure_in_the_background_is_raised_at_its_end(tmp_path):
    def sweep():
        with cores.background():
            for name in "first", "no/folder", "third", "fourth", "last":
                cores.aside(signing(tmp_path / name))

    with pytest.raises(FileNotFoundError):
        sweep()
    assert (tmp_path / "last").exists()
