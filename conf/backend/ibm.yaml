# No token goes here: it comes from QISKIT_IBM_TOKEN or from IBM's saved account.
name: ibm
device: null       # the least busy, or a name such as ibm_fez
instance: null     # the free plan, unless QISKIT_IBM_INSTANCE or the account names one
account: null      # the name of a saved account
max_jobs: 250      # work that needs more is refused before its first job
max_seconds: null  # the same, for the estimated QPU seconds
timeout: 86400     # seconds to wait for one job
retries: 8         # of one request, after passing faults
qubits: null
min_shots: null
max_shots: null
circuit_price: null
shot_price: null
max_cost: null
