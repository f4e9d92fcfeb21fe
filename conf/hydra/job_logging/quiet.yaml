# Qiskit logs every transpiler pass at INFO. Our own log goes to hgqga.log in any case.
version: 1
root:
  level: WARNING
disable_existing_loggers: false
