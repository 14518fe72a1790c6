"""Calibrating Be-CoDiS: Guinea against scipy (needs HPCOPT_DATA)."""

import functools
import itertools
import os
import shutil
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
from scipy.optimize import differential_evolution, least_squares

from benchmarks.harness import HPCOPT, JOBS, Row, grid, timed
from hpcopt.analysis.fronts import picks
from hpcopt.job.job import load_job
from hpcopt.store import Store

BOUNDS = [(0.02, 0.6), (0, 0.1), (0, 365), (0.1, 0.95), (0.1, 0.95), (0, 300)]
GOOD_ENOUGH = 0.0275
MOST_STARTS = 50


@numba.njit(inline="always")
def _slope(y, t, x):
    s, e, i, h, r, d, _, _ = y
    m = np.exp(-x[1] * max(t - x[2], 0.0))
    gain, fatality = 3 * (1 - m), m * x[3] + (1 - m) * x[4]
    infections = s * m * x[0] * (i + 0.04 * h + d) / (s + e + i + h + r)
    onsets, cases = e / 11.4, i / (5 - gain)
    cured, died = (1 - fatality) * h / (11.8 + gain), fatality * h / (4.2 + gain)
    return -infections, infections - onsets, onsets - cases, cases - cured - died, cured, died - d / 2, cases, died


@numba.njit(inline="always")
def _plus(y, c, k):
    return (
        y[0] + c * k[0], y[1] + c * k[1], y[2] + c * k[2], y[3] + c * k[3],
        y[4] + c * k[4], y[5] + c * k[5], y[6] + c * k[6], y[7] + c * k[7],
    )  # fmt: skip


@numba.njit
def plain_residuals(x, inhabitants, days, reported, weights):
    """The terms of both relative errors, one candidate at a time, with the same one-day Runge-Kutta steps."""
    y = (inhabitants - x[5], x[5], 0.0, 0.0, 0.0, 0.0, reported[0, 0], reported[1, 0])
    residuals = np.zeros((2, len(days)))
    for report in range(1, len(days)):
        for day in range(days[report - 1], days[report]):
            k1 = _slope(y, day + 0.0, x)
            k2 = _slope(_plus(y, 0.5, k1), day + 0.5, x)
            k3 = _slope(_plus(y, 0.5, k2), day + 0.5, x)
            k4 = _slope(_plus(y, 1.0, k3), day + 1.0, x)
            y = _plus(_plus(_plus(_plus(y, 1 / 6, k1), 1 / 3, k2), 1 / 3, k3), 1 / 6, k4)
        residuals[0, report] = np.sqrt(weights[0, report]) * (y[6] - reported[0, report])
        residuals[1, report] = np.sqrt(weights[1, report]) * (y[7] - reported[1, report])
    return residuals.ravel()


@numba.njit
def plain_norm(x, inhabitants, days, reported, weights):
    return np.sqrt(np.sum(plain_residuals(x, inhabitants, days, reported, weights) ** 2))


def _evolve(data: tuple, target: float, seed: int) -> float:
    def reached(intermediate_result):
        return intermediate_result.fun <= target

    return differential_evolution(plain_norm, BOUNDS, data, callback=reached, tol=1e-7, polish=False, rng=seed).fun


def _descend(data: tuple, target: float, seed: int, **settings) -> float:
    """From uniform starts, until one reaches the target."""
    rng, (low, high), best = np.random.default_rng(seed), np.transpose(BOUNDS), np.inf
    for _ in range(MOST_STARTS):
        fit = least_squares(plain_residuals, rng.uniform(low, high), bounds=(low, high), args=data, **settings)
        if (best := min(best, np.sqrt(2 * fit.cost))) <= target:
            break
    return best


PEERS = {
    "differential_evolution": [_evolve],
    "least_squares": [
        functools.partial(_descend, **settings)
        for settings in grid(x_scale=["jac", np.ptp(BOUNDS, axis=1)], ftol=[1e-4, 1e-6], max_nfev=[60])
    ],
}


def _timed(fit, data: tuple, target: float, runs: int) -> tuple[float, float]:
    """Seconds, and the worst norm."""
    began = time.perf_counter()
    worst = max(fit(data, target, seed) for seed in range(runs))
    return time.perf_counter() - began, worst


def _run(folder: Path, job: str, store: str, *options: object) -> float:
    return timed([*HPCOPT, "run", f"{job}.toml", "-o", store, *options], folder).seconds


def _compromises(store: Path):
    with Store(store) as opened:
        return picks(opened).sel(pick="compromise")


def guinea(folder: Path, runs: int) -> list[Row]:
    """hpcopt is timed as a whole command. scipy is timed once compiled, and stops the moment it reaches the norm."""
    _run(folder, "ebola_guinea", "warm.h5", "--set", "runs.count=1")
    seconds = _run(folder, "ebola_guinea", "guinea.h5", "--set", f"runs.count={runs}")
    found = _compromises(folder / "guinea.h5")
    ours = float(found.norm.max())
    problem = load_job(folder / "ebola_guinea.toml").task.problem
    targets = problem.targets
    data = (problem.countries.inhabitants[0], targets.days, targets.reported[0], targets.weights[0])
    if not np.isclose(plain_norm(found.parameters.values[0], *data), found.norm.values[0], rtol=1e-9):
        raise RuntimeError("the plain model and hpcopt's disagree")

    rows = [{"Guinea": "hpcopt run", "runs": runs, "seconds": seconds, "worst norm": f"{ours:.5f}"}]
    for (name, fits), target in itertools.product(PEERS.items(), (ours, GOOD_ENOUGH)):
        trials = [_timed(fit, data, target, runs) for fit in fits]
        seconds, worst = min(trials, key=lambda trial: (trial[1] > target, trial[0]))
        rows.append(
            {"Guinea": f"{name}, to {target:.5f}", "runs": runs, "seconds": seconds, "worst norm": f"{worst:.5f}"}
        )
    return rows


def measure(runs: int = 30) -> list[Row]:
    if not (data := os.environ.get("HPCOPT_DATA")):
        return [{"skipped": "HPCOPT_DATA is not set"}]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").symlink_to(Path(data).resolve())
        shutil.copy(JOBS / "ebola_guinea.toml", folder)
        return guinea(folder, runs)
