defaults:
  - _self_
  - problem: forrester
  - algorithm: hgqga
  - backend: numpy
  - task: optimize
  - experiment: null
  - override hydra/job_logging: quiet

seed: null       # fresh; the output records the one used
runs: 1          # independent runs, in lockstep
maxfev: null     # the most evaluations in a run; null is the algorithm's own number
target: null     # stop once a value is this good
x0: null         # a point to evaluate first
prior: null      # a table of evaluations that are already made
cache: false     # never evaluate one point twice
bank: false      # measure the circuits' pieces in advance, in one hardware job
workers: 1       # processes that evaluate the function; -1 for every usable core
timeout: null    # seconds after which one evaluation is ended
max_time: null   # seconds after which no evaluation starts; resume= goes on
on_error: raise  # or skip: an evaluation that fails counts as a failed point
history: true    # history.csv, with a row for each evaluation
dry_run: false   # print the plan and send nothing
report: true     # report.html and its figures
progress: true   # a progress bar, on a terminal only
verbose: false   # print every generation's chromosomes

hydra:
  job:
    name: hgqga
  # The suffix keeps apart two commands started in the same second.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${hgqga_suffix:}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}-${hgqga_suffix:}
