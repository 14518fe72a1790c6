"""One model with many shapes of curve, so that the tests of units, ties and kinks compile only once."""

import numpy as np
import pandas as pd

import hpcopt


def rates(y, p, t):
    return -(y[0] - p.base) / p.tau, p.b, p.k * (p.a * y[0] - y[2])


def peak(y, p, t):
    return p.base + p.a / (1 + ((t - p.b) / p.c) ** 2)


MODEL = hpcopt.ContinuousModel(
    rates,
    states={"decay": "top", "line": "a", "follower": 0},
    parameters={"top": 1, "base": 0, "tau": 1e30, "a": 1, "b": 0, "c": 1, "k": 0},
    outputs={
        "peak": peak,
        "ratio": lambda y, p, t: p.base + p.a / p.c * t,
        "ratios": lambda y, p, t: (p.a + p.b * t) / (p.c * p.c),
        "sum": lambda y, p, t: p.base + (p.a - 2.5 * p.c) * t,
        "circle": lambda y, p, t: p.base + (p.a * p.a + p.c * p.c) * t,
        "clipped": lambda y, p, t: p.base + min(max(p.a, 0.0), 4.0) * t,
        "product": lambda y, p, t: p.base + p.a * p.b * t,
        "corner": lambda y, p, t: p.base + (3.5 + abs(p.a - 1)) * t,
        "rate": lambda y, p, t: p.a / (1 + p.c * t),
    },
)
# Its rates compare two numbers, so it may jump, and its differences are taken in another way.
JUMPING = hpcopt.ContinuousModel(
    lambda y, p, t: (0.0 if t < 0 else 1.0,),
    states={"unused": 1},
    parameters={"base": 0, "a": 1, "b": 0, "c": 1},
    outputs={"peak": peak},
)
TIMES = np.arange(1, 25) / 4


def synthetic(means, sd=0.05, times=TIMES):
    return pd.DataFrame({"t": times, "y": means + sd * np.random.default_rng(1).standard_normal(len(times))})


def table(found):
    """The estimates, their ends and their standard errors, with a column for each parameter."""
    return found.estimates[["estimate", "lower", "upper", "standard_error"]].to_dataarray().values


def warnings_of(found):
    return [line for line in str(found).splitlines() if line.startswith("Warning")]
