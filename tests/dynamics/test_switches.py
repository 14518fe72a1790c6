"""Switches and pulses that users write into their rates, against closed forms and scipy. All data are synthetic."""

import math

import numpy as np
import pandas as pd
import pytest
from dynamics.solving import in_pieces, solved
from fitting.quick_fits import quick_fit
from fitting.shapes import table, warnings_of
from scipy import integrate, optimize

import hpcopt

RAIN = np.random.default_rng(0).exponential(1, 1000) * (np.arange(1000) % 97 == 5)
KNOTS = np.array([0, 400, 400.01, 400.02, 1000])


def tally(inflow, **parameters):
    return hpcopt.ContinuousModel(lambda y, p, t: (inflow(p, t),), states={"total": 1}, parameters=parameters)


def pulse_train(state, p, t):
    is_on = t >= p.first and (t - p.first) % p.period < p.width
    inflow = p.amount / p.width if is_on else 0.0
    return inflow - p.k * state[0], inflow


TRAIN = hpcopt.ContinuousModel(
    pulse_train,
    states={"level": 0, "given": 0},
    parameters=dict.fromkeys(["first", "period", "width", "amount", "k"], 1),
)


def exact_train(times, first, period, width, amount, k):
    begins = np.arange(first, times[-1], period)[:, None]
    running = np.clip(times - begins, 0, width)
    levels = amount / width / k * -np.expm1(-k * running) * np.exp(-k * np.maximum(times - begins - width, 0))
    return np.column_stack([levels.sum(axis=0), amount / width * running.sum(axis=0)])


@pytest.mark.parametrize("seed", range(4))
def test_random_pulse_trains_match_their_closed_form(seed):
    rng, sets = np.random.default_rng(seed), []
    unit = 10.0 ** rng.integers(-9, 9)
    times = np.sort(rng.uniform(0, 100, 30)) * unit
    for _ in range(100):
        period = 10 ** rng.uniform(-0.5, 2) * unit
        sets.append({"first": rng.choice([0, rng.uniform(0, 50)]) * unit, "period": period})
        sets[-1] |= {"width": period * 10 ** rng.uniform(-5, -0.01), "amount": 10 ** rng.uniform(-6, 6)}
        sets[-1] |= {"k": 10 ** rng.uniform(-3, 1.5) / period}
    together = solved(TRAIN, times, sets).values
    for found, one in zip(together, sets, strict=True):
        np.testing.assert_allclose(found, exact_train(times, **one), rtol=5e-6, atol=1e-9 * one["amount"])
    np.testing.assert_array_equal(solved(TRAIN, times, sets[:-4:-1]).values, together[:-4:-1])


def test_every_daily_dose_is_given():
    for k in (0.02, 0.06, 0.2):
        path = hpcopt.trajectory(TRAIN, first=0, period=24, width=0.5, amount=100, k=k, duration=168)
        assert path.sel(state="given")[-1] == pytest.approx(700, rel=1e-12)


def square_pulse(kind, t):
    """Each has the area 1. Only the chosen one's switches matter, so no other shows the solver where it is."""
    match kind:
        case 0:
            return 100.0 if 613 < t < 613.01 else 0.0
        case 1:
            return np.where((t > 613) & (t <= 613.01), 100.0, 0.0)
        case 2:
            return 1e4 * max(0.0, 0.01 - abs(t - 613))
        case 3:
            return 1e4 * np.clip(np.minimum(t - 612.99, 613.01 - t), 0, None)
        case 4:
            return RAIN[int(t)] / RAIN.sum()
        case 5:
            return RAIN[math.ceil(t) - 1] / RAIN.sum()
        case 6:
            return 1.0 if round(t) == 613 else 0.0
        case 7:
            return 2.0 if t // 0.5 == 1226 else 0.0
        case 8:
            return np.interp(t, KNOTS, [0, 0, 100, 0, 0])
        case 9:
            return np.interp(t - 500, [0, 1e-4, 2e-4], [0, 1e4, 0])
        case 10:
            return 50.0 if (t - 613) ** 2 < 1e-4 else 0.0
        case 11:
            return (
                1 / (20 * 2 * math.acos(1 - 1e-8) * 50 / (2 * math.pi))
                if math.sin(2 * math.pi * t / 50) > 1 - 1e-8
                else 0.0
            )
        case 12:
            return 100 * (np.heaviside(t - 613, 0) - np.heaviside(t - 613.01, 1))
        case 13:
            return 150 * math.sqrt(1 - 100 * (t - 613)) if 613 < t < 613.01 else 0.0
        case _:
            return 100.0 if -0.01 < math.fmod(-t, 2000) + 613 < 0 else 0.0


