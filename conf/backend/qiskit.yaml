name: qiskit
device: generic  # a made-up noisy one; or a function that returns a BackendV2: lab.py:make
# For a device that bills, or to rehearse one. Null is what its SDK says, or no limit.
qubits: null         # without a size, nothing is packed
min_shots: null
max_shots: null
circuit_price: null  # in your currency
shot_price: null
max_cost: null       # work that costs more is refused before its first job
max_jobs: 250        # the same, for the number of jobs
timeout: null        # seconds to wait for one job
retries: 8           # of one request, after passing faults
