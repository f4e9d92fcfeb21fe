name: can
command: python3 simulate.py {radius} {ribs} {folder}  # starts beside this file
args: [330]                                            # put after the command
variables:
  radius: [2, 6]
  ribs: {low: 0, high: 8, integer: true}
