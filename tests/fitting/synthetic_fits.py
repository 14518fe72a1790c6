"""A straight line and a decay, whose fits have closed forms or are quick to check."""

import numpy as np
import pandas as pd

import hpcopt

LINE = hpcopt.ContinuousModel(
    lambda y, p: (p.slope * p.factor,),
    states={"y": "level"},
    parameters={"level": 10, "slope": 1, "factor": 1, "spread": 1},
    outputs={"twice": lambda y, p: 2 * y[0]},
    derived={"sum": lambda p: p.level + p.slope},
)
FREE = {"level": (1, 100), "slope": (0, 10)}


def line_data(count=20, seed=1):
    times = np.arange(1, count + 1)
    return pd.DataFrame({"t": times, "y": np.random.default_rng(seed).poisson(20 + 3 * times)})


def fit_line(data=None, observe="y", **more):
    keys = {"time": "t", "free": FREE, "observe": {"y": observe}, "starts": 4, "bootstrap": 0} | more
    return hpcopt.fit(LINE, line_data() if data is None else data, **keys)


def line_job(data, **fit):
    fit = {"data": data, "time": "t", "free": FREE, "observe": {"y": {"of": "y", "noise": "poisson"}}} | fit
    return {"problem": {"name": LINE}, "fit": fit, "runs": {"count": 4}}
