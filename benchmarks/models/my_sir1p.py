"""sir1p as a user might copy it from its equations."""

import hpcopt


def step(state, control, p):
    s, i, r = state
    u = control[0]
    s_next = s * (1 - u) - p.beta * s * (1 - u) * i
    i_next = i + p.beta * s * (1 - u) * i - p.death * i
    return (s_next, i_next, r + u * s), i + p.b * u**2 + p.b1 * u


problem = hpcopt.DiscreteModel(
    step,
    final=lambda state, p: state[1],
    states={"S": 100, "I": 5, "R": 0},
    controls={"u": (0, 0.8)},
    parameters={"horizon": 15, "beta": 0.02, "death": 0.01, "b": 20, "b1": 1},
    best_known=144.660452399522,
)
