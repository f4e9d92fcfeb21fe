name: pennylane
device: default.qubit  # any installed device, or a function that makes one: lab.py:make
options: {}            # the device's own keywords, but never a credential
depolarizing: 0.0  # the chance of X, Y or Z on each qubit of each gate
readout: 0.0       # the chance that a measured bit flips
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
