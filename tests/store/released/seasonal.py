"""A synthetic model whose last bits have changed since the release. Its text is part of its stores' identity."""

import math

import hpcopt


def rates(state, control, p, t):
    return ((math.cos(6 * t) - control[0]) * state[0] ** 0.9,), state[0]


problem = hpcopt.ContinuousModel(rates, states={"I": 1}, controls={"u": (0, 1)})
