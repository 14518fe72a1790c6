"""cmaes against pycma and de against scipy: targets reached on bbob at equal evaluations, and time on a compiled cost.

The 24 bbob functions come from the `ioh` package. A run's score is the share of 51 targets, from 100 down to 1e-8
above the optimum, that it reaches. Differences are paired by function and instance.
"""

import contextlib
import functools
import itertools
import multiprocessing
import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy.optimize import differential_evolution

import hpcopt
from benchmarks.harness import Row, fastest
from hpcopt.parameters import resolve
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Variables
from hpcopt.solvers import driver
from hpcopt.solvers.driver import solver_named
from hpcopt.solvers.run import Assignment

GAPS = 10.0 ** np.linspace(2, -8, 51)
BUDGETS = (1000, 10_000)  # evaluations for each variable
RUNS = {("cmaes", "hpcopt"): 4}  # on each instance, where more than one: the race is close, and these are cheap
Rows = Callable[[np.ndarray], Any]


class Over(BaseException):
    """The budget is spent, or every target is reached."""


class Recorder:
    """Counts every solver's evaluations in the same way."""

    def __init__(self, function: int, instance: int, size: int, budget: int) -> None:
        import ioh

        self._problem, self._budget = ioh.get_problem(function, instance, size), budget
        self._optimum, self.gaps = self._problem.optimum.y, []

    def __call__(self, x: np.ndarray) -> Any:
        costs = self._problem(np.atleast_2d(x)[: self._budget - len(self.gaps)].tolist())
        self.gaps += [cost - self._optimum for cost in costs]
        if len(self.gaps) == self._budget or min(costs) - self._optimum <= GAPS[-1]:
            raise Over
        return np.array(costs) if np.ndim(x) == 2 else costs[0]


def ours(name: str, cost: Rows, size: int, seed: int) -> None:
    """Below `solve`, whose checks of a user's function would evaluate points that no solver chose."""
    solver, objective = solver_named(name), Objective(Variables([-5] * size, [5] * size), cost)
    assignment = Assignment(objective, resolve(solver.settings, {}, "solver"), np.empty(0))
    driver.solve(solver, assignment, np.array([seed], np.uint64))


def pycma(cost: Rows, size: int, seed: int, bipop: bool = False) -> None:
    with warnings.catch_warnings(action="ignore"):
        import cma

        start = functools.partial(np.random.default_rng(seed).uniform, -4, 4, size)
        options = {"bounds": [-5, 5], "seed": seed, "verbose": -9}
        cma.fmin2(
            None, start, 2, options, restarts=9, bipop=bipop, parallel_objective=lambda x: list(cost(np.array(x)))
        )


def scipy(cost: Rows, size: int, seed: int, **settings: Any) -> None:
    """Restarted whenever its population has collapsed, so that it uses the whole budget."""
    rng, stops = np.random.default_rng(seed), {"tol": 0, "atol": 1e-10, "maxiter": 10**9, "polish": False}
    while True:
        differential_evolution(cost, [(-5, 5)] * size, rng=rng, **stops, **settings)


SOLVERS = {
    "cmaes": {
        "hpcopt": functools.partial(ours, "cmaes"),
        "pycma, IPOP": pycma,
        "pycma, BIPOP": functools.partial(pycma, bipop=True),
    },
    "de": {
        "hpcopt": functools.partial(ours, "de"),
        "scipy, defaults": scipy,
        "scipy, best1bin, popsize 5": functools.partial(scipy, popsize=5, recombination=0.9),
        "scipy, rand1bin, popsize 3": functools.partial(scipy, strategy="rand1bin", popsize=3, recombination=0.9),
        "scipy, randtobest1bin, popsize 8": functools.partial(
            scipy, strategy="randtobest1bin", popsize=8, recombination=0.9
        ),
    },
}


def scores(family: str, name: str, size: int, budgets: tuple[int, ...], function: int, instance: int) -> list[float]:
    shares = []
    for run in range(RUNS.get((family, name), 1)):
        recorder = Recorder(function, instance, size, max(budgets) * size)
        with contextlib.suppress(Over):
            SOLVERS[family][name](recorder, size, 10_000 * run + 100 * function + instance)
        shares.append([np.mean(min(recorder.gaps[: budget * size]) <= GAPS) for budget in budgets])
    return np.mean(shares, axis=0).tolist()


def targets(family: str, size: int, instances: int) -> list[Row]:
    cases, rows, found = list(itertools.product(range(1, 25), range(1, instances + 1))), [], {}
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name in SOLVERS[family]:
            found[name] = np.array(pool.starmap(functools.partial(scores, family, name, size, BUDGETS), cases, 1))
    for name, shares in found.items():
        row: Row = {"solver": family, "variables": size, "by": name}
        for budget, share, lead in zip(BUDGETS, shares.T, (found["hpcopt"] - shares).T, strict=True):
            # The functions are fixed, so only the scatter between the instances of each is sampling error.
            error = np.sqrt(lead.reshape(24, instances).var(axis=1, ddof=1).mean() / len(lead))
            row[f"targets at {budget:,} n"] = f"{share.mean():.1%}"
            row[f"our lead at {budget:,} n"] = f"{100 * lead.mean():+.1f} ± {200 * error:.1f}" * (name != "hpcopt")
        rows.append(row)
    return rows


def rastrigin(x: np.ndarray) -> float:
    total = 0.0
    for value in x:
        total += (value - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (value - 1))
    return total


_compiled = numba.njit(rastrigin)


@numba.njit
def _rows(rows: np.ndarray) -> np.ndarray:
    return np.array([_compiled(row) for row in rows])


def time_taken(family: str, size: int, budget: int = 50_000) -> Row:
    """Each peer gets its whole population scored by one compiled call, which is its fastest way."""
    problem, counts = hpcopt.CostFunction(rastrigin, [(-5, 5)] * size), {}

    def counted(rows: np.ndarray) -> np.ndarray:
        counts["peer"] += len(rows)
        if counts["peer"] >= budget:
            raise Over
        return _rows(rows)

    def run_peer() -> None:
        counts["peer"] = 0
        with contextlib.suppress(Over):
            if family == "cmaes":
                pycma(counted, size, 1)
            else:
                scipy(lambda columns: counted(columns.T), size, 1, vectorized=True, updating="deferred")

    def run_ours() -> None:
        counts["hpcopt"] = hpcopt.solve(problem, family, max_evaluations=budget, agreement=1000).evaluations

    seconds = fastest(run_ours, run_peer, laps=4)
    own, peer = (1e6 * taken / counts[name] for taken, name in zip(seconds, ("hpcopt", "peer"), strict=True))
    return {"solver": family, "variables": size, "µs/evaluation": own, "the peer's": peer, "ratio": peer / own}


def measure(instances: int = 5) -> list[Row]:
    pairs = list(itertools.product(SOLVERS, (5, 10)))
    return [*itertools.starmap(time_taken, pairs), *(row for pair in pairs for row in targets(*pair, instances))]
