import hpcopt


def rates(state, p):
    s, e, i, _ = state
    infections = p.beta * s * i / p.population
    onsets = e / p.latent_days
    return -infections, infections - onsets, onsets - i / p.infectious_days, p.reported * onsets


model = hpcopt.ContinuousModel(
    rates,
    states={"S": lambda p: p.population - p.seeds, "E": 0, "I": "seeds", "C": 0},
    parameters={"beta": 0.5, "seeds": 1, "reported": 0.1, "latent_days": 4, "infectious_days": 5, "population": 1e5},
    derived={"R0": lambda p: p.beta * p.infectious_days},
)
