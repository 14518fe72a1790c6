"""Costs, estimates and intervals against scipy's distributions and closed forms, on synthetic data."""

import math

import numpy as np
import pandas as pd
import pytest
from fitting.synthetic_fits import FREE, LINE, fit_line, line_data, line_job
from scipy import optimize, stats

import hpcopt
from benchmarks import coverage

DENSITIES = {
    "normal": lambda y, m, s: stats.norm.logpdf(y, m, s),
    "lognormal": lambda y, m, s: stats.lognorm.logpdf(y, s, scale=m),
    "poisson": lambda y, m, s: stats.poisson.logpmf(y, m),
    "negative_binomial": lambda y, m, s: stats.nbinom.logpmf(y, s, s / (s + m)),
}


SOURCES = ["estimated", "number", "column", "fixed parameter", "free parameter"]  # of the sd or size


@pytest.mark.parametrize(
    ("noise", "source"), [(n, s) for n in DENSITIES for s in SOURCES[: 1 if n == "poisson" else 5]]
)
def test_the_cost_is_the_least_negative_log_likelihood(noise, source):
    data = line_data().assign(y=lambda d: d.y + d.t % 3 * 25, own=lambda d: 2 + d.t / 10)
    key, free = (
        "size" if noise == "negative_binomial" else "sd",
        FREE | ({"spread": (0.01, 500)} if source == "free parameter" else {}),
    )
    given = {"estimated": {}, "number": {key: 3}, "column": {key: "own"}}.get(source, {key: "spread"})
    found = fit_line(data, {"of": "y", "noise": noise} | given, free=free, intervals="none")

    def cost(x):
        spread = {"number": 3, "column": data.own, "fixed parameter": 1}.get(source, math.exp(x[2]))
        return -DENSITIES[noise](data.y, x[0] + x[1] * data.t, spread).sum()

    best = optimize.minimize(
        cost, [40, 3, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9, "maxfev": 3000}
    )
    assert found.cost == pytest.approx(best.fun, abs=1e-5)
    assert [found.values["level"], found.values["slope"]] == pytest.approx(best.x[:2], rel=1e-3)


def test_intervals_errors_and_aic_of_a_linear_regression():
    data, found = line_data(), fit_line(bootstrap=2000).estimates
    design, count = np.column_stack([np.ones(20), np.arange(1, 21)]), 20
    beta, (squares,), *_ = np.linalg.lstsq(design, data.y)
    covariance = np.linalg.inv(design.T @ design) * squares / count
    errors, two = np.sqrt(np.diag(covariance)), found.sel(parameter=["level", "slope"])
    half = errors * math.sqrt(count * math.expm1(2 * 1.92073 / count))
    np.testing.assert_allclose([two.estimate, two.standard_error], [beta, errors], rtol=1e-5)
    np.testing.assert_allclose([two.estimate - two.lower, two.upper - two.estimate], [half, half], rtol=1e-3)
    assert found.aic == pytest.approx(count * (math.log(2 * math.pi * squares / count) + 1) + 6)
    assert found.standard_error.sel(parameter="sum") == pytest.approx(math.sqrt(covariance.sum()), rel=1e-5)


@pytest.mark.parametrize("held", range(4))
def test_the_cost_has_risen_by_the_threshold_at_each_end(held):
    """With two columns that disagree, so that holding one sd moves everything else."""
    data = line_data().assign(z=2 * line_data(seed=2).y + 15)
    found = hpcopt.fit(LINE, data, time="t", free=FREE, observe={"y": "y", "z": "twice"}, starts=4, bootstrap=0)
    ends = found.estimates.isel(parameter=slice(4))

    def cost(others, value):
        level, slope, sd_y, sd_z = np.insert(others, held, value)
        mean = level + slope * data.t.values
        return -stats.norm.logpdf([data.y, data.z], [mean, 2 * mean], np.abs([[sd_y], [sd_z]])).sum()

    for end in (ends.lower, ends.upper):
        least = optimize.minimize(cost, np.delete(ends.estimate.values, held), (end.values[held],)).fun
        assert least - found.cost == pytest.approx(1.92073, abs=0.002)


