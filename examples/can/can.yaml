name: can
function: model.py:cost  # beside this file
args: [330]              # the volume, in ml
variables:
  radius: [2, 6]
  ribs: {low: 0, high: 8, integer: true}
