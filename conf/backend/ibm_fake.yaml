name: ibm_fake
device: guadalupe  # or another of IBM's snapshots, such as sherbrooke or fez
max_jobs: 250
max_seconds: null
timeout: 86400
retries: 8
qubits: null
min_shots: null
max_shots: null
circuit_price: null
shot_price: null
max_cost: null
