"""Time the authors' package, hqga 0.4.0. Runs in a venv of its own; `speed.py` starts it.

Prints the seconds of its best of four runs on f1: 24 circuits of 15 qubits on AerSimulator.
"""

import contextlib
import io
import math
import time

from HQGA import hqga_algorithm, hqga_utils, problems
from qiskit_aer import AerSimulator


def one_run():
    problem = problems.Problem02(num_bit_code=5)  # their name for f1
    settings = hqga_utils.ReinforcementParameters(
        pop_size=3,
        max_gen=23,
        epsilon_init=math.pi / 8,
        epsilon=math.pi / 8,
        prob_mut=0.15,
        verbose=False,
    )
    device, circuit = hqga_utils.device(AerSimulator()), hqga_utils.setupCircuit(3, 5)
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        _, generations, _ = hqga_algorithm.runQGA(device, circuit, settings, problem)
    seconds = time.perf_counter() - start
    assert len(generations) == 24
    return seconds


print(min(one_run() for _ in range(4)))
