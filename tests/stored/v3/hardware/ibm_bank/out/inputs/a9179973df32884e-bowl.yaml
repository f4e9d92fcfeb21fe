function: model.py:bowl
bounds: [[-2, 2]]
