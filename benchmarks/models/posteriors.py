"""Two posteriors with published values: influenza in a boarding school, and lynx and hares. Both need HPCOPT_DATA."""

import os
from pathlib import Path

import hpcopt

RTOL = 1e-6  # The benchmark gives every sampler this tolerance, which is Stan's.


def _sir(state, p):
    s, i = state
    return -p.beta * s * i / 763, p.beta * s * i / 763 - p.gamma * i


def _predation(state, p):
    u, v = state
    return (p.a - p.b * v) * u, (p.d * u - p.c) * v


flu = hpcopt.ContinuousModel(
    _sir,
    states={"S": 762, "I": 1},
    parameters={"beta": 2, "gamma": 0.5, "phi": 0.1},
    derived={"R0": lambda p: p.beta / p.gamma, "size": lambda p: 1 / p.phi},
)
lynx = hpcopt.ContinuousModel(
    _predation, states={"u": "u0", "v": "v0"}, parameters=dict.fromkeys(("a", "b", "c", "d", "u0", "v0"), 1)
)
_FITS = {
    "flu": {
        "data": "flu1978.csv",
        "time": "day",
        "free": {"beta": [0, 10], "gamma": [0, 5], "phi": [0, 5]},
        "observe": {"in_bed": {"of": "I", "noise": "negative_binomial", "size": "size"}},
        "priors": {"beta": {"normal": [2, 1]}, "gamma": {"normal": [0.4, 0.5]}, "phi": {"exponential": 5}},
    },
    "lynx": {
        "data": "lynx_hare.csv",
        "time": "year",
        "free": {"a": [0, 4], "b": [0, 0.4], "c": [0, 4], "d": [0, 0.4], "u0": [0, 200], "v0": [0, 200]},
        "observe": {"hare": {"of": "u", "noise": "lognormal"}, "lynx": {"of": "v", "noise": "lognormal"}},
        "priors": {
            **{name: {"normal": [1, 0.5]} for name in "ac"},
            **{name: {"normal": [0.05, 0.05]} for name in "bd"},
            **{name: {"lognormal": [10, 1]} for name in ("u0", "v0")},
            **{name: {"lognormal": [0.36787944117144233, 1]} for name in ("sd_hare", "sd_lynx")},
        },
    },
}
# Each quantity has its mean and sd. The first are from quadrature, and the others from posteriordb's reference draws.
REFERENCES = {
    "flu": {"beta": (1.73493, 0.05286), "gamma": (0.54197, 0.04537), "phi": (0.13749, 0.07483),
            "R0": (3.22242, 0.27597)},
    "lynx": {
        "a": (0.5469, 0.0631), "b": (0.02775, 0.00416), "c": (0.8001, 0.0894), "d": (0.02409, 0.00353),
        "u0": (34.04, 2.92), "v0": (5.936, 0.531), "sd_hare": (0.2481, 0.0433), "sd_lynx": (0.2510, 0.0436),
    },
}  # fmt: skip


def job_of(name: str, seed: int = 1) -> dict:
    fit = _FITS[name] | {"data": str(Path(os.environ["HPCOPT_DATA"], _FITS[name]["data"]).resolve())}
    return {"problem": {"name": f"{__file__}:{name}"}, "fit": fit | {"intervals": "posterior"}, "runs": {"seed": seed}}
