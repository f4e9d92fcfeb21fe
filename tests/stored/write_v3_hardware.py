"""Writes the job folders that release 0.3.0 (f259742) leaves when a hardware job is out.

Run it from `tests/stored/v3`, once `hardware` is deleted, with a checkout of that release first on
the path and this one second:

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE:../../.. python ../write_v3_hardware.py

Each case is stored finished, and as NAME_out: the command has timed out on a job that is submitted
and noted in the journal, but not fetched. What the provider's stand-in holds is stored too, so a
later release gets the samples of the circuits that this one packed and sent.
"""

import contextlib
import json
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
import pytest_socket

import hgqga
from tests.stored.write_v3 import project_stored_as, start_job

IBM_JOBS = Path("ibm_jobs.json")


class HardwareJob(NamedTuple):
    """A command's backend and other overrides, and how many jobs are fetched before one is out."""

    backend: str
    fetched: int
    overrides: str


SHORT = "problem=bowl.yaml algorithm.levels=1 algorithm.iterations=2"
QUEUE = "backend.device=tests.devices:QueueingQiskit backend.circuit_price=0.3"
HARDWARE_JOBS = {
    "qiskit": HardwareJob("qiskit", 3, f"{SHORT} {QUEUE}"),
    "qiskit_bank": HardwareJob("qiskit", 1, f"{SHORT} {QUEUE} runs=2 bank=true"),
    "ibm": HardwareJob("ibm", 1, SHORT),
    "ibm_bank": HardwareJob("ibm", 0, f"{SHORT} runs=2 bank=true"),
}


def restore_ibm_jobs(server):
    """Give the stand-in for IBM's server the jobs, circuits and all, that the project holds."""
    from qiskit_ibm_runtime import RuntimeDecoder

    server.jobs[:] = json.loads(IBM_JOBS.read_text(), cls=RuntimeDecoder)


@contextlib.contextmanager
def ibm_provider(fetched):
    """IBM's stand-in, at which the job after `fetched` others waits in the queue; with None, none.

    Its jobs end up in the current folder.
    """
    from qiskit_ibm_runtime import RuntimeEncoder

    from tests.ibm_server import IBMServer, point_client_at

    with IBMServer() as server, pytest.MonkeyPatch.context() as patch:
        point_client_at(server.url, patch)
        if fetched is not None:
            server.states = [("Completed", None)] * fetched + [("Queued", None)]
        yield
        server.shutdown()
    IBM_JOBS.write_text(json.dumps(server.jobs, cls=RuntimeEncoder) + "\n")


@contextlib.contextmanager
def qiskit_provider(fetched):
    """The same for the Qiskit device, which keeps its jobs and its bill there by itself."""
    from qiskit.providers import JobStatus

    from tests.devices import QueueingQiskit

    if fetched is not None:
        QueueingQiskit.states = [JobStatus.DONE] * fetched + [JobStatus.QUEUED]
    yield
    assert not QueueingQiskit.states


def write_hardware_jobs(folder):
    for name, job in HARDWARE_JOBS.items():
        provider = {"ibm": ibm_provider, "qiskit": qiskit_provider}[job.backend]
        overrides = f"backend={job.backend} {job.overrides}"
        with project_stored_as(folder / name), provider(None):
            assert start_job(overrides) == 0, name
        with project_stored_as(folder / f"{name}_out"), provider(job.fetched):
            assert start_job(f"{overrides} backend.timeout=0") != 0, name


@contextlib.contextmanager
def offline():
    """No address but 127.0.0.1 and no saved account. Enter it before an SDK is imported."""
    pytest_socket.socket_allow_hosts(["127.0.0.1"], True)
    with tempfile.TemporaryDirectory() as home, pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", home)
        for name in [name for name in os.environ if name.startswith("QISKIT_IBM_")]:
            patch.delenv(name)
        yield


if __name__ == "__main__":
    print("Writing with", hgqga.__file__)
    with offline():
        write_hardware_jobs(Path("hardware").absolute())
