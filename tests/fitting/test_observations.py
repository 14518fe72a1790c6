"""Binomial and Student's noise, censored cells, noise that the model computes, and plain curves. Data are synthetic."""

import functools
import math

import numpy as np
import pandas as pd
import pytest
from commands import hpcopt_in, write
from fitting.independent import assert_fit_of
from fitting.quick_fits import quick_fit
from fitting.shapes import table, warnings_of
from scipy import optimize, special, stats

import hpcopt
from hpcopt.problems.fit.noise import Outlook
from hpcopt.problems.likelihood.densities import NOISES

T = np.arange(1.0, 31)
DECAY = hpcopt.ContinuousModel(
    lambda y, p: (-p.k * y[0], p.k * y[0]),
    states={"y": "a", "gone": 0},
    parameters={"a": 50, "k": 0.1, "c": 0.1, "phi": 0.1, "rho": 0.5, "nu": 4},
    outputs={"error": lambda y, p: 0.5 + p.c * y[0], "share": lambda y, p: y[0] / 100},
    derived={"size": lambda p: 1 / p.phi},
)
FREE = {"a": (1, 99), "k": (0.001, 1)}


def decay(x):
    return x[0] * np.exp(-x[1] * T)


def fitted(data, observe, more=None, **keys):
    found = quick_fit(DECAY, pd.DataFrame({"t": T} | data), FREE | (more or {}), {"y": observe}, **keys)
    return found, table(found)[:, :-1]


def law(noise, m, s, df):
    return {
        "normal": lambda: stats.norm(m, s),
        "lognormal": lambda: stats.lognorm(s, scale=m),
        "poisson": lambda: stats.poisson(m),
        "negative_binomial": lambda: stats.nbinom(s, s / (s + m)),
        "binomial": lambda: stats.binom(np.round(s), m),
        "student_t": lambda: stats.t(df, m, s),
        "laplace": lambda: stats.laplace(m, s),
        "loglaplace": lambda: stats.loglaplace(1 / s, scale=m),
        "thinned": lambda: stats.binom(np.round(m), s),
    }[noise]()


@pytest.mark.parametrize("noise", NOISES)
def test_each_density_and_both_of_its_tails_are_scipys(noise):
    rng, count = np.random.default_rng(1), 3000
    m, s, df = 10 ** rng.uniform([-1, -1.3, -0.3], [4, 1.5, 2], (count, 3)).T
    s = {"lognormal": s / 10, "negative_binomial": s**2, "binomial": np.ceil(m), "thinned": s / (1 + s)}.get(noise, s)
    s = s / 10 if noise == "loglaplace" else s
    m = {"binomial": rng.beta(0.5, 0.5, count), "thinned": np.ceil(m)}.get(noise, m)
    exact = law(noise, m, s, df)
    is_count = hasattr(exact.dist, "pmf")
    y = exact.ppf(special.expit(rng.normal(0, 6, count)).clip(1e-12, 1 - 1e-12))
    outlook = Outlook(np.full(count, NOISES.index(noise)), m[None], s[None], df[None])
    wanted = exact.logcdf(y - is_count), exact.logpmf(y) if is_count else exact.logpdf(y), exact.logsf(y)
    for side, logarithms in zip((-1, 0, 1), wanted, strict=True):
        np.testing.assert_allclose(outlook.costs(y, np.full(count, side))[0], -logarithms, rtol=1e-7, atol=1e-9)


def test_a_tail_far_from_the_mean_keeps_a_finite_cost():
    outlook = Outlook(np.array([0, 2, 5]), np.array([[0.0, 1.0, 0.0]]), np.ones((1, 3)), np.full((1, 3), 3.0))
    wanted = special.log_ndtr(-500), special.logsumexp(stats.poisson.logpmf(range(501, 600), 1)), stats.t.logsf(500, 3)
    np.testing.assert_allclose(outlook.costs(np.full(3, 500.0), np.ones(3))[0], -np.array(wanted), rtol=1e-10)


def test_binomial_noise_with_trials_from_a_column():
    rng = np.random.default_rng(1)
    trials = rng.integers(5, 200, len(T))
    y = rng.binomial(trials, decay([60, 0.08]) / 100)
    found, rows = fitted({"y": y, "n": trials}, {"of": "share", "noise": "binomial", "trials": "n"}, bootstrap=200)
    assert_fit_of(lambda x: -stats.binom.logpmf(y, trials, decay(x) / 100).sum(), rows, found.cost)
    assert not warnings_of(found)
    curve = found.forecast.sel(column="y")
    np.testing.assert_allclose([curve["mean"], curve.observed], [decay(rows[0]) / 100, y / trials], rtol=1e-5)
    np.testing.assert_allclose(curve.new_upper, stats.binom.ppf(0.975, trials, curve["mean"]) / trials, atol=0.11)
    np.testing.assert_allclose(found.draws.k.std(), rows[3, 1], rtol=0.15)


