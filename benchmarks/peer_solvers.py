"""pygmo, pymoo, scipy and fcmaes, each given the compiled plain cost in its quickest form, and 16 settings to try."""

import signal
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np
import pygmo
import scipy.optimize
from fcmaes.crfmnescpp import CRFMNES_C
from fcmaes.decpp import DE_C
from numba import njit
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.optimize import minimize

from benchmarks.harness import grid


class Ended(Exception):
    """A hit, or the end of the time allowed. Peers are stopped at their first hit, which hpcopt's runs are not."""


class Objective:
    current: ClassVar["Objective"]  # pygmo copies its problems, so they find the objective here

    def __init__(self, cost: Any, low: np.ndarray, high: np.ndarray) -> None:
        self.low, self.high, self.bounds, self._cost = low, high, scipy.optimize.Bounds(low, high), cost
        self._rows = njit(_with_lowest(cost))
        self._gradient = njit(_with_gradient(cost))
        self._rows(low[None].copy())
        self._gradient(low.copy())

    def begin(self, target: float, seconds: float) -> None:
        """A timer marks the end, so that no evaluation has to read the clock."""
        Objective.current = self
        self._target = self._enough = target
        self.evaluations = self.hits = 0
        signal.signal(signal.SIGALRM, lambda *_: setattr(self, "_enough", np.inf))
        signal.setitimer(signal.ITIMER_REAL, seconds)

    @property
    def is_over(self) -> bool:
        return self._enough == np.inf

    def one(self, x: np.ndarray) -> float:
        cost = self._cost(x)
        self.evaluations += 1
        return cost if cost > self._enough else self._end(cost)

    def rows(self, rows: np.ndarray) -> np.ndarray:
        costs, lowest = self._rows(np.ascontiguousarray(rows))
        self.evaluations += len(costs)
        return costs if lowest > self._enough else self._end(lowest)

    def with_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        both = self._gradient(x)
        self.evaluations += len(x) + 1
        return both if both[0] > self._enough else self._end(both[0])

    def _end(self, cost: float) -> NoReturn:
        self.hits += cost <= self._target
        raise Ended


def _with_lowest(cost: Any) -> Any:
    def both(rows: np.ndarray) -> tuple[np.ndarray, float]:
        costs = np.array([cost(row) for row in rows])
        return costs, costs.min()

    return both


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


def pymoo_ga(f: Objective, seed: int, size: int, crossing: float, mutating: float) -> None:
    problem = _ForPymoo(n_var=len(f.low), n_obj=1, xl=f.low, xu=f.high)
    algorithm = GA(size, crossover=SBX(eta=crossing), mutation=PM(eta=mutating), eliminate_duplicates=False)
    minimize(problem, algorithm, ("n_gen", 20_000), seed=seed)


def dual_annealing(f: Objective, seed: int, **settings: Any) -> None:
    scipy.optimize.dual_annealing(f.one, f.bounds, rng=seed, **settings)


def differential_evolution(f: Objective, seed: int, **settings: Any) -> None:
    scipy.optimize.differential_evolution(
        lambda columns: f.rows(columns.T if columns.ndim > 1 else columns[None]),
        f.bounds, vectorized=True, updating="deferred", rng=seed, **settings,
    )  # fmt: skip


def l_bfgs_b(f: Objective, seed: int, **options: Any) -> None:
    start = np.random.default_rng(seed).uniform(f.low, f.high)
    scipy.optimize.minimize(f.one, start, bounds=f.bounds, options={"maxfun": 10**6, **options})


def l_bfgs_b_compiled_gradient(f: Objective, seed: int, **options: Any) -> None:
    start = np.random.default_rng(seed).uniform(f.low, f.high)
    scipy.optimize.minimize(f.with_gradient, start, jac=True, bounds=f.bounds, options=options)


def fcmaes(f: Objective, seed: int, /, algorithm: Any, **settings: Any) -> None:
    """Its C++ solvers ask for a whole population at a time. They search shares of each range."""
    size, span = len(f.low), f.high - f.low
    solver = algorithm(
        size, scipy.optimize.Bounds([0.0] * size, [1.0] * size), rg=np.random.default_rng(seed), **settings
    )
    for _ in range(200 * size):
        if solver.tell(f.rows(f.low + span * np.clip(solver.ask(), 0, 1))):
            return


_DESCENTS = grid(maxcor=[3, 5, 10, 20], ftol=[1e-5, 1e-7, 2e-9, 1e-12])
PEERS: dict[str, tuple[Callable[..., None], list[dict[str, Any]]]] = {
    "pygmo annealing": (pygmo_annealing, grid(Ts=[1, 1e-4], Tf=[1e-6], n_T_adj=[5, 10, 20, 40], bin_size=[2, 5])),
    "pygmo GA": (
        pygmo_ga,
        grid(size=[10, 20], mutated=[1, 2], crossover=["sbx"], param_m=[1, 5])
        + grid(size=[4, 10], mutated=[1, 2], mutation=["gaussian"], param_m=[0.02, 0.3]),
    ),
    "pymoo GA": (pymoo_ga, grid(size=[10, 30, 100, 300], crossing=[3, 15], mutating=[5, 20])),
    "scipy dual annealing": (
        dual_annealing,
        grid(no_local_search=[False, True], initial_temp=[5230, 1], visit=[2.62, 2], accept=[-5, -1000]),
    ),
    "scipy differential evolution": (
        differential_evolution,
        grid(popsize=[1, 2, 3, 15], tol=[0.01, 0.1, 1]) + grid(popsize=[1, 3], tol=[0], recombination=[0.7, 0.95]),
    ),
    "scipy L-BFGS-B": (l_bfgs_b, _DESCENTS),
    "scipy L-BFGS-B, gradient loop in numba": (l_bfgs_b_compiled_gradient, _DESCENTS),
    "fcmaes differential evolution": (
        fcmaes,
        grid(algorithm=[DE_C], popsize=[8, 16, 31, 128], f=[0.5, 0.8], cr=[0.5, 0.9]),
    ),
    "fcmaes CR-FM-NES": (
        fcmaes,
        grid(algorithm=[CRFMNES_C], popsize=[8, 16, 32, 128], input_sigma=[0.3, 1.0], penalty_coef=[1e-3, 1e5]),
    ),
}
