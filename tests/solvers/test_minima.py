"""lbfgs follows the inner slope of a kink on a bound, and says "converged" only of a minimum."""

import numpy as np
import pytest
from many_runs import Case, keys

import hpcopt
from hpcopt.solvers import lbfgs
from hpcopt.solvers.run import CONVERGED, Assignment, Outcome

OFFSET, RIDGE = 5.0, 4


def kinked(state, control, p):
    """Each term is (u - 0.4)**2 inside the bounds, with a kink on one bound or both."""
    a, b, c, d, e, f = control
    inside = (
        min(1.0, max(0.0, a)),
        np.clip(b, 0, 1),
        1 - abs(c - 1),
        (d if d < 1 else 1.0) if d > 0 else 0.0,
        np.interp(e, [0, 1], [0, 1]),
    )
    return (f,), sum((u - 0.4) ** 2 for u in inside)


def final(state, p):
    return (min(1.0, max(0.0, state[0])) - 0.4) ** 2


@pytest.mark.parametrize("bound", [0.0, 1.0])
def test_the_first_step_leaves_a_kink_on_a_bound(bound):
    model = hpcopt.DiscreteModel(kinked, final=final, states={"x": 0}, controls=dict.fromkeys("abcdef", (0, 1)))
    case = Case(model, horizon=2, resolution=0)
    assert case.objective.sweeps()
    (first,) = case.solve("lbfgs", keys(1), guess=np.full(6, bound), iterations=1).solution
    assert (first != bound).all()
    found = case.solve("lbfgs", keys(50))
    np.testing.assert_allclose(found.solution, 0.4, atol=1e-6)


def terrain(x, y, shape):
    if shape == 0:  # a saddle
        return x * x - y * y + y**4
    if shape == 1:  # a maximum
        return (x * x + y * y - 1) ** 2
    if shape == 2:  # a saddle that rises along both axes
        return x * x + y * y - 3 * x * y
    if shape == 3:  # an inflection
        return x * x + y**3
    if shape == RIDGE:  # a ridge, on which no step along one axis gains
        return 10 * abs(x - y) - 0.1 * (x + y)
    if shape == 5:  # a saddle on a line of symmetry
        return (x + y) ** 2 + ((x - y) ** 2 - 1) ** 2
    return (x + 2) ** 2 + y * y - 3 * (x + 2) * y  # a saddle at x = -2, y = 0, which is on a bound


LOWEST = [-0.25, 0, -4, -8, -0.4, 0, -5]
SQUARE = {"x": (-2, 2), "y": (-2, 2)}
FUNCTION = hpcopt.CostFunction(lambda x, p: OFFSET + terrain(x[0], x[1], p.shape), SQUARE, parameters={"shape": 0})


def step(state, control, p):
    return state, OFFSET + terrain(control[0], control[1], p.shape)


MODEL = hpcopt.DiscreteModel(
    step, states={"s": 0}, controls=SQUARE, parameters={"shape": 0, "horizon": 2, "resolution": 0}
)


@pytest.mark.parametrize("shape", range(len(LOWEST)))
@pytest.mark.parametrize("problem", [FUNCTION, MODEL], ids=["differences", "exact"])
def test_a_point_with_no_slope_is_not_taken_for_a_minimum(problem, shape):
    case = Case(problem, shape=shape)
    for guess in (np.zeros(2), np.full(2, 0.5), None):
        found = case.solve("lbfgs", keys(40), guess=guess)
        is_minimum = np.isclose(found.cost, OFFSET + LOWEST[shape], rtol=0, atol=1e-4)
        assert is_minimum[found.status == CONVERGED].all()
        assert is_minimum.any()
        assert shape == RIDGE or (found.status == CONVERGED).all()


def valley(x, p):
    return p.floor + (1 - p.width * x[0]) ** 2 + 100 * (p.width * x[1] - (p.width * x[0]) ** 2) ** 2


VALLEY = hpcopt.CostFunction(valley, [(-1, 1)] * 2, parameters={"width": 1, "floor": 0})


@pytest.mark.parametrize("floor", [0, 1000])
@pytest.mark.parametrize("width", [1e2, 1e4, 1e6, 1e8])
def test_the_floor_of_a_valley_that_is_narrower_than_a_difference_is_no_minimum(width, floor):
    found = Case(VALLEY, width=width, floor=floor).solve("lbfgs", keys(24))
    is_converged = found.status == CONVERGED
    assert (found.cost[is_converged] < floor + 1e-4).all()
    assert is_converged.all() or width > 1e4


def rivals(state, control, p):
    """Where `is_coupled`, a = b = 0 is a saddle on a bound. Otherwise there is one at a = b = 1."""
    a, b = control
    return state, 1 + p.is_coupled * (a * a + b * b - 3 * a * b) + (1 - p.is_coupled) * (
        (a + b - 2) ** 2 - (a - b) ** 2
    )


@pytest.mark.parametrize(("is_coupled", "b_from", "lowest"), [(1, -1, -99), (0, 0, -35)])
def test_the_bounds_lead_no_large_model_to_a_saddle(is_coupled, b_from, lowest):
    controls = {"a": (0, 10), "b": ("b_from", 10)}
    model = hpcopt.DiscreteModel(rivals, states={"s": 0}, controls=controls, parameters={"is_coupled": 0, "b_from": 0})
    found = Case(model, is_coupled=is_coupled, b_from=b_from * 100, resolution=0).solve("lbfgs", keys(40))
    np.testing.assert_allclose(found.cost, 9 * lowest)


def test_a_saddle_within_constraints_is_left():
    problem = hpcopt.CostFunction(lambda x: 1 + x[0] * x[1], SQUARE, constraints=lambda x: x[0] ** 2 + x[1] ** 2 - 2)
    found = Case(problem).solve("lbfgs", keys(10), guess=np.zeros(2))
    np.testing.assert_allclose(found.cost, 0, atol=1e-4)
    assert (found.status == CONVERGED).all()


def test_a_polish_leaves_a_saddle_and_withdraws_a_convergence_that_it_cannot_confirm(monkeypatch):
    objective = Case(FUNCTION).objective

    def polished():
        outcome = Outcome.blank(1, 2, 0)
        outcome.cost[:], outcome.status[:] = OFFSET, CONVERGED
        lbfgs.polish(Assignment(objective, {}, np.empty(0)), keys(1), outcome)
        return outcome.cost[0], outcome.status[0]

    assert polished() == (pytest.approx(OFFSET - 0.25), CONVERGED)
    monkeypatch.setitem(lbfgs.DEFAULTS, "iterations", 1)
    assert polished()[1] != CONVERGED
