"""Forecasts, predictions, comparisons by held-out values, and the digits of estimates. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from fitting.quick_fits import job_of, quick_fit
from fitting.shapes import warnings_of
from scipy import stats

import hpcopt
from hpcopt.analysis.fits.digits import justified

GROWTH = hpcopt.ContinuousModel(
    lambda y, p: (p.r * y[0] * (1 - y[0] / p.top), y[0]),
    states={"y": "a", "C": 0},
    parameters={"a": 5, "r": 0.1, "top": 1e12},
    outputs={"pace": lambda y, p: p.r * (1 - y[0] / p.top), "=cmd": lambda y, p: 1.0},
)
FREE, POISSON = {"a": (0.1, 50), "r": (0, 1)}, {"y": {"of": "y", "noise": "poisson"}}
T = np.arange(30.0)


def counts(top=1e12):
    return pd.DataFrame({"t": T, "y": np.random.default_rng(1).poisson(top / (1 + (top / 5 - 1) * np.exp(-0.2 * T)))})


def test_a_forecast_is_what_blank_rows_give_and_can_be_added_later(tmp_path):
    observe = {"y": {"of": "C", "change": True, "noise": "poisson"}}
    job = job_of(GROWTH, counts()[::2], FREE, observe, bootstrap=50)
    hpcopt.run(job, store := tmp_path / "out.h5", quiet=True)
    assert hpcopt.run(job, store, overrides={"fit.forecast": 5}, quiet=True).computed == 0
    blank = pd.concat([counts()[::2], pd.DataFrame({"t": [30, 32, 34]})])
    found, wanted = hpcopt.analysis.forecast(store), quick_fit(GROWTH, blank, FREE, observe, bootstrap=50).forecast
    assert found.time.values.tolist() == list(range(2, 35, 2))
    np.testing.assert_allclose(found.to_dataarray(), wanted.to_dataarray(), rtol=1e-9)
    a, r = hpcopt.analysis.estimates(store).estimate.values
    np.testing.assert_allclose(found["mean"][0], np.diff(a / r * np.exp(r * np.arange(0, 35, 2))), rtol=1e-5)


@pytest.mark.parametrize(
    ("dates", "ahead", "wanted"),
    [
        (pd.date_range("2030-01-06", periods=8, freq="W"), 14, ["2030-03-03", "2030-03-10"]),
        (pd.date_range("2029-05-31", periods=8, freq="ME"), 90, ["2030-01-31", "2030-02-28", "2030-03-31"]),
        (pd.date_range("2029-05-01", periods=8, freq="MS"), 60, ["2030-01-01", "2030-02-01"]),
    ],
)
def test_a_forecast_has_real_dates_also_in_its_export(tmp_path, dates, ahead, wanted):
    data = pd.DataFrame({"t": dates, "y": [3, 4, 6, 5, 9, 8, 12, 14]})
    found = quick_fit(GROWTH, data, FREE, POISSON, forecast=ahead, predict=["=cmd"], bootstrap=40)
    assert found.forecast.time.values.astype("M8[D]").astype(str).tolist() == [*dates.astype(str), *wanted]
    exported = pd.read_csv(hpcopt.export(found.store, tmp_path / "out.csv", per="time"))
    assert exported.column.unique().tolist() == ["y", "'=cmd"]
    own = exported[exported.column == "y"]
    assert own.time.tolist() == [*dates.astype(str), *wanted]
    for name in ("mean", "lower", "upper", "new_lower", "new_upper", "observed"):
        np.testing.assert_allclose(own[name], found.forecast[name].sel(column="y"))


def test_what_is_predicted_has_the_band_of_the_draws():
    found = quick_fit(GROWTH, counts(300), FREE | {"top": (50, 900)}, POISSON, predict=["pace", "y"], bootstrap=199)
    assert found.forecast.column.values.tolist() == ["y", "pace", "y_"]
    (a, r, top), pace = (found.draws[name].values.T for name in ("a", "r", "top")), found.forecast.sel(column="pace")
    curves = np.sort(r * (1 - 1 / (1 + (top / a - 1) * np.exp(-r * T))), axis=0)
    np.testing.assert_allclose([pace.lower, pace.upper], curves[[4, 194]], rtol=1e-4)
    assert pace.new_lower.isnull().all()
    assert [axes.get_title() for axes in found.figure().axes[:4]] == ["y", "", "pace", "y_"]
    with pytest.raises(hpcopt.InputError, match="names 'pase': expected a state or an output"):
        quick_fit(GROWTH, counts(), FREE, POISSON, predict=["pase"])
    with pytest.raises(hpcopt.InputError, match="would add 1,000,000,000 rows, 1 apart; the limit"):
        quick_fit(GROWTH, counts(), FREE, POISSON, forecast=1e9)


def test_a_forecast_that_misses_is_warned_of_and_ranks_last(tmp_path):
    data, keys = counts(300), {"end": 17, "bootstrap": 200}
    wrong = quick_fit(GROWTH, data, FREE, POISSON, **keys)
    right = quick_fit(GROWTH, data, FREE, POISSON, parameters={"top": 300}, **keys)
    loose = quick_fit(GROWTH, data, FREE | {"top": (50, 5000)}, POISSON, **keys)
    with pytest.warns(UserWarning, match="the forecast misses"):
        ahead = hpcopt.analysis.forecast(wrong.store).sel(time=slice(18, None))
    inside = ((ahead.new_lower <= ahead.observed) & (ahead.observed <= ahead.new_upper)).sum().item()
    assert f"Warning: the forecast misses its held-out values: only {inside} of 12 lie" in str(wrong)
    assert not warnings_of(right)
    found = hpcopt.analysis.compare(wrong.store, right.store, loose.store)
    assert found.held_out_cost.argsort().values.tolist() == [1, 2, 0]
    assert "It also forecasts the held-out values best" in found.text
    a, r = (right.draws[name].values.T for name in "ar")
    chances = stats.poisson.pmf(data.y[18:], 300 / (1 + (300 / a - 1) * np.exp(-r * T[18:])))
    assert found.held_out_cost[1] == pytest.approx(-np.log(chances.mean(axis=0)).sum(), abs=1e-3)
    other = quick_fit(GROWTH, data[1:], FREE, POISSON, **keys)
    with pytest.raises(hpcopt.InputError, match=r"fitted to different data \(18 values against 17\)"):
        hpcopt.analysis.compare(wrong.store, right.store, other.store)


def test_a_log_axis_only_where_the_data_would_be_squashed():
    scales = [
        quick_fit(GROWTH, counts(), FREE, POISSON, forecast=ahead, bootstrap=40).figure().axes[0] for ahead in (0, 30)
    ]
    assert [axes.get_yscale() for axes in scales] == ["linear", "log"]


@pytest.mark.parametrize(
    ("figures", "wanted"),
    [
        ((1.73493, 1.6312, 1.8409, 0.05), ["1.73", "1.63", "1.84"]),
        ((12345.678, 11002.1, 13876.5, 700), ["12300", "11000", "13900"]),
        ((0.0123456, 0.000123456, 5.4321, 1), ["0.012", "0.00012", "5.4"]),
        ((2.34567e-9, 2.1111e-9, 2.5999e-9, 1e-10), ["2.35e-09", "2.11e-09", "2.60e-09"]),
        ((-0.0312, -0.4, 0.35, 0.2), ["-0.031", "-0.40", "0.35"]),
        ((5.4321, 4.9876, np.inf, 0.3), ["5.43", "4.99", "inf"]),
        ((5.4321, np.nan, np.nan, 0.3), ["5.43", "missing", "missing"]),
        ((5.4321, np.nan, np.nan, np.nan), ["5.4321", "missing", "missing"]),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_justifies(figures, wanted):
    assert justified(figures) == wanted


def test_a_report_sets_the_estimates_as_a_table(tmp_path):
    found = quick_fit(GROWTH, counts(), FREE, POISSON)
    page = hpcopt.report(found.store, tmp_path / "out.html").read_text("utf-8")
    estimate, lower, upper = (
        found.estimates[name].sel(parameter="r").item() for name in ("estimate", "lower", "upper")
    )
    assert f"<tr><td>r</td><td>{estimate:.4f}</td><td>{lower:.4f} to {upper:.4f}</td>" in page


def test_plan_counts_the_further_runs(tmp_path):
    job = hpcopt.example("fit_districts", tmp_path)
    found, without = hpcopt.plan(job, seconds=30), hpcopt.plan(job, overrides={"fit.bootstrap": 0}, seconds=30)
    assert (found.runs, found.further_runs, without.further_runs) == (128, 4 * (1 + 6 + 4 + 1), 4 * (1 + 6 + 1))
