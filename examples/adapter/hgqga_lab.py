"""An hgqga adapter for a laboratory's own device, which takes its jobs from a folder.

`LabBackend` is all that hgqga needs. `Lab` stands for the SDK, with a simulator behind it.
"""

import json
import uuid
from pathlib import Path

from hgqga import get_backend
from hgqga.backends import Device, HardwareBackend
from hgqga.ir import Batch, Circuit, Gate


class LabBackend(HardwareBackend):
    keeps_jobs = True  # a job's id fetches it after a crash
    ir_gates = ("H", "X", "RY", "RZ", "CNOT")  # RX and RZZ arrive decomposed into these

    def __init__(self, folder="lab-jobs", **options):
        super().__init__(**options)
        self.lab = Lab(folder)

    def describe(self, widest):
        return Device("lab", qubits=12, min_shots=10, max_circuits=20, convert=to_lab)

    def submit(self, circuits, shots, seed, note):
        return self.lab.send(circuits, shots, seed)  # real hardware has no use for the seed

    def fetch(self, note):
        return self.lab.results(note["id"])  # None until the job is done


def to_lab(circuit):
    gates = [[gate.name, gate.qubits, gate.angle] for gate in circuit.gates]
    return {"qubits": circuit.width, "gates": gates}


class Lab:
    def __init__(self, folder):
        self.folder = Path(folder)

    def send(self, programs, shots, seed):
        job_id, simulator, results = uuid.uuid4().hex, get_backend("numpy", readout=0.01), []
        for number, program in enumerate(programs):
            circuit = Circuit(program["qubits"], [Gate(*gate) for gate in program["gates"]])
            results.append(simulator.run(Batch.of([circuit]), shots, seed + number)[0].tolist())
        self.folder.mkdir(exist_ok=True)
        (self.folder / job_id).write_text(json.dumps(results))
        return job_id

    def results(self, job_id):
        path = self.folder / job_id
        return json.loads(path.read_text()) if path.exists() else None
