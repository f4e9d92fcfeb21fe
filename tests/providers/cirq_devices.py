"""Stand-ins for paid devices behind Cirq's interface."""

import cirq

from tests.providers.meter import KEY, Meter


class MeteredSampler(cirq.Sampler):
    def __init__(self):
        self.api_key = KEY

    def run_sweep(self, program, params, repetitions=1):
        number = Meter.bill(len(program.all_qubits()), repetitions)
        return cirq.Simulator(seed=number).run_sweep(program, params, repetitions)


def virtual_processor():
    from cirq_google import engine

    machine = engine.create_default_noisy_quantum_virtual_machine(
        "rainbow", simulator_class=cirq.DensityMatrixSimulator, seed=1
    )
    return machine.get_processor("rainbow")
