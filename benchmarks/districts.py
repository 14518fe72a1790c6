"""Whole commands: the flu fit (needs HPCOPT_DATA), and many synthetic districts, each with profiles and bands."""

import os
import tempfile
from pathlib import Path

from benchmarks import coverage
from benchmarks.harness import HPCOPT, Row, timed

FLU = """
[problem]
name = '{model}:flu'
[fit]
data = '{data}'
time = "day"
free = {{ beta = [0.1, 10], gamma = {{ start = 0.01, stop = 10, scale = "log" }} }}
observe.in_bed = {{ of = "I", noise = "negative_binomial" }}
"""
DISTRICTS = """
[problem]
name = '{model}'
[fit]
data = "cases.csv"
time = "day"
by = "district"
end = 120
free = {{ beta = [0.1, 2], seeds = {{ start = 0.1, stop = 1000, scale = "log" }} }}
observe.cases = {{ of = "C", change = true, noise = "negative_binomial" }}
"""


def _run(folder: Path, name: str, ranks: int = 1) -> Row:
    """Watching memory takes time, so it is done only while a core is idle."""
    (folder / "out.h5").unlink(missing_ok=True)
    seconds, megabytes = timed(
        [*HPCOPT, "run", "job.toml", "-o", "out.h5", "-n", ranks], folder, watch_memory=ranks == 1
    )
    return {"job": name, "ranks": ranks, "seconds": seconds, "MB": megabytes or ""}


def measure() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if data := os.environ.get("HPCOPT_DATA"):
            model = Path(__file__).parent / "models" / "fits.py"
            (folder / "job.toml").write_text(FLU.format(model=model, data=Path(data, "flu1978.csv").resolve()))
            rows.append([_run(folder, "flu") for _ in range(2)][-1])
        (folder / "job.toml").write_text(DISTRICTS.format(model=coverage.MODEL))
        for count, ranks in ((2, 1), (100, 1), (1000, 1), (1000, 2)):  # the first fills the cache
            coverage.districts("negative_binomial", count).to_csv(folder / "cases.csv", index=False)
            rows += [_run(folder, f"{count:,} districts", ranks)][: count - 2]
    return rows
