"""Several experiments in one fit, steady states, exact sensitivities and Laplace noise. All data is synthetic."""

import numpy as np
import pandas as pd
import pytest
from fitting.quick_fits import job_of, quick_fit
from scipy import stats

import hpcopt
from hpcopt.job import load_job
from hpcopt.solvers.lm.descent import descend
from hpcopt.solvers.lm.state import Rules

T = np.array([0.5, 1, 2, 4])


def tank(**more):
    return hpcopt.ContinuousModel(
        lambda y, p: (p.inflow - p.k * y[0], p.k * y[0] - p.slow * y[1]),
        states={"A": "start", "B": 0},
        parameters={"inflow": 1, "k": 1, "slow": 1, "start": 0},
        outputs={"root": lambda y, p: p.k * np.sqrt(y[0])},
        **more,
    )


def level(start, inflow, k):
    return inflow / k + (start - inflow / k) * np.exp(-k * T)


CONDITIONS = {"rest": {"inflow": 2}, "fed": {"inflow": "dose"}, "emptied": {"inflow": 3, "start": 0.5}}
OBSERVE = {
    "a": {"of": "A", "sd": 0.1, "condition": "fed"},
    "b": {"of": "A", "sd": 0.1, "condition": "fed", "after": "rest"},
    "c": {"of": "A", "sd": 0.1, "condition": "emptied", "after": "rest"},
    "d": {"of": "root", "sd": 0.1, "condition": "rest", "steady": True},
}


def columns(k, dose):
    return np.array([level(0, dose, k), level(2 / k, dose, k), level(0.5, 3, k), np.full(4, np.sqrt(2 * k))])


DATA = pd.DataFrame(
    dict(zip("abcd", columns(0.7, 5) + np.random.default_rng(0).normal(0, 0.1, (4, 4)), strict=True), t=T)
)
FREE = {"k": hpcopt.Range(0.01, 100, scale="log"), "dose": [0, 20]}


def test_experiments_are_fitted_together():
    found = quick_fit(tank(), DATA, FREE, OBSERVE, conditions=CONDITIONS)
    exact = stats.norm.logpdf(DATA[list("abcd")].T, columns(**found.values), 0.1).sum()
    assert found.cost == pytest.approx(-exact, abs=1e-4)
    assert found.values == pytest.approx({"k": 0.7, "dose": 5}, rel=0.05)
    f = hpcopt.likelihood(tank(), DATA, time="t", observe=OBSERVE, conditions=CONDITIONS)
    assert f(found.values) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(("is_exact", "error"), [(False, 1e-4), (True, 1e-8)])
def test_sensitivities_and_differences_give_the_jacobian(is_exact, error):
    job = load_job(job_of(tank(), DATA, FREE, OBSERVE, conditions=CONDITIONS, parameters={"rtol": 1e-10}))
    objective = job.task.problem.objective(job.task.problem.defaults() | {"rtol": 1e-10})
    found = descend(objective, np.array([[np.log(0.6), 4]]), Rules(iterations=0, is_exact=is_exact))
    slopes = np.array([columns(0.6 + 0.6e-30j, 4), columns(0.6 + 0j, 4 + 1e-30j)]).imag.reshape(2, -1) * 1e31
    assert found.matrix[0] == pytest.approx(slopes @ slopes.T, rel=error)


@pytest.mark.parametrize("slow", [1, 1e-6])
def test_a_model_begins_at_its_steady_state_however_slowly_that_is_reached(slow):
    found = hpcopt.trajectory(tank(steady_state={"inflow": 2}), k=1000, slow=slow, inflow=5, duration=0.004, samples=5)
    assert found.values[:2, 0] == pytest.approx([0.002, 2 / slow], rel=1e-5)
    assert found.values[0, -1] == pytest.approx(0.005 - 0.003 * np.exp(-4), rel=1e-5)


def test_a_fit_finds_the_steady_state_for_each_candidate():
    found = quick_fit(tank(steady_state={"inflow": 2}), DATA, {"k": FREE["k"], "inflow": [0, 20]}, {"b": "A"})
    fitted = level(2 / found.values["k"], found.values["inflow"], found.values["k"])
    assert found.forecast["mean"].values[0] == pytest.approx(fitted, rel=1e-5)
    assert found.values["k"] == pytest.approx(0.7, rel=0.2)


@pytest.mark.parametrize("rates", [lambda y, p: (1, 0), lambda y, p: (y[1], -y[0])], ids=["growth", "a cycle"])
def test_a_model_without_a_steady_state_says_so(rates):
    with pytest.raises(hpcopt.InputError, match="no steady state was reached"):
        hpcopt.trajectory(hpcopt.ContinuousModel(rates, states={"x": 1, "y": 0}, steady_state={}))


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"rest": {"inflo": 2}}, "fit.conditions.rest.inflo: .*Did you mean 'inflow'"),
        ({"rest": {"inflow": "doze"}}, "Did you mean 'dose'"),
        ({"spare": {}}, "fit.conditions.spare is not used"),
        ({"rest": 2}, "expected a table"),
    ],
)
def test_bad_conditions_are_named(conditions, message):
    with pytest.raises(hpcopt.InputError, match=message):
        load_job(job_of(tank(), DATA, FREE, OBSERVE, conditions=CONDITIONS | conditions))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("noise", ["laplace", "loglaplace"])
def test_laplace_noise_gives_the_median_and_a_band_of_its_own_shape(noise):
    errors = np.random.default_rng(1).laplace(0, 0.2, 401)
    scaled = np.exp if noise == "loglaplace" else np.positive
    data = pd.DataFrame({"t": np.arange(401) % 2, "y": scaled(1 + errors)})
    found = quick_fit(lambda x, a: a, data, {"a": [0.1, 10]}, {"y": {"of": "value", "noise": noise}}, bootstrap=40)
    centre, scale = 1 + np.median(errors), np.abs(errors - np.median(errors)).mean()
    assert list(found.values.values()) == pytest.approx([scaled(centre), scale], rel=3e-3)
    assert found.forecast.new_upper.values[0, 0] == pytest.approx(scaled(centre + scale * np.log(20)), rel=0.03)
