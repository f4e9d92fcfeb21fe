"""A toy model of a tin can's cost: ribs let its wall be thinner, but each has its price."""

import math


def cost(x, volume):
    radius, ribs = x
    height = volume / (math.pi * radius**2)
    wall = 2 * math.pi * radius * height * (0.6 + 0.4 / (1 + ribs))
    return wall + 2 * math.pi * radius**2 + 5 * ribs


def design(can, volume):
    price = {"steel": 1.0, "aluminium": 1.2}[can["metal"]]
    height = volume / (math.pi * can["radius"] ** 2)
    return {"cost": price * cost([can["radius"], can["ribs"]], volume), "height": height}


fits_a_hand = {"type": "ineq", "fun": lambda can: 26 - 2 * math.pi * can["radius"]}  # cm round
