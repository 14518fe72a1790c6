"""A lockdown begins when the hospitals fill, and ends when they have half emptied. All numbers are synthetic."""

import hpcopt


def rates(state, p):
    s, i, beds, closed, _ = state
    infections = p.beta * (1 - p.cut * closed) * s * i / p.population
    recoveries = i / 5
    return -infections, infections - recoveries, 0.02 * recoveries - beds / 10, 0, closed


def close(state, p):
    s, i, beds, _, days = state
    return s, i, beds, 1, days


def reopen(state, p):
    s, i, beds, _, days = state
    return s, i, beds, 0, days


model = hpcopt.ContinuousModel(
    rates,
    states={"S": lambda p: p.population - 100, "I": 100, "beds": 0, "closed": 0, "days_closed": 0},
    parameters={"beta": 0.4, "cut": 0.7, "trigger": 500, "population": 1e6, "duration": 365},
    events=[
        hpcopt.Event(close, when=lambda state, p: state[2] - p.trigger),
        hpcopt.Event(reopen, when=lambda state, p: p.trigger / 2 - state[2]),
    ],
)
