"""SIR with distancing. The infected share of the population must never exceed what the hospitals can take."""

import hpcopt


def rates(state, control, p):
    s, i = state
    (distancing,) = control
    infections = p.beta * (1 - distancing) * s * i
    return (-infections, infections - 0.2 * i), distancing


def hospital_cap(state, control, p):
    return state[1] / p.cap - 1


problem = hpcopt.ContinuousModel(
    rates,
    states={"S": 0.99, "I": 0.01},
    controls={"distancing": (0, 0.8)},
    parameters={"beta": 0.5, "cap": 0.05, "duration": 120, "knots": 61, "substeps": 4},
    path_constraints=hospital_cap,
)
