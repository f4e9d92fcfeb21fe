"""The can's model as a program: simulate.py RADIUS RIBS FOLDER VOLUME."""

import sys
from pathlib import Path

from model import cost

radius, ribs, folder, volume = sys.argv[1:]
Path(folder, "design.txt").write_text(f"radius {radius} cm, {ribs} ribs\n")
print(f"Pricing a can of {volume} ml")
print(cost([float(radius), int(ribs)], float(volume)))  # the last line is the value
