"""Made-up models behind the stores in this folder. Each store holds a hash of this file, so its code never changes."""

import math

import pandas as pd

import hpcopt


def step(state, control, p):
    s, i = state
    new = s * (1 - math.exp(-p.beta * (1 - control[0]) * i))
    return (s - new, i + new - 0.2 * i), i + 0.1 * control[0] ** 2


def valley(x, p):
    return (1 - x[0]) ** 2 + p.steepness * (x[1] - x[0] ** 2) ** 2


def bowls(x):
    return x[0] ** 2 + x[1] ** 2, (x[0] - 2) ** 2 + x[1] ** 2


def measure(x, rng):
    return {"value": x + rng.integers(256) / 256, "pair": [x, 3], "series": pd.Series({"S": x, "I": 2 * x})}


sir = hpcopt.DiscreteModel(step, states={"S": 0.9, "I": 0.1}, controls={"u": (0, 1)}, parameters={"beta": 0.5})
rosenbrock = hpcopt.CostFunction(valley, [(-2, 2), (-2, 2)], parameters={"steepness": 100}, best_known=0)
pair = hpcopt.Objectives(bowls, {"a": (-5, 5), "b": (-5, 5)}, ["left", "right"])
