"""SEIR with vaccination, in daily steps. States are shares of the population."""

import math

import hpcopt


def step(state, control, p):
    s, e, i, r = state
    (v,) = control
    exposed = s * (1 - v) * (1 - math.exp(-p.beta * i))
    infectious = e / p.latent_days
    recovered = i / p.infectious_days
    cost = 100 * i + p.cost_dose * 100 * v * s + p.cost_haste * v**2
    return (s * (1 - v) - exposed, e + exposed - infectious, i + infectious - recovered, r + recovered + v * s), cost


def final(state, p):
    return 100 * p.infectious_days * (state[1] + state[2])


problem = hpcopt.DiscreteModel(
    step,
    final=final,
    states={"S": 0.99, "E": 0.01, "I": 0, "R": 0},
    controls={"v": (0, "max_rate")},
    parameters={
        "horizon": 60,
        "beta": 0.6,
        "latent_days": 4,
        "infectious_days": 5,
        "max_rate": 0.1,
        "cost_dose": 1,
        "cost_haste": 500,
    },
)
