"""How often 95 % intervals and bands cover the truth, in 1,000 fits to synthetic data for each kind of noise.

An SEIR epidemic is reported every other day for 120 days, and the 20 days after that are held out.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hpcopt
from benchmarks.harness import JOBS, Row

MODEL, TRUTH, DAYS = f"{JOBS / 'seir_fit.py'}:model", {"beta": 0.4, "seeds": 20}, np.arange(2, 141, 2)
NOISES = {
    "normal": (lambda mean, rng: rng.normal(mean, 15), {"sd": 15}),
    "lognormal": (lambda mean, rng: mean * rng.lognormal(0, 0.3, mean.shape), {"sd": 0.3}),
    "poisson": (lambda mean, rng: rng.poisson(mean), {}),
    "negative_binomial": (lambda mean, rng: rng.negative_binomial(10, 10 / (10 + mean)), {"size": 10}),
}


def true_means() -> np.ndarray:
    return np.diff(hpcopt.trajectory(MODEL, duration=140, samples=71, rtol=1e-10, **TRUTH).sel(state="C"))


def districts(noise: str, count: int) -> pd.DataFrame:
    cases = NOISES[noise][0](np.tile(true_means(), (count, 1)), np.random.default_rng(1))
    return pd.DataFrame(
        {"district": np.repeat(np.arange(count), len(DAYS)), "day": np.tile(DAYS, count), "cases": cases.ravel()}
    )


def job(noise: str, data: object) -> dict:
    free = {"beta": [0.1, 2], "seeds": {"start": 0.1, "stop": 1000, "scale": "log"}}
    observe = {"cases": {"of": "C", "change": True, "noise": noise}}
    fit = {"data": data, "time": "day", "by": "district", "end": 120, "free": free, "observe": observe}
    return {"problem": {"name": MODEL}, "fit": fit}


def coverage(noise: str, count: int, folder: Path) -> dict[str, float]:
    store = hpcopt.run(
        job(noise, districts(noise, count)) | {"runs": {"count": 4}}, folder / f"{noise}.h5", processes=2, quiet=True
    ).store
    found, results, shares = hpcopt.analysis.estimates(store), hpcopt.load(store).isel(column=0), {}
    for name, value in (TRUTH | {"R0": 2} | NOISES[noise][1]).items():
        one = found.sel(parameter=name)
        shares["sd or size" if name in ("sd", "size") else name] = ((one.lower <= value) & (value <= one.upper)).mean()
    is_inside = ((results.curve_lower <= true_means()) & (true_means() <= results.curve_upper)).values
    shares |= {"band": is_inside[:, DAYS <= 120].mean(), "forecast's band": is_inside[:, DAYS > 120].mean()}
    shares["held-out values"] = results.observed_is_inside.values[:, DAYS > 120].mean()
    return {name: float(share) for name, share in shares.items()}


def measure(count: int = 1000) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        found = {noise: coverage(noise, count, Path(folder)) for noise in NOISES}
    names = list(found["normal"])
    return [
        {"noise": noise} | {name: f"{one[name]:.1%}" if name in one else "" for name in names}
        for noise, one in found.items()
    ]
