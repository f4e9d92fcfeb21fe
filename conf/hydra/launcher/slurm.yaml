# hgqga -m hydra/launcher=slurm hydra.launcher.partition=NAME ...
defaults:
  - submitit_slurm

name: hgqga
timeout_min: 60
max_num_timeout: 20  # requeues at the time limit; each goes on from the job's journal
signal_delay_s: 30   # a job needs no notice: its journal is always up to date
cpus_per_task: 1     # match it to `workers`
mem_gb: 4
array_parallelism: 64
