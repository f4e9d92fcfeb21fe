name: pool
# Names, name:device, or mappings such as {name: ibm, device: ibm_fez, max_jobs: 50}
backends: [numpy, numpy]
