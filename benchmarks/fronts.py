"""WASF-GA with nothing set against pymoo's NSGA-II, by IGD on ZDT1 to 4 and DTLZ2 at 30,100 evaluations.

IGD is the mean distance from a point of the true front to the nearest one found. An objective that was multiplied is
divided again before that is measured.
"""

import math

import numpy as np
from scipy.spatial.distance import cdist

import hpcopt
from benchmarks.harness import Row

NAMES = ("zdt1", "zdt2", "zdt3", "zdt4", "dtlz2")


def zdt(x, p):
    g = 1 + 9 * np.mean(x[1:])
    if p.number == 4:
        g = 1 + np.sum(x[1:] ** 2 + 10 - 10 * np.cos(4 * math.pi * x[1:]))
    h = 1 - (x[0] / g) ** 2 if p.number == 2 else 1 - math.sqrt(x[0] / g)
    if p.number == 3:
        h -= x[0] / g * math.sin(10 * math.pi * x[0])
    return x[0], p.factor * g * h


def dtlz2(x, p):
    radius, a, b = 1 + np.sum((x[2:] - 0.5) ** 2), x[0] * math.pi / 2, x[1] * math.pi / 2
    return radius * math.cos(a) * math.cos(b), p.factor * radius * math.cos(a) * math.sin(b), radius * math.sin(a)


def problem(name: str) -> hpcopt.Objectives:
    """Its parameter `factor` multiplies the second objective."""
    if name == "dtlz2":
        return hpcopt.Objectives(dtlz2, [(0, 1)] * 12, parameters={"factor": 1})
    bounds = [(0, 1)] + [(-5, 5)] * 9 if name == "zdt4" else [(0, 1)] * 30
    return hpcopt.Objectives(zdt, bounds, parameters={"factor": 1, "number": int(name[-1])})


def true_front(name: str, count: int = 20_000) -> np.ndarray:
    if name == "dtlz2":
        points = np.abs(np.random.default_rng(1).normal(size=(count, 3)))
        return points / np.linalg.norm(points, axis=1, keepdims=True)
    f1 = np.linspace(0, 1, count)
    f2 = 1 - (f1**2 if name == "zdt2" else np.sqrt(f1)) - (name == "zdt3") * f1 * np.sin(10 * np.pi * f1)
    return np.column_stack([f1, f2])[f2 == np.minimum.accumulate(f2)]


def igd(name: str, found: np.ndarray, factor: float = 1) -> float:
    units = np.where(np.arange(found.shape[1]) == 1, factor, 1)
    return float(cdist(true_front(name), found / units).min(axis=1).mean())


def nsga2(name: str, factor: float, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    plain = get_problem(name, n_var=12) if name == "dtlz2" else get_problem(name)

    class Scaled(Problem):
        def _evaluate(self, x, out):
            out["F"] = plain.evaluate(x) * np.where(np.arange(plain.n_obj) == 1, factor, 1)

    scaled = Scaled(n_var=plain.n_var, n_obj=plain.n_obj, xl=plain.xl, xu=plain.xu)
    return minimize(scaled, NSGA2(100), ("n_eval", 30_100), seed=seed).F


def compare(name: str, factor: float, runs: int) -> Row:
    fronts = (hpcopt.solve(problem(name), "wasfga", run=run, factor=factor).objectives for run in range(runs))
    ours = [igd(name, front, factor) for front in fronts]
    theirs = [igd(name, nsga2(name, factor, seed), factor) for seed in range(runs)]
    return {
        "problem": name,
        "f2 times": factor,
        "median IGD": float(np.median(ours)),
        "NSGA-II's": float(np.median(theirs)),
        "ratio": float(np.median(ours) / np.median(theirs)),
        "worst IGD": max(ours),
        "NSGA-II's worst": max(theirs),
    }


def measure(runs: int = 11) -> list[Row]:
    return [compare(name, factor, runs) for name in NAMES for factor in (1, 1000)]
