"""SIR in age groups that are vaccinated from one supply. States are shares of each group. All values are synthetic."""

import numpy as np

import hpcopt

GROUPS = 4


def rates(state, control, p):
    s, i = state
    (v,) = control
    infections = p.q * s * (p.contacts @ i)
    return (-infections - v * s, infections - i / 5), p.harm @ i + 100 * (v**2).sum()


problem = hpcopt.ContinuousModel(
    rates,
    states={"S": np.full(GROUPS, 0.999), "I": np.full(GROUPS, 0.001)},
    controls={"v": (0, np.full(GROUPS, 0.05))},
    parameters={
        "q": 0.04,
        "contacts": np.full((GROUPS, GROUPS), 3.0),
        "harm": [0.1, 0.5, 3, 30],
        "supply": 0.04,
        "duration": 120,
        "substeps": "auto",
    },
    path_constraints=lambda state, control, p: control[0].sum() / p.supply - 1,
)
