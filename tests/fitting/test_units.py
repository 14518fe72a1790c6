"""A fit is the same in any units, from any origin and within any bounds that hold it. The data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from fitting.quick_fits import job_of, quick_fit
from fitting.shapes import JUMPING, MODEL, TIMES, synthetic, table, warnings_of
from scipy import optimize

import hpcopt
from hpcopt.inference import plan
from hpcopt.job import history, load_job
from hpcopt.store import Store
from hpcopt.store.writer import Writer

DECAY, PEAK = synthetic(2 + 5 * np.exp(-TIMES / 1.5)), synthetic(1 + 3 / (1 + ((TIMES - 3) / 0.8) ** 2))
BANDS = ["curve_lower", "curve_upper", "curve_prediction_lower", "curve_prediction_upper"]


def decay(second=1.0, volt=1.0, epoch=0.0, zero=0.0):
    data = DECAY.assign(t=DECAY.t * second + epoch, y=DECAY.y * volt + zero)
    free = {"tau": (0.1 * second, 20 * second), "top": (zero, zero + 20 * volt), "base": (zero, zero + 5 * volt)}
    return quick_fit(MODEL, data, free, {"y": "decay"}, start=epoch, bootstrap=40)


def peak(model, epoch=0.0, width=3.0, **more):
    free = {"a": (0, 10), "b": (epoch + 3 - width, epoch + 3 + width), "c": (0.1, 5), "base": (-5, 5)}
    return quick_fit(model, PEAK.assign(t=PEAK.t + epoch), free, {"y": "peak"}, **more)


@pytest.fixture(scope="module")
def plain_decay():
    return decay()


@pytest.fixture(scope="module")
def plain_peak():
    return peak(MODEL)


def assert_same_fit(found, expected, scales=1.0, origins=0.0):
    """All figures must agree to a hundredth of a standard error, and there must be no warning."""
    figures, wanted = table(found), table(expected)
    figures[:3] -= origins
    np.testing.assert_allclose(figures / scales / wanted[3], wanted / wanted[3], rtol=0, atol=0.01, equal_nan=False)
    assert warnings_of(found) == []


def bands_at_the_rows(found):
    results = hpcopt.load(found.store).isel(column=0)
    places = np.searchsorted(results.curve_time, results.observed_time)
    return results[BANDS].to_dataarray().values[:, places]


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_state_that_starts_at_rest_and_is_seen_only_through_an_output(unit):
    model = hpcopt.ContinuousModel(
        lambda y, p, t: (p.a * t * t - p.k * y[0],),
        states={"x": 0},
        parameters={"a": 1, "k": 1},
        outputs={"half": lambda y, p: y[0] / 2},
    )

    def curve(t, a, k):
        return a * ((k * t) ** 2 - 2 * k * t - 2 * np.expm1(-k * t)) / k**3 / 2

    data = synthetic(curve(4 * TIMES[1::3], 1, 3), times=4 * TIMES[1::3])
    found = quick_fit(model, data.assign(y=data.y * unit), {"a": (0, 5 * unit), "k": (0.1, 9)}, {"y": "half"})
    expected = optimize.curve_fit(curve, data.t, data.y, [1, 3])[0]
    np.testing.assert_allclose(table(found)[0, :2] / [unit, 1], expected, rtol=1e-4)
    assert warnings_of(found) == []


def test_the_plain_fit_is_that_of_least_squares(plain_decay):
    def curve(t, tau, top, base):
        return base + (top - base) * np.exp(-t / tau)

    expected = optimize.curve_fit(curve, DECAY.t, DECAY.y, [1, 5, 1])[0]
    np.testing.assert_allclose(table(plain_decay)[0, :3], expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_units_and_origins_change_nothing(plain_decay, seed):
    rng = np.random.default_rng(seed)
    second, volt = 10 ** rng.uniform(-30, 30, 2)
    epoch, zero = np.array([second, volt]) * rng.choice([-1, 1], 2) * 10 ** rng.uniform(0, [9, 7])
    found = decay(second, volt, epoch, zero)
    assert_same_fit(found, plain_decay, np.array([second, volt, volt, volt]), np.array([0, zero, zero, 0]))
    assert found.cost - len(DECAY) * np.log(volt) == pytest.approx(plain_decay.cost, abs=1e-4)
    assert found.estimates.agreeing == 8
    np.testing.assert_allclose((bands_at_the_rows(found) - zero) / volt, bands_at_the_rows(plain_decay), atol=1e-3)


@pytest.mark.parametrize("top", [1e6, 1e12, 1e20])
def test_a_parameter_that_is_tiny_beside_its_range_is_found_and_is_not_at_its_bound(plain_decay, top):
    found = quick_fit(MODEL, DECAY, {"tau": (0, top), "top": (0, 20), "base": (-5, 5)}, {"y": "decay"})
    assert_same_fit(found, plain_decay)


@pytest.mark.parametrize("model", [MODEL, JUMPING])
def test_a_parameter_that_is_a_time_may_be_far_from_0(plain_peak, model):
    origins = np.array([0, 1.7e9, 0, 0, 0])
    assert_same_fit(found := peak(model, 1.7e9), plain_peak, origins=origins)
    assert "1700000002.99" in str(found)
    guess = {"a": 2, "b": 1.7e9 + 2.5, "c": 1, "base": 0}
    assert_same_fit(peak(model, 1.7e9, 1e9, guess=guess), plain_peak, origins=origins)


@pytest.mark.parametrize("epoch", [2e3, 1e6, 1e9])
def test_a_line_far_from_its_origin_has_the_errors_of_a_regression(epoch):
    data = synthetic(1 + 3 * TIMES)
    free = {"b": (-10, 10), "a": (-10 * epoch, 10 * epoch)}
    found = quick_fit(MODEL, data.assign(t=TIMES + epoch), free, {"y": "line"})
    (slope, _), (squares,), *_ = np.polyfit(TIMES, data.y, 1, full=True)
    error = np.sqrt(squares / len(data) / np.sum((TIMES - TIMES.mean()) ** 2))
    assert table(found)[0, 0] == pytest.approx(slope, abs=0.01 * error)
    np.testing.assert_allclose(table(found)[3, :2], [error, error * np.hypot(epoch + TIMES.mean(), TIMES.std())], 1e-3)
    assert ("move it there with fit.start" in str(found)) == (epoch == 1e9)


def test_a_state_may_be_in_far_smaller_units_than_the_others():
    data = synthetic(6 * (np.exp(-TIMES / 1.5) - np.exp(-8 * TIMES)))
    plain, small = (
        quick_fit(MODEL, data.assign(y=data.y * v), {"a": (0, 20 * v), "k": (1, 100), "tau": (1, 5)}, {"y": "follower"})
        for v in (1, 1e-15)
    )
    assert_same_fit(small, plain, np.array([1e-15, 1, 1, 1e-15]))


def job_with(times, **keys):
    data = pd.DataFrame({"t": times, "y": np.arange(len(times))})
    return load_job(job_of(MODEL, data, {"b": (0, 1)}, {"y": "line"}, **keys))


@pytest.mark.parametrize(
    ("times", "start", "expected"),
    [
        ([1e-15, 2.5e-13, 1e-3, 1e3], None, [1e-15, 2.5e-13, 1e-3, 1e3]),
        ([0.3 - 0.1 - 0.2, 0.3, 0.1 + 0.2, 1], None, [0, 0.3, 1]),
        ([3e20, 1e21 * (0.1 + 0.2), 1e21], None, [3e20, 1e21]),
        ([1.1, 2.1, 4.1], 0.1, [1, 2, 4]),
        (pd.to_datetime("2030-01-01") + pd.to_timedelta([0, 1, 2], "s"), None, [0, 1 / 86400, 2 / 86400]),
    ],
)
def test_times_lose_only_their_errors_of_rounding(times, start, expected):
    job = job_with(times, **{} if start is None else {"start": start})
    assert job.task.problem.data.series[None].times.tolist() == expected


def test_a_store_keeps_its_identity_unless_its_times_were_rounded_away():
    """The digest is the one that the first release wrote for these data."""
    key = "the data in fit.data, from fit.start to fit.end"
    assert job_with([1 / 3, 2 / 3, 1]).study.identity[key] == "1078c9b10df1d2b0"
    assert "the reading of fit.time" not in job_with([1 / 3, 2 / 3, 1]).study.identity
    assert "the reading of fit.time" in job_with([2.5e-13, 1.25e-12, 2.75e-12]).study.identity


def test_a_store_of_an_earlier_release_says_so_and_gets_new_intervals(monkeypatch):
    arguments = MODEL, DECAY, {"tau": (0.1, 20), "top": (0, 20), "base": (0, 5)}, {"y": "decay"}
    with monkeypatch.context() as patch:
        patch.setattr(history, "CORRECTIONS", [one for one in history.CORRECTIONS if one.name != "fit units"])
        patch.setattr(plan, "_METHOD", 0)
        old = quick_fit(*arguments).store
    job = load_job(job_of(*arguments))
    for path, count in ((old, 1), (quick_fit(*arguments).store, 0)):
        with Writer(path, job.study, job.defaults) as writer, Store(path) as store:
            assert sum("an earlier release began this store" in warning for warning in writer.warnings) == count
            assert len(job.follow_up.pending(store)) == count
