"""de and cmaes on the kinds of function that bbob is made of. benchmarks/bbob.py sets them beside their peers."""

import numpy as np
import pytest
from many_runs import Case, keys

import hpcopt

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
WEIGHTS = np.geomspace(1, 1e6, 10)


def sphere(x):
    return np.sum((x - 1) ** 2)


def rotated_ellipsoid(x):
    return np.sum(WEIGHTS * np.sum(ROTATION * (x - 1), axis=1) ** 2)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def shifted_ackley(x):
    z = 6 * x - 7.3
    return 20 + np.e - 20 * np.exp(-0.2 * np.sqrt(np.mean(z**2))) - np.exp(np.mean(np.cos(2 * np.pi * z)))


def rastrigin(x):
    return np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1)))


def corner(x):
    return np.sum(np.arange(1, 11) * (x + 5))


# Limits on the median evaluations to 1e-8, in ten variables. Those of cmaes are at most 1.3 times what pycma takes,
# but 1.4 times in a corner, which our narrower margin at the bounds reaches later.
@pytest.mark.parametrize(
    ("cost", "limits"),
    [
        (sphere, {"cmaes": 1900, "de": 8000}),
        (rotated_ellipsoid, {"cmaes": 5500, "de": 15_000}),
        (rosenbrock, {"cmaes": 6900, "de": 19_000}),
        (shifted_ackley, {"cmaes": 3800, "de": 15_000}),
        (rastrigin, {"cmaes": 100_000, "de": 20_000}),
        (corner, {"cmaes": 2600, "de": 10_000}),
    ],
)
@pytest.mark.parametrize("solver", ["cmaes", "de"])
def test_nearly_every_run_finds_the_minimum_soon(solver, cost, limits):
    outcome = Case(hpcopt.CostFunction(cost, [(-5, 5)] * 10)).solve(solver, keys(9), [1e-8], budget=10 * limits[solver])
    assert np.sum(outcome.cost <= 1e-8) >= 8
    assert np.nanmedian(outcome.reached) < limits[solver]


@pytest.mark.parametrize("solver", ["cmaes", "de"])
def test_one_start_moves_whole_numbers_that_matter_little(solver):
    bounds = [hpcopt.Range(-10, 10, integer=True)] * 5 + [(-10, 10)] * 5
    problem = hpcopt.CostFunction(lambda x: np.sum(np.sqrt(WEIGHTS) * (x - 3) ** 2), bounds)
    assert (Case(problem).solve(solver, keys(9), restarts=0).cost < 1e-9).all()


@pytest.mark.parametrize("factor", [1e-12, 1e12])
@pytest.mark.parametrize("solver", ["cmaes", "de"])
def test_units_do_not_matter(solver, factor):
    bounds, parameters = [(-5 * factor, 5 * factor)] * 4, {"factor": factor}
    problem = hpcopt.CostFunction(lambda x, p: p.factor * rosenbrock(x / p.factor), bounds, parameters=parameters)
    np.testing.assert_allclose(hpcopt.solve(problem, solver).controls, factor, rtol=1e-6)


def test_cmaes_warns_before_a_run_that_could_take_hours():
    problem = hpcopt.CostFunction(lambda x: 1.0, [(0, 1)] * 101)
    with pytest.warns(UserWarning, match="Set solver.max_evaluations"):
        hpcopt.solve(problem, "cmaes")
