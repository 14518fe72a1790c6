import cProfile
import math
import re
import warnings

import numpy as np
import pytest
from commands import write
from many_runs import Case

import hpcopt

MODEL = """
import math
import hpcopt

def step(state, control, p):
    s, i = state
    (u,) = control
    new = s * (1 - math.exp(-p.beta * (1 - u) * i))
    return (s - new, i + new - 0.2 * i), i + u**2

problem = hpcopt.DiscreteModel(step, states={"S": 0.99, "I": 0.01}, controls={"u": (0, 1)}, parameters={"beta": 0.5})
"""


def by_hand(u, beta=0.5):
    s, i, total = 0.99, 0.01, 0.0
    for _ in range(9):
        new = s * (1 - math.exp(-beta * (1 - u) * i))
        s, i, total = s - new, i + new - 0.2 * i, total + i + u**2
    return total


def test_a_model_in_a_file(tmp_path):
    name = f"{write(tmp_path / 'model.py', MODEL)}:problem"
    assert hpcopt.cost(name, 0.3) == pytest.approx(by_hand(0.3), rel=1e-13)
    assert hpcopt.cost(name, 0.3, beta=2) == pytest.approx(by_hand(0.3, 2), rel=1e-13)


@pytest.mark.parametrize(
    ("old", "new", "message", "line"),
    [
        ("(s - new, i + new - 0.2 * i)", "(s - new, i, 0.0)", "a tuple of 3 for the 2 states", 8),
        ("(s - new, i + new - 0.2 * i), i + u**2", "s - new, i, u", "must return (S, I), running cost", 8),
        ("(s - new, i + new - 0.2 * i)", "[s - new, i]", "type list", 8),
        ("s, i = state", "s, i, r = state", "not enough values", 5),
        ("p.beta", "p.bta", "bta", 7),
        ("math.exp(-p.beta * (1 - u) * i)", "math.fsum([u, i])", "fsum", 7),
        ("new = s *", "new = (u - u) / (i - i) *", "NaN", 7),
        ("i + u**2", "math.nan", "NaN", 8),
        ("state, control, p)", "state, control)", "must take (state, control, p)", 4),
        ('"S": 0.99', '"S": "bet"', "Did you mean 'beta'", 10),
        ("(u,) = control", "(u,) = control)", "SyntaxError", 6),
    ],
)
def test_mistakes_name_the_file_and_line(tmp_path, old, new, message, line):
    write(tmp_path / "model.py", MODEL.replace(old, new))
    job = write(tmp_path / "job.toml", '[problem]\nname = "model.py:problem"\n[solver]\nname = "sa"')
    with pytest.raises(hpcopt.InputError, match=re.escape(message)) as caught:
        hpcopt.run(job, tmp_path / "out.h5")
    assert f'model.py", line {line}\n' in str(caught.value)
    assert not (tmp_path / "out.h5").exists()


def test_a_continuous_model_with_time_is_integrated_to_fourth_order():
    def rates(state, control, p, t):
        return (-control[0] * state[0],), t * state[0]

    model = hpcopt.ContinuousModel(
        rates, states={"x": 1}, controls={"k": (0, 4)}, parameters={"knots": 2, "duration": 2}
    )
    exact = (1 - math.exp(-4)) / 2  # k = 2t gives x = exp(-t^2)
    coarse, fine = (abs(hpcopt.cost(model, [0, 4], substeps=n) - exact) for n in (20, 40))
    assert 12 < coarse / fine < 20
    assert fine < 1e-6
    assert hpcopt.trajectory(model, [0, 4]).sel(time=2).item() == pytest.approx(math.exp(-4), rel=1e-3)


def test_branches_tables_and_the_step_number():
    season = np.array([1.0, 2.0, 4.0])

    def step(state, control, p, t):
        gain = season[t] if control[0] > 0.5 else 0
        return (state[0] + gain,), 0

    model = hpcopt.DiscreteModel(
        step, final=lambda s, p: -s[0], states={"x": 0}, controls={"u": (0, 1)}, parameters={"horizon": 4}
    )
    assert hpcopt.cost(model, [1, 0, 1]) == -5
    assert Case(model).objective.costs(np.array([[1, 0, 1], [0, 1, 0]] * 20)).tolist() == [-5, -2] * 20


def test_an_exception_in_compiled_code_is_not_swallowed():
    def step(state, control, p):
        if control[0] > 0.9:
            raise ValueError("too much")
        return state, control[0]

    with pytest.raises(ValueError, match="too much"):
        hpcopt.solve(hpcopt.DiscreteModel(step, states={"x": 0}, controls={"u": (0, 1)}), "ga")


def test_a_cost_that_numba_cannot_compile_runs_interpreted_after_one_warning():
    compiled = hpcopt.CostFunction(lambda x: (x[0] - 1) * (x[0] - 1) + x[1] * x[1], [(-2, 2), (-2, 2)])
    interpreted = hpcopt.CostFunction(lambda x: math.fsum([(x[0] - 1) * (x[0] - 1), x[1] * x[1]]), [(-2, 2), (-2, 2)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        first, second = (hpcopt.solve(problem, "ga", stall=20) for problem in (compiled, interpreted))
    assert ["runs interpreted" in str(warning.message) for warning in caught] == [True]
    assert (first.cost, first.evaluations) == (second.cost, second.evaluations)


@pytest.mark.filterwarnings("ignore:.*runs interpreted")
def test_an_exception_in_an_interpreted_cost_is_not_swallowed():
    problem = hpcopt.CostFunction(lambda x: math.fsum([{True: x[0]}[x[0] > 0.1]]), [(0, 1)])
    with pytest.raises(hpcopt.InputError, match="KeyError"):
        hpcopt.solve(problem, "ga")


def test_a_changed_global_is_never_served_from_the_cache():
    scope = {"WEIGHTS": np.array([2.0])}
    exec("def helper(u): return WEIGHTS[0] * u\ndef step(state, control, p): return state, helper(control[0])", scope)

    def cost():
        return hpcopt.cost(hpcopt.DiscreteModel(scope["step"], states={"x": 0}, controls={"u": (0, 1)}), 1)

    assert cost() == 18
    scope["WEIGHTS"][0] = 3
    assert cost() == 27


def test_a_model_can_be_tried_under_a_profiler():
    bowl = hpcopt.CostFunction(lambda x: x[0] ** 2, [(-1, 1)])
    with cProfile.Profile():
        profiled = hpcopt.solve(bowl, "sa", alpha=0.5)
    assert profiled.cost == hpcopt.solve(bowl, "sa", alpha=0.5).cost
