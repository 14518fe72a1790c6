"""One SIR epidemic, as flows and as hand-written rates."""

import hpcopt

STATES = {"S": lambda p: p.N - p.I0, "I": "I0", "R": 0}
PARAMETERS = {"beta": 1.8, "gamma": 0.5, "N": 763, "I0": 1, "dt": 0.25}


def _rates(state, p):
    infections, recoveries = p.beta * state[0] * state[1] / p.N, p.gamma * state[1]
    return -infections, infections - recoveries, recoveries


rates = hpcopt.ContinuousModel(_rates, states=STATES, parameters=PARAMETERS)
flows = hpcopt.CompartmentModel(
    {
        "infection": ("S", "I", lambda x, p: p.beta * x.S * x.I / p.N),
        "recovery": ("I", "R", lambda x, p: p.gamma * x.I),
    },
    states=STATES,
    parameters=PARAMETERS,
)
