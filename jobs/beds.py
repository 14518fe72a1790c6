"""An epidemic in a town, which distancing can slow. C counts the cases so far, and a tenth of the ill need a bed."""

import hpcopt


def rates(state, control, p):
    s, i, _ = state
    infections = p.R0 * p.gamma * (1 - control[0]) * s * i / 50_000
    return (-infections, infections - p.gamma * i, infections), control[0]


model = hpcopt.ContinuousModel(
    rates,
    states={"S": 50_000, "I": "seeds", "C": 0},
    controls={"distancing": (0, 0.7)},
    parameters={"R0": 2, "gamma": 0.2, "seeds": 5, "beds": 400, "duration": 140, "knots": 21, "substeps": 10},
    path_constraints=lambda state, control, p: 0.1 * state[1] / p.beds - 1,
)