def test_each_way_to_write_a_short_pulse_is_found():
    model = tally(lambda p, t: square_pulse(p.kind, t), kind=0)
    found = solved(model, [1000], [{"kind": kind} for kind in range(15)])
    np.testing.assert_allclose(found.values.ravel(), 2, rtol=1e-6)
    assert found.count("STOPS")[0] == 2


def smooth_pulse(kind, z, p, t):
    """Each has the area 1 over z."""
    match kind:
        case 0:
            return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        case 1:
            return 2 / math.pi / (1 + z * z) ** 2
        case 2:
            return (1 - np.tanh(z) ** 2) / 2
        case 3:
            return (np.tanh(z + 1) - np.tanh(z - 1)) / 4
        case 4:
            return np.maximum(z, 0) ** 4 * np.exp(-np.maximum(z, 0)) / 24
        case 5:
            return np.exp(-((np.log(t / 613) * 613 / p.width) ** 2)) / math.sqrt(math.pi) * 613 / np.maximum(t, 1)
        case _:
            return np.exp(-((np.sin(z * p.width / 700) * 700 / p.width) ** 2)) / math.sqrt(math.pi)


def test_narrow_smooth_pulses_are_found():
    def inflow(p, t):
        return smooth_pulse(p.kind, (t - 613) / p.width, p, t) / p.width

    model = tally(inflow, kind=0, width=1)
    sets = [{"kind": kind, "width": width} for kind in range(7) for width in (1, 0.03, 1e-5)]
    np.testing.assert_allclose(solved(model, [1000], sets).values.ravel(), 2, rtol=2e-6)


def test_a_smooth_model_has_no_stops():
    model = tally(lambda p, t: (1 + 0.3 * math.cos(t)) * p.a + math.exp(-p.a * t) / (1 + p.a), a=1)
    assert solved(model, [100]).count("STOPS") == 0


def test_a_peak_that_only_just_passes_a_threshold_is_found():
    def rates(y, p):
        return y[1], -y[0], 1.0 if y[0] > p.level else 0.0

    model = hpcopt.ContinuousModel(rates, states={"sine": 0, "cosine": 1, "above": 0}, parameters={"level": 0})
    levels = 1 - np.geomspace(1e-4, 1, 30)
    found = solved(model, [4 * math.pi], [{"level": level} for level in levels])
    np.testing.assert_allclose(found.values[:, 0, 2], 4 * np.arccos(levels), rtol=2e-3, atol=1e-6)
    np.testing.assert_allclose(found.values[-1, 0, 2], 2 * math.pi, rtol=1e-7)


def test_a_branch_need_have_no_value_beyond_its_switch():
    def weir(y, p):
        return (-math.sqrt(y[0] - 1) - 0.5 if y[0] > 1 else -0.5,)

    reached = 2 - math.log(3)
    found = solved(hpcopt.ContinuousModel(weir, states={"level": 2}), [2]).values
    assert found.item() == pytest.approx(1 - 0.5 * (2 - reached), rel=1e-5)


def test_a_stock_that_is_used_until_it_is_gone_ends_at_0():
    model = hpcopt.ContinuousModel(lambda y, p: (-0.7, 0.7) if y[0] > 0 else (0.0, 0.0), states={"stock": 3, "used": 0})
    stock, used = hpcopt.trajectory(model, duration=10).values
    assert stock.min() == stock[-1] == 0
    np.testing.assert_allclose(used, np.minimum(0.7 * np.linspace(0, 10, 101), 3), rtol=1e-10)


def test_a_switch_that_chatters_names_its_line():
    def rates(y, p):
        recovering = y[0] / 5
        growing = 0.1 * y[0] if y[0] > 10 else 0.5 * y[0]
        return (growing - recovering,)

    with pytest.raises(hpcopt.InputError, match=r"back and forth without end at t = 7.67528.*\n.*\n +growing = 0.1"):
        hpcopt.trajectory(hpcopt.ContinuousModel(rates, states={"I": 1}), duration=20)

    def smooth(y, p):
        return ((0.5 - 0.4 * (1 + math.tanh((y[0] - 10) / 0.01)) / 2) * y[0] - y[0] / 5,)

    def open_or_closed(y, p):
        return (0.3 - 0.4 * y[1]) * y[0], 0

    gap = [
        hpcopt.Event(lambda y: (y[0], 1), when=lambda y: y[0] - 10.1),
        hpcopt.Event(lambda y: (y[0], 0), when=lambda y: 9.9 - y[0]),
    ]
    for model in (
        hpcopt.ContinuousModel(smooth, states={"I": 1}),
        hpcopt.ContinuousModel(open_or_closed, states={"I": 1, "closed": 0}, events=gap),
    ):  # Both pieces of advice work.
        assert hpcopt.trajectory(model, duration=20)[0, -1] == pytest.approx(10, abs=0.1)