@pytest.mark.parametrize("solver", ["sa", "ga", "ce", "de", "cmaes", "lbfgs", "own"])
def test_every_solver_fits(solver):
    def own(cost, low, high, rng):
        optimize.minimize(cost, rng.uniform(low, high), method="Powell", bounds=list(zip(low, high, strict=True)))

    found, expected = fit_line(solver=own if solver == "own" else solver, starts=2), fit_line()
    assert hpcopt.load(found.store).best_cost == pytest.approx(expected.cost, abs=0.01)
    np.testing.assert_allclose(found.estimates.upper, expected.estimates.upper, rtol=1e-3)


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 12, 15, 20])
def test_lm_keeps_to_its_budget_and_its_guess(budget):
    for more in ({}, {"guess": {"level": 20, "slope": 3}}):
        results = hpcopt.load(fit_line(max_evaluations=budget, intervals="none", **more).store)
        assert (results.evaluations <= budget).all()
        assert (results.cost < (75 if more else np.inf)).all()


def test_wasfga_trades_the_columns_against_each_other(tmp_path):
    data = line_data().assign(z=lambda d: 2 * d.y + 30)
    job = line_job(data, observe={"y": {"of": "y", "sd": 5}, "z": {"of": "twice", "sd": 10}})
    together = hpcopt.analysis.estimates(hpcopt.run(job, tmp_path / "lm.h5", quiet=True).store)
    job |= {"solver": {"name": "wasfga", "generations": 60, "spread": "population"}, "runs": {"count": 1}}
    one, two = (hpcopt.load(hpcopt.run(job, tmp_path / f"{n}.h5", processes=n, quiet=True).store) for n in (1, 2))
    assert one.equals(two)
    levels = one.pick_parameters.sel(parameter="level", run=0)
    assert levels.sel(pick="z") - levels.sel(pick="y") == pytest.approx(15, abs=1)
    assert one.cost.item() == pytest.approx(together.cost.item(), abs=0.1)
    assert "<img" in hpcopt.report(tmp_path / "1.h5").read_text("utf-8")


def test_changes_cover_the_time_since_the_row_before():
    data = pd.DataFrame({"t": [3, 10, 17, 31, 38], "y": [6, 14, None, 28, 14]})  # 2 a day, and none before t = 0
    keys = {"observe": {"of": "y", "change": True, "sd": 0.1}, "free": {"slope": (0, 10)}}
    np.testing.assert_allclose(hpcopt.load(fit_line(data, **keys).store).observed_mean, [6, 14, 28, 14], rtol=1e-6)
    data.loc[0, "y"] = 14
    assert fit_line(data, start=-20, **keys).values["slope"] == pytest.approx(2)
    data.loc[0, "y"] = 9
    keys["free"] = keys["free"] | {"delay": (0, 30)}
    assert fit_line(data, lead="delay", **keys, starts=16).values["delay"] == pytest.approx(4.5, rel=1e-4)


def test_the_day_of_a_sudden_change_is_found():
    def rates(y, p, t):
        return ((0.2 if t < p.day else -0.1) * y[0],)

    times = np.arange(1, 41)
    exact = np.exp(np.minimum(0.2 * times, 0.3 * 17.4 - 0.1 * times))
    model = hpcopt.ContinuousModel(rates, states={"y": 1}, parameters={"day": 1})
    observe = {"y": {"of": "y", "noise": "lognormal", "sd": 0.1}}
    found = hpcopt.fit(
        model, pd.DataFrame({"t": times, "y": exact}), time="t", free={"day": (1, 39)}, observe=observe, starts=4
    )
    one = found.estimates.sel(parameter="day")
    half = 1.96 * 0.1 / 0.3 / math.sqrt(23)
    np.testing.assert_allclose([one.lower, one.estimate, one.upper], [17.4 - half, 17.4, 17.4 + half], atol=0.002)
    assert found.estimates.agreeing == 4