def test_trials_that_the_model_counts_take_the_change():
    model = hpcopt.DiscreteModel(lambda y, p: (y[0] + 40 + 2 * y[1], y[1] + 1), states={"C": 0, "day": 0})
    y = np.random.default_rng(1).binomial(trials := 40 + 2 * np.arange(30), 0.3)
    observe = {"y": {"of": "rho", "noise": "binomial", "trials": "C", "change": True}}
    found = quick_fit(model, pd.DataFrame({"t": T, "y": y}), {"rho": (0, 1)}, observe)
    assert_fit_of(lambda x: -stats.binom.logpmf(y, trials, x[0]).sum(), table(found), found.cost)
    np.testing.assert_allclose(found.forecast["mean"][0], trials * y.sum() / trials.sum(), rtol=1e-4)


@pytest.mark.parametrize("df", [3, "nu"])
def test_student_noise_passes_over_outliers(df):
    y = decay([60, 0.08]) + np.random.default_rng(2).standard_t(2, len(T)) + 40 * (T == 9)
    found, rows = fitted({"y": y}, {"of": "y", "noise": "student_t", "df": df}, {"nu": (0.3, 30)} if df == "nu" else {})
    assert_fit_of(lambda x: -stats.t.logpdf(y, x[2] if df == "nu" else df, decay(x), x[-1]).sum(), rows, found.cost)
    assert rows[0, 0] == pytest.approx(60, abs=2)
    assert not warnings_of(found)


@pytest.mark.parametrize("noise", ["normal", "lognormal", "student_t", "poisson", "negative_binomial"])
def test_censored_cells_count_as_the_chance_of_being_beyond_their_limit(noise):
    def of(x):
        return law(noise, decay(x), x[-1], 4)

    truth = [60, 0.12, {"lognormal": 0.3, "negative_binomial": 4}.get(noise, 2)]
    y, is_count = of(truth).rvs(random_state=3), noise in ("poisson", "negative_binomial")
    cells = [f"<= {4}" if one <= 4 else ">40" if one > 40 else str(one) for one in y.tolist()]
    found, rows = fitted({"y": cells}, {"of": "y", "noise": noise}, bootstrap=200)

    def cost(x):
        exact = of(x).logpmf(y) if is_count else of(x).logpdf(y)
        return -np.select([y <= 4, y > 40], [of(x).logcdf(4), of(x).logsf(40)], exact).sum()

    assert_fit_of(cost, rows, found.cost)
    np.testing.assert_allclose(found.draws.k.std(), rows[3, 1], rtol=0.25)
    assert found.forecast.observed.isnull().sum() == np.sum((y <= 4) | (y > 40)) > 8
    assert len(found.figure().axes[0].lines) == 4


def test_a_censored_cell_is_read_however_it_is_written(tmp_path):
    def cost(*cells, separator=",", **noise):
        noise = noise or {"noise": "poisson"}
        rows = "\n".join(f"{time}{separator}{cell}" for time, cell in enumerate(cells, 1))
        path = write(tmp_path / "cells.csv", f"t{separator}y\n{rows}\n")
        return hpcopt.likelihood(DECAY, path, time="t", observe={"y": {"of": "y"} | noise})({"a": 9})

    assert cost("<4", 5, ">9") == cost("<= 3", 5, "≥10") == cost("≤3", 5, ">9.5") == cost("< 3.5", 5, " >=10 ")
    assert cost("<4", 5, ">9") != cost("<3", 5, ">9")
    assert cost("<0,5", "5,5", 3, separator=";", sd=2) == cost("<0.5", 5.5, 3, sd=2)
    for cell, said in (("<0", "row 2: <0 under 'y' is negative"), ("<LOD", "by a sign and its limit, as in <0.5")):
        with pytest.raises(hpcopt.InputError, match=said):
            cost(cell, 5, 3)


def test_an_sd_that_is_an_output():
    y = np.random.default_rng(1).normal(decay([60, 0.08]), 0.5 + 0.15 * decay([60, 0.08]))
    found, rows = fitted({"y": y}, {"of": "y", "sd": "error"}, {"c": (0, 2)})
    assert_fit_of(lambda x: -stats.norm.logpdf(y, decay(x), 0.5 + x[2] * decay(x)).sum(), rows, found.cost)
    beside, _ = fitted({"y": y, "error": 3 + 0 * T}, {"of": "y", "sd": "error"})
    assert beside.cost == pytest.approx(fitted({"y": y}, {"of": "y", "sd": 3})[0].cost)


def test_a_size_that_is_a_derived_quantity():
    y = law("negative_binomial", decay([80, 0.04]), 4, 0).rvs(random_state=1)
    found, rows = fitted(
        {"y": y}, {"of": "y", "noise": "negative_binomial", "size": "size"}, {"phi": (0, 5), "a": (1, 300)}
    )
    assert_fit_of(lambda x: -law("negative_binomial", decay(x), 1 / x[2], 0).logpmf(y).sum(), rows, found.cost)
    np.testing.assert_allclose(table(found)[:3, 3], 1 / rows[[0, 2, 1], 2], rtol=2e-3)


