"""An SEIR epidemic that is written by its reproduction number. C counts the reported cases so far."""

import hpcopt


def rates(state, p):
    s, e, i, _ = state
    infections = p.R0 / p.infectious_days * s * i / p.population
    onsets = e / p.latent_days
    return -infections, infections - onsets, onsets - i / p.infectious_days, p.reported * onsets


model = hpcopt.ContinuousModel(
    rates,
    states={"S": lambda p: p.population - p.seeds, "E": 0, "I": "seeds", "C": 0},
    parameters={"R0": 2, "seeds": 1, "reported": 0.1, "latent_days": 4, "infectious_days": 5, "population": 1e5},
    outputs={"Rt": lambda state, p: p.R0 * state[0] / p.population},
    derived={"herd_immunity": lambda p: 1 - 1 / p.R0},
)
