function: model.py:design  # takes a dict, and returns {"cost": ..., "height": ...}
args: [330]
variables:
  radius: {low: 2, high: 6, step: 0.05}
  ribs: {low: 0, high: 8, integer: true}
  metal: {choices: [steel, aluminium]}
value: cost
limits:
  height: [null, 9]
constraints: model.py:fits_a_hand