def test_equal_sides_of_a_corner_are_no_chatter():
    def rates(y, p):
        return -0.1 * y[0] * 3, -0.3 * y[1], min(y[0], y[1]) + abs(y[0] - y[1])

    found = solved(hpcopt.ContinuousModel(rates, states={"a": 1, "b": 1, "c": 0}), [10])
    assert found.values[0, 0, 2] == pytest.approx(-math.expm1(-3) / 0.3, rel=1e-7)
    assert found.count("CUTS") <= 1


def test_the_number_of_switches_has_a_limit():
    (failure,) = solved(tally(lambda p, t: t % 1e-9), [1]).failures
    assert "switched 1,000,000 times by t = 0.001" in failure


def hidden_pulse(y, p, t):
    since = t
    while since >= 24:
        since -= 24
    return (200.0 if 3 < since < 3.5 else 0.0,)


def test_code_that_cannot_be_traced_is_warned_of_and_checked():
    model = hpcopt.ContinuousModel(hidden_pulse, states={"given": 1}, parameters={"duration": 720, "samples": 11})
    with pytest.warns(UserWarning, match="cannot be traced|more exact solve") as caught:
        hpcopt.trajectory(model)
    untraced, checked = dict.fromkeys(str(one.message) for one in caught)
    assert "set problem.max_step to half the shortest pulse" in untraced
    assert checked == "given is far off from what a more exact solve gives. Set problem.max_step = 0.036"
    for advised in (0.25, 0.036):
        assert hpcopt.trajectory(model, max_step=advised)[0, -1] == pytest.approx(3001, rel=1e-4)


def test_a_fit_sees_a_dose_between_its_rows():
    def rates(y, p, t):
        return ((500.0 if 13.3 <= t < 13.31 else 0.0) - p.k * y[0],)

    def curve(t, k, top):
        return top * np.exp(-k * t) - 500 / k * math.expm1(-0.01 * k) * np.exp(-k * (t - 13.31)) * (t > 13.31)

    times = np.array([1, 2, 4, 8, 12, 16, 20, 24.0])
    data = pd.DataFrame({"t": times, "y": curve(times, 0.1, 10) + np.random.default_rng(0).normal(0, 0.05, 8)})
    model = hpcopt.ContinuousModel(rates, states={"y": "top"}, parameters={"k": 1, "top": 1})
    found = quick_fit(model, data, {"k": (0.01, 1), "top": (1, 100)}, {"y": "y"})
    np.testing.assert_allclose(table(found)[0, :2], optimize.curve_fit(curve, data.t, data.y, [0.1, 10])[0], rtol=1e-5)
    assert warnings_of(found) == []


def test_weights_for_the_days_of_the_week_have_whole_profiles():
    def rates(y, p, t):
        infections = p.beta * y[0] * y[1] / 1e5
        return -infections, infections - y[1] / 4, p.seen[int(t) % 7] * infections

    states, days = {"S": 1e5, "I": 10, "C": 0}, np.arange(1.0, 71)
    model = hpcopt.ContinuousModel(rates, states=states, parameters={"beta": 0.5, "seen": [0.3] * 5 + [0.1] * 2})
    truth = model.arguments(model.defaults())
    totals = in_pieces(lambda t, y, middle: rates(y, truth, middle), list(states.values()), days, days)[:, 2]
    np.testing.assert_allclose(solved(model, days).values[0, :, 2], totals, rtol=1e-7)
    data = pd.DataFrame({"t": days, "cases": np.random.default_rng(0).poisson(np.diff(totals, prepend=0))})
    observe = {"cases": {"of": "C", "change": True, "noise": "poisson"}}
    found = quick_fit(model, data, {"beta": (0.3, 1), "seen": (0.01, 1)}, observe)
    estimate, lower, upper, error = table(found)
    np.testing.assert_allclose((upper - lower) / error, 2 * 1.96, rtol=0.01)
    assert (abs(estimate - [0.5, *truth.seen]) < 3 * error).all()
    assert warnings_of(found) == []


def test_the_fixed_steps_of_a_control_problem_are_checked_against_its_switches():
    def rates(y, u, p, t):
        return (u[0] + (100.0 if 0.3004 < t < 0.3005 else 0.0),), y[0]

    model = hpcopt.ContinuousModel(rates, states={"y": 1}, controls={"u": (0, 1)})
    exact = 1 + integrate.quad(lambda t: 100 * (1 - t), 0.3004, 0.3005)[0]
    with pytest.warns(UserWarning, match=f"off by {100 * (exact - 1) / exact:.2g} %"):
        assert hpcopt.cost(model) == pytest.approx(1)
