# hgqga -m hydra/launcher=slurm hydra.launcher.partition=NAME ...
defaults:
  - submitit_slurm

name: hgqga
timeout_min: 60
cpus_per_task: 1   # match it to `workers`
mem_gb: 4
array_parallelism: 64