@pytest.mark.parametrize(
    ("data", "observe", "more", "said"),
    [
        ({"n": 5 + 0 * T}, {"trials": "n"}, {}, "row 6: 6 under 'y' is more successes than the 5 trials under 'n'"),
        ({}, {"trials": 20}, {}, "row 21: 21 under 'y' is more successes than the 20 trials"),
        ({}, {"trials": "nu"}, {}, "row 5: 5 under 'y' is more successes than the 4 trials of nu"),
        ({"n": 50.5 + T}, {"trials": "n"}, {}, "needs a whole number of trials under 'n'"),
        ({}, {}, {}, "fit.observe.y.trials is missing"),
        ({}, {"trials": 50, "df": 3}, {}, "df does not go with noise = 'binomial'"),
        ({}, {"trials": 50, "of": "y"}, {"a": (60, 99), "k": (1e-3, 2e-3)}, "which binomial noise cannot explain"),
        ({}, {"trials": "gone", "of": "rh"}, {}, "expected the chance. Did you mean 'rho'"),
        ({}, {"trials": "gone", "of": "rho"}, {"rho": (0, 2)}, "a bound of fit.free.rho = 2"),
    ],
)
def test_binomial_data_that_cannot_be(data, observe, more, said):
    observe = {"y": {"of": "share", "noise": "binomial"} | observe}
    with pytest.raises(hpcopt.InputError, match=said):
        hpcopt.fit(DECAY, pd.DataFrame({"t": T, "y": T} | data), time="t", free=FREE | more, observe=observe, starts=2)


def hill(dose, top, half, p=1.5):
    return top * dose**p / (half**p + dose**p)


def bell(x, height, centre, width):
    return height * np.exp(-((x - centre) ** 2) / (2 * width**2))


def logarithm(x, a, b):
    return a + b * math.log(x)


@pytest.mark.parametrize(
    ("function", "x", "truth"),
    [
        (hill, np.geomspace(1e-9, 1e-3, 25), {"top": 9, "half": 2e-6}),
        (functools.partial(hill, p=0.7), np.append(0, np.geomspace(0.1, 1e3, 25)), {"top": 9, "half": 20}),
        (bell, np.linspace(-8, 3, 25), {"height": 5, "centre": -2, "width": 1.5}),
        (logarithm, np.linspace(1990, 2020, 25) - 1989.5, {"a": 2, "b": 3}),
    ],
)
def test_a_plain_function_is_fitted_as_curve_fit_does(function, x, truth):
    curve = np.vectorize(lambda x, *values: function(x, *values))
    y = curve(x, *truth.values()) + np.random.default_rng(1).normal(0, 0.2, len(x))
    free = {name: sorted((value / 20, value * 5)) for name, value in truth.items()}
    found = quick_fit(function, pd.DataFrame({"t": x, "y": y}), free, {"y": "value"}, starts=16)
    values, covariance = optimize.curve_fit(curve, x, y, list(truth.values()), xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose((table(found)[0, :-1] - values) / np.sqrt(np.diag(covariance)), 0, atol=1e-3)
    np.testing.assert_allclose(found.forecast["mean"][0], curve(x, *values), atol=1e-3)
    np.testing.assert_allclose(found.forecast.time, x, rtol=1e-12, atol=1e-14)
    assert found.figure().axes[0].get_xscale() == ("log" if function is hill else "linear")


def test_a_plain_function_in_a_job_file_and_in_a_likelihood(tmp_path):
    write(tmp_path / "curve.py", "def line(x, a, b, c=0.5):\n    return a + b * x + c\n")
    write(tmp_path / "line.csv", "x,y\n-2,-2.4\n0,1.4\n1,3.4\n3,7.6\n")
    text = '[problem]\nname = "curve.py:line"\n[fit]\ndata = "line.csv"\ntime = "x"\nobserve.y = "value"\n'
    job = write(tmp_path / "line.toml", text + "free.a = [-9, 9]\n")
    assert "line has no default for b. Put it in fit.free" in hpcopt_in(tmp_path, "run", job, expect=2).stderr
    store = hpcopt.run(job, tmp_path / "line.h5", overrides={"problem.b": 2}, quiet=True).store
    assert hpcopt.analysis.estimates(store).estimate.sel(parameter="a") == pytest.approx(1)
    function = hpcopt.likelihood(f"{tmp_path}/curve.py:line", tmp_path / "line.csv", time="x", observe={"y": "value"})
    assert function({"a": 1, "b": 2, "sd": 0.3}) == pytest.approx(4 * stats.norm.logpdf(0.1, 0, 0.3))
