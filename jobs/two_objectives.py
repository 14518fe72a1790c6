"""A tin can that holds a given volume: little metal, or little seam to solder?"""

import math

import hpcopt


def can(x, p):
    radius, headspace = x
    height = p.volume / (math.pi * radius**2) + headspace
    metal = 2 * math.pi * radius * (radius + height)
    seam = 4 * math.pi * radius + height
    return metal, seam


problem = hpcopt.Objectives(
    can,
    bounds={"radius": (2, 8), "headspace": (0.5, 2)},  # centimetres
    objectives=["metal", "seam"],
    parameters={"volume": 400},
)
