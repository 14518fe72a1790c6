"""A drug that is swallowed at equal intervals for a week. Times are in hours, and all numbers are synthetic."""

import numpy as np

import hpcopt


def rates(state, p):
    gut, blood = state
    absorbed = p.absorption * gut
    return -absorbed, absorbed - p.elimination * blood


def swallow(state, p):
    gut, blood = state
    return gut + p.daily_dose * p.interval / 24, blood


model = hpcopt.ContinuousModel(
    rates,
    states={"gut": 0, "blood": 0},
    parameters={"absorption": 1.2, "elimination": 0.06, "daily_dose": 100, "interval": 24, "duration": 216},
    events=[hpcopt.Event(swallow, at=lambda p: np.arange(0, 168, p.interval))],
)
