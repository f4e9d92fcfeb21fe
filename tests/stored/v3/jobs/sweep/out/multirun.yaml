hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${hgqga_suffix:}
  sweep:
    dir: /project/out
    subdir: ${hydra.job.num}
  launcher:
    _target_: hydra._internal.core_plugins.basic_launcher.BasicLauncher
  sweeper:
    _target_: hydra._internal.core_plugins.basic_sweeper.BasicSweeper
    max_batch_size: null
    params: null
  help:
    app_name: ${hydra.job.name}
    header: '${hydra.help.app_name} is powered by Hydra.

      '
    footer: 'Powered by Hydra (https://hydra.cc)

      Use --hydra-help to view Hydra specific help

      '
    template: '${hydra.help.header}

      == Configuration groups ==

      Compose your configuration from those groups (group=option)


      $APP_CONFIG_GROUPS


      == Config ==

      Override anything in the config (foo.bar=value)


      $CONFIG


      ${hydra.help.footer}

      '
  hydra_help:
    template: 'Hydra (${hydra.runtime.version})

      See https://hydra.cc for more info.


      == Flags ==

      $FLAGS_HELP


      == Configuration groups ==

      Compose your configuration from those groups (For example, append hydra/job_logging=disabled
      to command line)


      $HYDRA_CONFIG_GROUPS


      Use ''--cfg hydra'' to Show the Hydra config.

      '
    hydra_help: ???
  hydra_logging:
    version: 1
    formatters:
      simple:
        format: '[%(asctime)s][HYDRA] %(message)s'
    handlers:
      console:
        class: logging.StreamHandler
        formatter: simple
        stream: ext://sys.stdout
    root:
      level: INFO
      handlers:
      - console
    loggers:
      logging_example:
        level: DEBUG
    disable_existing_loggers: false
  job_logging:
    version: 1
    root:
      level: WARNING
    disable_existing_loggers: false
  env: {}
  mode: MULTIRUN
  searchpath: []
  callbacks: {}
  output_subdir: .hydra
  overrides:
    hydra:
    - hydra.sweeper.params=null
    - hydra.sweep.dir='/project/out'
    - hydra.mode=MULTIRUN
    task:
    - problem=beam_c00ea476
    - algorithm=hqga,ga,random
    - runs=2
    - maxfev=12
    - seed=5
    - report=false
  job:
    name: hgqga
    chdir: null
    override_dirname: algorithm=hqga,ga,random,maxfev=12,problem=beam_c00ea476,report=false,runs=2,seed=5
    id: ???
    num: ???
    config_name: config
    env_set: {}
    env_copy: []
    config:
      override_dirname:
        kv_sep: '='
        item_sep: ','
        exclude_keys: []
  runtime:
    version: 1.3.8
    version_base: '1.3'
    cwd: /project
    config_sources:
    - path: hydra.conf
      schema: pkg
      provider: hydra
    - path: /hgqga/conf
      schema: file
      provider: main
    - path: ''
      schema: structured
      provider: schema
    output_dir: ???
    choices:
      experiment: null
      task: optimize
      backend: numpy
      algorithm: hgqga
      problem: beam_c00ea476
      hydra/env: default
      hydra/callbacks: null
      hydra/job_logging: quiet
      hydra/hydra_logging: default
      hydra/hydra_help: default
      hydra/help: default
      hydra/sweeper: basic
      hydra/launcher: basic
      hydra/output: default
  verbose: false
seed: 5
runs: 2
maxfev: 12
target: null
x0: null
prior: null
cache: false
bank: false
workers: 1
timeout: null
max_time: null
on_error: raise
history: true
dry_run: false
report: false
progress: true
verbose: false
problem:
  name: beam
  function: /project/model.py:beam
  command: null
  templates: null
  cwd: null
  exit_codes: null
  bounds: null
  integrality: null
  log: null
  variables:
    width:
    - 1
    - 4
    height:
      low: 1
      high: 6
      step: 0.25
    ribs:
      low: 0
      high: 5
      integer: true
    metal:
      choices:
      - steel
      - tin
      - 4.7n
  named: false
  value: weight
  limits:
    stress:
    - null
    - 4
  constraints: /project/model.py:not_too_tall
  maximize: false
  vectorized: false
  args: []
  optimum: null
  noisy: false
algorithm:
  name: hgqga
  chromosomes: 3
  bits: 5
  levels: 3
  iterations: 7
  delta: pi/8
  mu: 0.15
  elitism: reinforcement
  rho: pi/8
  shots: 1
  navigation: paper
  zoom: 0.25
backend:
  name: numpy
  depolarizing: 0.0
  readout: 0.0
task:
  name: optimize
  rechecks: null
