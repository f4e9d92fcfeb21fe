command: ngspice -b filter.cir
templates: [filter.cir]
cwd: "{folder}"
exit_codes: [0, 1]       # ngspice ends with 1 if all its analyses are in a .control block
variables:
  r1: {low: 1e3, high: 1e5, log: true}
  r2: {low: 1e3, high: 1e5, log: true}
  c1: {choices: [10n, 22n, 47n]}
  c2: {choices: [2.2n, 4.7n, 10n]}
value: stopband          # the gain at 10 kHz, in dB
limits:
  peak: [null, 0.5]
  edge: [-0.5, null]     # the gain at 1 kHz
