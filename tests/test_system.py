"""Windows and macOS, as far as Linux can stand in for them."""

import fcntl
import os
import subprocess
from pathlib import PureWindowsPath

import pytest

import hgqga
from hgqga import system
from hgqga.cli.job import resume_command
from tests.spies import bowl


def test_on_windows_no_byte_of_a_live_journal_is_locked(tmp_path, monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)
    path = tmp_path / "lab.jsonl"
    with hgqga.Optimizer([(0, 1)], journal=path) as lab:
        lab.tell(bowl(lab.ask().T))
        with path.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)  # it would raise
        assert hgqga.load(path)[0].nfev == 3
        with pytest.raises(ValueError, match="another live run"):
            hgqga.Optimizer([(0, 1)], journal=path)


@pytest.mark.parametrize("folder", [r"C:\runs\a", r"C:\Users\Zoë K\my runs", "D:\\a b\\"])
def test_on_windows_the_resume_command_has_its_shells_quotes(monkeypatch, folder):
    monkeypatch.setattr(system, "WINDOWS", True)
    path = PureWindowsPath(folder)
    assert resume_command(path) == f"hgqga resume={subprocess.list2cmdline([str(path)])}"
    assert system.shell_word(folder) == subprocess.list2cmdline([folder])
    assert system.shell_word("a&b") == '"a&b"'


@pytest.mark.parametrize("supported", [True, False])
def test_on_macos_a_journals_lines_reach_the_disk(tmp_path, monkeypatch, supported):
    syncs = []

    def control(_, command, *rest, real=fcntl.fcntl):
        if command != "full":
            return real(_, command, *rest)
        if not supported:
            raise OSError("as on a network's file system")
        return syncs.append("full")

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "full", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: syncs.append("plain"))
    hgqga.minimize(bowl, (0, 1), maxfev=3, journal=tmp_path / "run.jsonl")
    assert set(syncs) == {"full" if supported else "plain"}
    assert len(syncs) > len((tmp_path / "run.jsonl").read_text().splitlines())
