"""Against pygmo, pymoo and scipy on one core: evaluations per second, and time to a hit at the best settings."""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.cases import PROBLEMS, Case
from benchmarks.harness import Row
from benchmarks.peer_solvers import PEERS, Ended, Objective
from benchmarks.plain_costs import COSTS

SECONDS = {"sir1p": 1.0, "sir2p": 2.0, "sis2p": 3.0}  # for each setting of each peer
OURS = {
    "sa": [
        {"alpha": alpha, "chain": chain, "max_steps": max_steps, "acceptance": acceptance}
        for alpha, chain in [(0.8, 30), (0.9, 30), (0.9, 100), (0.95, 300)]
        for max_steps in (10, 40)
        for acceptance in (0.96, 0.01)
    ],
    "ga": [{"population": 4, "stall": stall, "max_steps": steps} for stall in (100, 1000) for steps in (10, 40)],
    "lbfgs": [{}, {"tolerance": 1e-7}, {"tolerance": 1e-5}],
}
Trial = tuple[float, float]  # evaluations per second, and seconds per hit


def _peer_trial(
    objective: Objective, solver: Callable[..., None], settings: dict[str, Any], target: float, seconds: float
) -> Trial:
    began = time.perf_counter()
    objective.begin(target, seconds)
    for seed in itertools.count(1):
        with contextlib.suppress(Ended):
            solver(objective, seed, **settings)
        if (now := time.perf_counter()) > objective.deadline:
            break
    return objective.evaluations / (now - began), (now - began) / objective.hits if objective.hits else math.inf


def _our_trial(problem: str, solver: str, settings: dict[str, Any]) -> Trial:
    case = Case(problem, solver, job={"problem": {"name": problem}, "solver": {"name": solver, **settings}})
    began = time.perf_counter()
    outcome = case.solve(64 if solver == "sa" else 32)
    seconds, hits = time.perf_counter() - began, np.sum(outcome.cost <= case.target)
    return outcome.evaluations.sum() / seconds, seconds / hits if hits else math.inf


def compare(problem: str) -> list[Row]:
    case = Case(problem, "sa")
    objective = Objective(COSTS[problem], case.landscape.space.low, case.landscape.space.high)
    trials = {f"hpcopt {name}": [_our_trial(problem, name, one) for one in settings] for name, settings in OURS.items()}
    for name, (solver, settings) in PEERS.items():
        trials[name] = [_peer_trial(objective, solver, one, case.target, SECONDS[problem]) for one in settings]
    rows = []
    for name, results in trials.items():
        rate, to_hit = max(rate for rate, _ in results), min(seconds for _, seconds in results)
        hit = 1e3 * float(to_hit) if to_hit < math.inf else f"none in {SECONDS[problem]:g} s"
        rows.append(
            {"problem": problem, "solver": name, "million evaluations/s": float(rate) / 1e6, "ms to a hit": hit}
        )
    return rows


def measure() -> list[Row]:
    return [row for problem in PROBLEMS for row in compare(problem)]
