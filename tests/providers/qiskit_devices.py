"""Stand-ins for paid devices behind Qiskit's interface, and noisy devices of three shapes.

The noisy ones are small by default, since Aer reads the whole noise model again for every job.
"""

import json
import os
import signal
import uuid
from pathlib import Path

from qiskit.providers import JobStatus, JobV1
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.result import Result
from qiskit.transpiler import CouplingMap

from tests.providers.meter import KEY, Meter


class MeteredQiskit(GenericBackendV2):
    """Eight qubits in a line, with one circuit in a job, and no way to fetch a job again."""

    max_circuits = 1

    def __init__(self):
        super().__init__(8, coupling_map=CouplingMap.from_line(8), seed=1, noise_info=False)
        self.credentials = {"token": KEY}

    def run(self, run_input, **options):
        for circuit in run_input:
            Meter.bill(circuit.num_clbits, options["shots"])
        return super().run(run_input, **options)


class QueueingQiskit(MeteredQiskit):
    """It keeps its jobs, as IonQ and IQM do. `states` lists what the next polls meet."""

    states = []  # noqa: RUF012  (a fixture replaces it)

    def run(self, run_input, **options):
        job_id = f"job-{uuid.uuid4().hex}"
        Path(job_id).write_text(
            json.dumps(super().run(run_input, **options).result().to_dict()["results"], default=str)
        )
        return self.retrieve_job(job_id)

    def retrieve_job(self, job_id):
        return QueuedJob(self, job_id)


class QueuedJob(JobV1):
    def submit(self):
        raise NotImplementedError

    def status(self):
        if os.environ.get("KILL_WAITING") == str(len(Meter.circuits())):
            os.kill(os.getpid(), signal.SIGKILL)
        state = QueueingQiskit.states.pop(0) if QueueingQiskit.states else JobStatus.DONE
        if isinstance(state, Exception):
            raise state
        return state

    def error_message(self):
        return f"no credit for {KEY}"

    def result(self):
        results = json.loads(Path(self.job_id()).read_text())
        return Result.from_dict({"success": True, "results": results})


def line(qubits=9):
    return GenericBackendV2(qubits, coupling_map=CouplingMap.from_line(qubits), seed=1)


def grid(rows=3, columns=3):
    couplers = CouplingMap.from_grid(rows, columns)
    return GenericBackendV2(rows * columns, coupling_map=couplers, seed=1)


def all_to_all(qubits=4):
    return GenericBackendV2(qubits, seed=1)
