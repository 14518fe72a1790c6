"""True hit rates and costs on a grid of 21 by 21 settings: three synthetic surfaces, and the quickstart's."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import JOBS, stores
from hpcopt.job import load_job
from hpcopt.tasks.seeds import run_keys

LEVEL, SIDE = 0.5, np.linspace(0, 1, 21)
_FIRST_RUNS, _MOST_RUNS, _FRESH_SEED = 100, 1600, 1000
SYNTHETIC = {
    "cliff": lambda a, b: np.where(b > 0.62 - 0.3 * a, 0.7 + 0.25 * a, 0.1),
    "narrow ridge": lambda a, b: 0.1 + 0.8 * (0.7 + 0.3 * a) * np.exp(-(((b - 0.2 - 0.6 * a) / 0.06) ** 2)),
    "two peaks": lambda a, b: (
        0.05
        + 0.85 * np.exp(-((a - 0.8) ** 2 + (b - 0.75) ** 2) / 0.02)
        + 0.7 * np.exp(-((a - 0.25) ** 2 + (b - 0.3) ** 2) / 0.06)
    ),
}


class Truth(NamedTuple):
    rates: np.ndarray
    costs: np.ndarray


def _cost(a: Any, b: Any) -> Any:
    return 1000 * (1 + a + 2 * b)


def synthetic_run(a: float, b: float, shape: str, rng: np.random.Generator) -> dict[str, float]:
    return {"cost": float(rng.random() > SYNTHETIC[shape](a, b)), "evaluations": _cost(a, b) * rng.gamma(8, 1 / 8)}


def truth_of(name: str) -> Truth:
    if name in SYNTHETIC:
        grid = np.meshgrid(SIDE, SIDE, indexing="ij")
        return Truth(SYNTHETIC[name](*grid), _cost(*grid))
    if not (kept := stores() / "quickstart truth.npy").exists():
        np.save(kept, _fresh_runs())
    runs, hits, evaluations = np.load(kept).reshape(3, len(SIDE), len(SIDE))
    return Truth(hits / runs, evaluations / runs)


def _fresh_runs() -> np.ndarray:
    """Each setting's runs, hits and evaluations. Its runs double while it may be at the level, or the highest."""
    job = load_job(JOBS / "quickstart.toml", {"runs.seed": _FRESH_SEED})
    study, threshold = job.study, job.task.problem.model.best_known[0][1] + 0.001
    runs, hits, evaluations = found = np.zeros((3, study.points))
    in_doubt, count = np.ones(study.points, bool), _FIRST_RUNS
    while count <= _MOST_RUNS:
        for point in np.flatnonzero(in_doubt).tolist():
            keys = run_keys(job.seeds.point_key(study.swept(point)), np.arange(int(runs[point]), count))
            solved = job.task.solve(study.values(point), keys, np.empty(0))
            found[:, point] += len(keys), np.sum(solved.cost <= threshold), solved.evaluations.sum()
        rates = hits / runs
        margins = 2 * np.sqrt(rates * (1 - rates) / runs)
        in_doubt, count = (np.abs(rates - LEVEL) < margins) | (rates + margins > (rates - margins).max()), 2 * count
    return np.array([runs, hits, evaluations])
