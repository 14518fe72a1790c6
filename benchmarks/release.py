"""Every solver and kind of model against the last release, which computes the same runs in turn (needs HPCOPT_DATA)."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import JOBS, LAST_RELEASE, Row, checked_out, fastest
from benchmarks.models.fits import FITS

LAPS = 21
_MODELS = Path(__file__).resolve().parent / "models"
# Either version runs this. It loads each job that it is sent, and computes all that a store keeps of its first runs.
_WORKER = """
import math, pickle, sys, warnings
import numpy as np
from hpcopt.job import load_job
warnings.simplefilter("ignore")
while order := pickle.load(sys.stdin.buffer):
    if isinstance(order, dict):
        job = load_job(order)
        job.prepare()
    batches = job.compute(np.arange(job.study.count), {}, min, math.inf)
    print(sum(one.values["evaluations"].data.sum() for one in batches), flush=True)
"""


def _job(problem: str, solver: str, runs: int, **settings: Any) -> dict[str, Any]:
    return {"problem": {"name": problem}, "solver": {"name": solver, **settings}, "runs": {"count": runs}}


def _shipped(name: str, runs: int, **settings: Any) -> dict[str, Any]:
    job = tomllib.loads((JOBS / f"{name}.toml").read_text())
    return {"problem": job["problem"], "solver": job["solver"] | settings, "runs": {"count": runs}}


def cases() -> dict[str, dict[str, Any]]:
    found = {
        "sa on sir1p": _shipped("compare_sir1p_sa", 128),
        "sa on sir2p": _shipped("compare_sir2p_sa", 32),
        "sa on sis2p": _shipped("compare_sis2p_sa", 32, chain=4),
        "sa on sir2p, one run": _shipped("compare_sir2p_sa", 1),
        "sa on sis2p, one run": _shipped("compare_sis2p_sa", 1, chain=10),
        "ga on sir1p": _shipped("compare_sir1p_ga", 32),
        "ga on sir2p": _shipped("compare_sir2p_ga", 32),
        "ga on sis2p": _shipped("compare_sis2p_ga", 8, stall=30),
        **{f"ga on {name}": _job(name, "ga", 8, stall=10) for name in ("sirc", "sirnp", "sisnp")},
        "ga on a user's sis2p": _job(f"{_MODELS}/my_sis2p.py:problem", "ga", 8, stall=30),
        "ga on a model that cannot be traced": _job(f"{_MODELS}/functions.py:wards", "ga", 16),
        **{f"{name} on sir1p": _job("sir1p", name, 16) for name in ("de", "cmaes")},
        "de on a user's function": _job(f"{_MODELS}/functions.py:rastrigin", "de", 4),
        **{f"ce on {name}": _job(name, "ce", runs) for name, runs in (("sirc", 1), ("routing", 4))},
        "ce on best_choice": _job("best_choice", "ce", 1, max_evaluations=4000),
        **{f"lbfgs on {name}": _job(name, "lbfgs", 64) for name in ("sir1p", "sir2p", "sis2p", "sirc")},
        "wasfga on a user's objectives": _job(f"{JOBS}/two_objectives.py:problem", "wasfga", 1),
        "wasfga on Be-CoDiS, one country": _shipped("ebola_guinea", 1, generations=100),
        "wasfga on Be-CoDiS, the world": _shipped("ebola_world", 1, population=20, generations=2),
    }
    for name in ("hospital_cap", "vaccine_budget", "age_groups", "shared_supply", "fishing", "measles"):
        found[f"lbfgs on {name}"] = _job(f"{_MODELS}/controls.py:{name}", "lbfgs", 8)
    for name, model, runs in (("Guinea", "ebola", 256), ("Boehm", "boehm", 32), ("Crauste", "crauste", 64)):
        table = FITS[name][1] | {"data": f"data/{FITS[name][1]['data']}"}
        found[f"lm on {name}"] = _job(f"{_MODELS}/fits.py:{model}", "lm", runs) | {"fit": table}
    return found


@contextlib.contextmanager
def _worker(package_folder: Path | str, folder: str) -> Iterator[Any]:
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", _WORKER], cwd=folder, env=environment, bufsize=0, **pipes) as process:
        os.sched_setaffinity(process.pid, [min(os.sched_getaffinity(0))])  # The cores of a shared host differ in speed.

        def compute(order: Any = "again") -> float:
            pickle.dump(order, process.stdin)
            return float(process.stdout.readline())

        yield compute
        pickle.dump(None, process.stdin)


def measure() -> list[Row]:
    if not (data := os.environ.get("HPCOPT_DATA")):
        return [{"skipped": "HPCOPT_DATA is not set"}]
    rows = []
    with checked_out(LAST_RELEASE) as release, tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").symlink_to(Path(data).resolve())
        with _worker(release, folder) as before, _worker(JOBS.parent, folder) as now:
            for name, job in cases().items():
                counts = before(job), now(job)
                laps = np.array([fastest(before, now, laps=1) for _ in range(LAPS)])
                times = dict(zip((f"ms at {LAST_RELEASE}", "ms now"), 1e3 * np.median(laps, axis=0), strict=True))
                ratios = {"time ratio": np.median(laps[:, 1] / laps[:, 0]), "evaluations ratio": counts[1] / counts[0]}
                rows.append({"case": name} | times | ratios)
    return rows