def test_a_model_in_steps_with_controls_and_a_whole_parameter():
    def step(state, control, p, t):
        return (state[0] * (p.growth if t >= p.wait else 1) * (1 - control[0]),), 0.0

    parameters = {"growth": 1, "wait": hpcopt.Parameter(0, integer=True)}
    model = hpcopt.DiscreteModel(
        step, states={"y": 1}, controls={"u": (0, 1)}, no_control={"u": 0.5}, parameters=parameters
    )
    data = pd.DataFrame({"t": range(9), "y": [0.5**t * 3 ** max(0, t - 2) for t in range(9)]})
    keys = {"time": "t", "free": {"growth": (1, 5), "wait": (0, 6)}, "observe": {"y": {"of": "y", "sd": 0.01}}}
    found = hpcopt.fit(model, data, solver="de", starts=2, **keys)
    assert found.values == pytest.approx({"growth": 3, "wait": 2})
    assert "wait is a whole number" in str(found)
    with pytest.raises(hpcopt.InputError, match="no fit of continuous parameters"):
        hpcopt.fit(model, data, **keys)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"free": FREE | {"factor": (0.5, 4)}}, "do not determine factor"),
        ({"free": FREE | {"spread": (1, 2)}, "intervals": "none"}, "do not determine spread"),
        ({"free": FREE | {"slope": (0, 2)}}, "slope is at its upper bound, 2"),
        ({"starts": 1}, "only one start"),
        ({"observe": {"of": "y", "sd": 1}}, "times as large as its noise allows"),
        ({"observe": {"of": "y", "noise": "negative_binomial"}}, "Poisson noise would do as well"),
        ({"data": line_data(60).assign(y=lambda d: d.y + 40 * np.sin(d.t / 5))}, "run together in time"),
        ({"data": line_data().assign(y=lambda d: 5 + 2 * d.t)}, "within the integrator's error"),
    ],
)
def test_doubts_are_said_plainly(change, warning):
    assert "Warning" not in str(fit_line())
    assert warning in str(fit_line(**change))


def test_an_end_that_is_not_reached_is_infinite():
    found = fit_line(free=FREE | {"factor": (0.5, 4)}).estimates
    assert [found.lower.sel(parameter="factor"), found.upper.sel(parameter="factor")] == [-np.inf, np.inf]
    assert found.upper.sel(parameter="level").item() == pytest.approx(
        fit_line().estimates.upper.sel(parameter="level").item(), rel=1e-3
    )


def wavy(height):
    """The level has two optima in `a`, with a low ridge between them. The right one is lower by `height`."""
    model = hpcopt.ContinuousModel(
        lambda y, p: (0.0,),
        states={"y": lambda p: 2 + 0.3 * (p.a**2 - 1) ** 2 - p.tilt * p.a},
        parameters={"a": 0, "tilt": height},
    )
    keys = {"time": "t", "free": {"a": (-2, 2)}, "observe": {"y": {"of": "y", "sd": 1}}, "bootstrap": 0}
    return lambda **more: hpcopt.fit(model, pd.DataFrame({"t": [1, 2], "y": [0.0, 0.0]}), **keys | more)


def test_a_better_optimum_that_a_profile_finds_becomes_the_fit():
    found = wavy(0.1)(guess=-1, starts=2)
    assert hpcopt.load(found.store).best_parameters.item() < 0 < found.values["a"]
    assert found.cost == pytest.approx(wavy(0.1)().cost, abs=1e-6)
    assert "no start reached the best fit" in str(found)


def test_an_optimum_as_good_outside_the_interval_is_warned_of():
    assert "another optimum, with a = " in str(wavy(0.001)(observe={"y": {"of": "y", "sd": 0.3}}))


@pytest.mark.long
def test_intervals_and_bands_cover_the_truth(tmp_path):
    """To within three standard errors. benchmarks/coverage.py has 1,000 fits for each kind of noise."""
    shares = coverage.coverage("normal", 400, tmp_path)
    assert {name: share for name, share in shares.items() if not 0.917 <= share <= 0.983} == {}


def test_a_fit_is_carried_into_another_job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    control = hpcopt.example("sirc_control")
    with pytest.raises(hpcopt.InputError, match="sirc_fit"):
        hpcopt.run(control, quiet=True)
    fit = hpcopt.analysis.estimates(hpcopt.run(hpcopt.example("sirc_fit"), quiet=True).store).estimate
    values = {name: fit.sel(parameter=name).item() for name in ("beta", "recovery")}
    assert values == pytest.approx({"beta": 160, "recovery": 80}, rel=0.03)
    results = hpcopt.load(hpcopt.run(control, quiet=True).store)
    assert (
        results.baseline_cost == hpcopt.cost("sirc", **values) == hpcopt.cost("sirc", **{"from": "results/sirc_fit.h5"})
    )

    job = line_job(pd.concat([line_data().assign(place="a"), line_data(seed=2).assign(place="b")]), by="place")
    job["problem"]["factor"] = 2
    slope = hpcopt.analysis.estimates(hpcopt.run(job, "two.h5", quiet=True).store).estimate.sel(
        place="b", parameter="slope"
    )
    path = hpcopt.trajectory(LINE, level=0, **{"from": {"file": "two.h5", "place": "b"}})
    assert path.sel(state="y", time=1) == pytest.approx(2 * slope.item())
    with pytest.raises(hpcopt.InputError, match="has 2 fits\\. Say which"):
        hpcopt.trajectory(LINE, **{"from": "two.h5"})
