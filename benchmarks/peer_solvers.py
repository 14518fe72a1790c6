"""pygmo, pymoo and scipy, each given the compiled plain cost in its quickest form, with a few settings to try."""

import time
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pygmo
import scipy.optimize
from numba import njit
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.optimize import minimize


class Ended(Exception):
    """A hit, or the end of the time allowed. Peers are stopped at their first hit, which hpcopt's runs are not."""


class Objective:
    current: ClassVar["Objective"]  # pygmo copies its problems, so they find the objective here

    def __init__(self, cost: Any, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high, self.bounds, self._cost = low, high, scipy.optimize.Bounds(low, high), cost
        self._rows = njit(lambda rows: np.array([cost(row) for row in rows]))
        self._gradient = njit(_with_gradient(cost))
        self._rows(low[None].copy())
        self._gradient(low.copy())
        self.begin(-np.inf, 1)

    def begin(self, target: float, seconds: float) -> None:
        Objective.current = self
        self._target, self.deadline, self.evaluations, self.hits = target, time.perf_counter() + seconds, 0, 0

    def one(self, x: np.ndarray) -> float:
        return self._note(self._cost(x), 1)

    def rows(self, rows: np.ndarray) -> np.ndarray:
        costs = self._rows(np.ascontiguousarray(rows))
        self._note(costs.min(), len(costs))
        return costs

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = self._gradient(x)
        return self._note(cost, len(x) + 1), gradient

    def _note(self, cost: float, evaluations: int) -> float:
        self.evaluations += evaluations
        if cost <= self._target or time.perf_counter() > self.deadline:
            self.hits += cost <= self._target
            raise Ended
        return cost


def _with_gradient(cost: Any) -> Any:
    def both(x: np.ndarray) -> tuple[float, np.ndarray]:
        centre, moved, gradient = cost(x), x.copy(), np.empty(len(x))
        for j in range(len(x)):
            moved[j] += 1e-8
            gradient[j], moved[j] = (cost(moved) - centre) / 1e-8, x[j]
        return centre, gradient

    return both


class _ForPygmo:
    def fitness(self, x: np.ndarray) -> list[float]:
        return [Objective.current.one(x)]

    def get_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return Objective.current.low, Objective.current.high


class _ForPymoo(Problem):
    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
        out["F"] = Objective.current.rows(x)


def pygmo_annealing(f: Objective, seed: int, **settings: Any) -> None:
    algorithm = pygmo.simulated_annealing(n_range_adj=1, seed=seed, **settings)
    pygmo.algorithm(algorithm).evolve(pygmo.population(_ForPygmo(), 1, seed=seed))


def pygmo_ga(f: Objective, seed: int, size: int, mutated: float, **settings: Any) -> None:
    algorithm = pygmo.sga(gen=20_000, m=mutated / len(f.low), seed=seed, **settings)
    pygmo.algorithm(algorithm).evolve(pygmo.population(_ForPygmo(), size, seed=seed))


def pymoo_ga(f: Objective, seed: int, size: int) -> None:
    problem = _ForPymoo(n_var=len(f.low), n_obj=1, xl=f.low, xu=f.high)
    minimize(problem, GA(pop_size=size, eliminate_duplicates=False), ("n_gen", 20_000), seed=seed)


def dual_annealing(f: Objective, seed: int, **settings: Any) -> None:
    scipy.optimize.dual_annealing(f.one, f.bounds, rng=seed, **settings)


def differential_evolution(f: Objective, seed: int, **settings: Any) -> None:
    scipy.optimize.differential_evolution(
        lambda columns: f.rows(columns.T if columns.ndim > 1 else columns[None]),
        f.bounds, vectorized=True, updating="deferred", rng=seed, **settings,
    )  # fmt: skip


def l_bfgs_b(f: Objective, seed: int) -> None:
    scipy.optimize.minimize(
        f.one, np.random.default_rng(seed).uniform(f.low, f.high), bounds=f.bounds, options={"maxfun": 10**6}
    )


def l_bfgs_b_compiled_gradient(f: Objective, seed: int) -> None:
    scipy.optimize.minimize(
        f.with_gradient, np.random.default_rng(seed).uniform(f.low, f.high), jac=True, bounds=f.bounds
    )


PEERS: dict[str, tuple[Callable[..., None], list[dict[str, Any]]]] = {
    "pygmo annealing": (
        pygmo_annealing,
        [{"Ts": hot, "Tf": 1e-6, "n_T_adj": stages, "bin_size": 5} for hot in (1, 1e-4) for stages in (10, 40)],
    ),
    "pygmo GA": (
        pygmo_ga,
        [
            {"size": 20, "mutated": 1, "crossover": "sbx", "param_m": 5},
            {"size": 10, "mutated": 1, "mutation": "gaussian", "param_m": 0.02},
            {"size": 10, "mutated": 2, "mutation": "gaussian", "param_m": 0.3},
        ],
    ),
    "pymoo GA": (pymoo_ga, [{"size": 30}, {"size": 200}]),
    "scipy dual annealing": (dual_annealing, [{}, {"no_local_search": True}]),
    "scipy differential evolution": (
        differential_evolution,
        [{"popsize": 1, "tol": 0.1}, {"popsize": 3, "tol": 0, "polish": False}, {}],
    ),
    "scipy L-BFGS-B": (l_bfgs_b, [{}]),
    "scipy L-BFGS-B, gradient loop in numba": (l_bfgs_b_compiled_gradient, [{}]),
}
