function: model.py:beam
variables:
  width: [1, 4]
  height: {low: 1, high: 6, step: 0.25}
  ribs: {low: 0, high: 5, integer: true}
  metal: {choices: [steel, tin, 4.7n]}
value: weight
limits:
  stress: [null, 4]
constraints: model.py:not_too_tall
