"""Racing on the sir1p GA grid, for ten seeds: how good is its pick, and what share of the evaluations does it take?"""

import numpy as np

import hpcopt
from benchmarks.harness import JOBS, Row, stores
from hpcopt.analysis.statistics import rounds
from hpcopt.job import Job, load_job
from hpcopt.store import Store
from hpcopt.tasks.seeds import run_keys

GAP = 0.02


def _beats(job: Job, point: int, costs: np.ndarray, threshold: float, hits: float) -> bool:
    """Whether a point has more than `hits` in the full grid. Its other runs are made only until that is settled."""
    study, key = job.study, job.seeds.point_key(job.study.swept(point))
    while len(costs) < study.count and study.count - np.sum(costs > threshold) > hits:
        runs = np.arange(len(costs), min(len(costs) + 8, study.count))
        costs = np.append(costs, job.task.solve(study.values(point), run_keys(key, runs), np.empty(0)).cost)
    return bool(study.count - np.sum(costs > threshold) > hits)


def race(seed: int, full_evaluations: float) -> Row:
    overrides, path = {"runs.seed": seed}, stores() / ("sir1p_ga.h5" if seed == 1 else f"race{seed}.h5")
    if seed != 1:  # whose race is replayed from the full grid
        hpcopt.run(JOBS / "racing.toml", path, overrides=overrides, processes="auto", quiet=True)
    job = load_job(JOBS / "racing.toml", overrides)
    study, threshold = job.study, job.task.problem.model.best_known[0][1] + 0.001
    with Store(path) as store:
        runs = np.zeros(study.points, int)
        for dealt, _ in rounds.replay(store):
            runs[dealt.points] = dealt.runs
        costs, evaluations = (store.read_points(name, 0, study.points) for name in ("cost", "evaluations"))
    hits = np.where(runs == study.count, np.sum(costs <= threshold, axis=1), -1)
    pick, limit = int(hits.argmax()), hits.max() + GAP * study.count
    known = [row[: int(np.cumprod(~np.isnan(row)).sum())] for row in costs]
    return {
        "seed": seed,
        "pick": ", ".join(f"{name}={value}" for name, value in study.coordinates(pick).items()),
        "its hit rate": f"{hits[pick] / study.count:.1%}",
        "settings over 2 points better": sum(
            _beats(job, point, row, threshold, limit) for point, row in enumerate(known)
        ),
        "evaluations": f"{evaluations[np.arange(study.count) < runs[:, None]].sum() / full_evaluations:.1%}",
    }


def full_grid_evaluations() -> float:
    """Those of seed 1 serve for all: summed over 220,500 runs, they hardly vary."""
    store = hpcopt.run(JOBS / "sir1p_ga.toml", stores() / "sir1p_ga.h5", processes="auto", quiet=True).store
    return float(hpcopt.load(store, "evaluations").evaluations.sum())


def measure() -> list[Row]:
    full = full_grid_evaluations()
    return [race(seed, full) for seed in range(1, 11)]
