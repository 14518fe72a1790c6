"""Against pygmo, pymoo, scipy, fcmaes and evosax on one core: evaluations a second, and time to a hit.

Every solver tries 16 settings, and its best is shown.
"""

import contextlib
import itertools
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.cases import PROBLEMS, Case
from benchmarks.counting import computed
from benchmarks.harness import Row, grid
from benchmarks.peer_solvers import PEERS, Ended, Objective
from benchmarks.plain_costs import COSTS

SECONDS = {"sir1p": 0.3, "sir2p": 0.6, "sis2p": 1.5}  # for each setting of each peer
OURS = {
    "sa": [
        {"alpha": alpha, "chain": chain, **moves}
        for alpha, chain in [(0.8, 30), (0.9, 30), (0.9, 100), (0.95, 300)]
        for moves in grid(max_steps=[10, 40], acceptance=[0.96, 0.01])
    ],
    "ga": grid(population=[4, 10], stall=[30, 100, 300, 1000], max_steps=[10, 40]),
    "lbfgs": grid(tolerance=[1e-12, 1e-9, 1e-7, 1e-5]),
}
Trial = tuple[float, float]  # evaluations a second, and seconds a hit


def _peer_trial(
    objective: Objective, solver: Callable[..., None], settings: dict[str, Any], target: float, seconds: float
) -> Trial:
    began = time.perf_counter()
    objective.begin(target, seconds)
    for seed in itertools.takewhile(lambda _: not objective.is_over, itertools.count(1)):
        with contextlib.suppress(Ended):
            solver(objective, seed, **settings)
    seconds = time.perf_counter() - began
    return objective.evaluations / seconds, seconds / objective.hits if objective.hits else math.inf


def _our_trial(problem: str, solver: str, settings: dict[str, Any]) -> Trial:
    case = Case(problem, solver, job={"problem": {"name": problem}, "solver": {"name": solver, **settings}})
    runs, began = 16 if solver == "ga" else 32, time.perf_counter()
    outcome = case.solve(runs)
    seconds, hits = time.perf_counter() - began, np.sum(outcome.cost <= case.target)
    # Most of the work of lbfgs is in backward passes, which are no evaluations.
    rate = math.nan if solver == "lbfgs" else computed(case.objective, lambda: case.solve(runs)) / seconds
    return rate, seconds / hits if hits else math.inf


def compare(problem: str) -> list[Row]:
    from benchmarks import evosax_peer  # here, so that JAX starts on one core

    case, seconds = Case(problem, "sa"), SECONDS[problem]
    objective = Objective(COSTS[problem], case.objective.space.low, case.objective.space.high)
    trials = {f"hpcopt {name}": [_our_trial(problem, name, one) for one in settings] for name, settings in OURS.items()}
    for name, (solver, settings) in PEERS.items():
        trials[name] = [_peer_trial(objective, solver, one, case.target, seconds) for one in settings]
    for name, settings in evosax_peer.SETTINGS.items():
        trials[name] = [evosax_peer.trial(case, seconds, **one) for one in settings]
    rows = []
    for name, results in trials.items():
        rate, to_hit = max(rate for rate, _ in results), min(seconds for _, seconds in results)
        hit = 1e3 * float(to_hit) if to_hit < math.inf else f"none in {seconds:g} s"
        millions = "" if math.isnan(rate) else float(rate) / 1e6
        rows.append({"problem": problem, "solver": name, "million evaluations/s": millions, "ms to a hit": hit})
    return rows


@contextlib.contextmanager
def _one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def measure() -> list[Row]:
    with _one_core():
        return [row for problem in PROBLEMS for row in compare(problem)]
