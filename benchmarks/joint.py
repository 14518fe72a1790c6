"""Whole commands: one joint fit of 50 and of 500 synthetic districts, which share R0 and the size of their noise."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hpcopt
from benchmarks.harness import HPCOPT, JOBS, Row, timed

_MODEL, _WEEKS = f"{JOBS / 'study.py'}:model", 22


def districts(count: int) -> pd.DataFrame:
    rng, tables = np.random.default_rng(1), []
    for district in range(count):
        own = {"population": round(10 ** rng.uniform(4, 5.5)), "seeds": 10 ** rng.uniform(0.3, 1.7)}
        path = hpcopt.trajectory(
            _MODEL, R0=2.2, reported=rng.uniform(0.05, 0.2), duration=7 * _WEEKS, samples=_WEEKS + 1, **own
        )
        cases = rng.negative_binomial(25, 25 / (25 + np.diff(path.sel(state="C"))))
        columns = {"region": district, "inhabitants": own["population"], "week": 7 * np.arange(1, _WEEKS + 1)}
        tables.append(pd.DataFrame(columns | {"cases": cases}))
    return pd.concat(tables)


def measure() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        job = hpcopt.example("joint", folder := Path(name))
        for count in (5, 50, 500):  # The first fills the cache.
            districts(count).to_csv(folder / "synthetic_regions.csv", index=False)
            seconds = timed([*HPCOPT, "run", job, "-o", f"{count}.h5"], folder).seconds
            found = hpcopt.analysis.estimates(folder / f"{count}.h5").sel(parameter="R0", region=0)
            interval = f"{found.lower:.4f} to {found.upper:.4f}"
            rows.append({"districts": count, "parameters": 2 + 2 * count, "seconds": seconds, "R0 (2.2)": interval})
    return [row | {"over 50 districts": row["seconds"] / rows[1]["seconds"]} for row in rows[1:]]
