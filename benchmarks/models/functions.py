"""Two problems that numba compiles: a plain function, and a model with a loop that cannot be traced."""

import math

import hpcopt


def ripples(x):
    return sum([value * value + 10 * (1 - math.cos(2 * math.pi * value)) for value in x])


rastrigin = hpcopt.CostFunction(ripples, [(-5, 5)] * 10)


def doubling(state, control, p):
    (infected,), wards = state, 1.0
    while 10 * wards < infected:
        wards *= 2
    return (infected * 1.5 * (1 - control[0]),), wards + 10 * control[0] ** 2


wards = hpcopt.DiscreteModel(doubling, states={"I": 50}, controls={"u": (0, 0.5)}, parameters={"horizon": 20})
