"""Two control problems with uncertain parameters. The draws are synthetic; the first are like the influenza's."""

import numpy as np

import hpcopt


def _school(state, control, p):
    (s, i), (u,) = state, control
    infections = p.beta * (1 - u) * s * i / 763
    return (-infections, infections - p.gamma * i), u


def _ages(state, control, p):
    (s, i), (v,) = state, control
    infections = p.beta * s * (p.contacts @ i)
    return (-infections - v * s, infections - p.gamma * i), p.harm @ i + 1000 * (v * v).sum()


flu = hpcopt.ContinuousModel(
    _school,
    states={"S": 762, "I": 1},
    controls={"distancing": (0, 0.8)},
    parameters={"beta": 1.73, "gamma": 0.54, "duration": 30, "knots": 31, "substeps": 5},
    path_constraints=lambda state, control, p: state[1] / 150 - 1,
)
ages = hpcopt.ContinuousModel(
    _ages,
    states={"S": np.full(4, 0.999), "I": np.full(4, 0.001)},
    controls={"v": (0, np.full(4, 0.05))},
    parameters={
        "beta": 0.04,
        "gamma": 0.2,
        "contacts": [[7, 3, 2, 1], [3, 5, 3, 1], [2, 3, 4, 2], [1, 1, 2, 3]],
        "harm": [0.1, 0.5, 1, 3],
        "beds": [0.1, 0.2, 0.3, 0.4],
        "duration": 120,
        "substeps": 10,
    },
    path_constraints=lambda state, control, p: p.beds @ state[1] / 0.04 - 1,
)
SPREADS = {"flu": (0.03, 0.08), "ages": (0.08, 0.08)}  # These are the sds of the logarithms of beta and gamma.


def draws_of(name, count, seed=1):
    model, rng = globals()[name], np.random.default_rng(seed)
    pairs = zip(("beta", "gamma"), SPREADS[name], strict=True)
    return {key: model.parameters[key].default * rng.lognormal(0, sd, count) for key, sd in pairs}
