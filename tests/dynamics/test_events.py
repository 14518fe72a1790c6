"""Events in simulations, fits and control problems, against closed forms and scipy. All data are synthetic."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
from commands import JOBS
from controls.test_gradients import values_and_gradient
from dynamics.solving import solved
from fitting.quick_fits import quick_fit
from fitting.shapes import table, warnings_of
from many_runs import Case
from scipy import optimize
from scipy.integrate import solve_ivp

import hpcopt
from hpcopt import Event


def absorbing(state, p):
    gut, blood = state
    return -p.ka * gut, p.ka * gut - p.ke * blood


def dose(state, p, k):
    return state[0] + p.amounts[k], state[1]


def dosed(at, effect=dose, **parameters):
    parameters = {"ka": 1.5, "ke": 0.2, "amounts": [100, 50, 25], "duration": 48} | parameters
    return hpcopt.ContinuousModel(
        absorbing, states={"gut": 0, "blood": 0}, parameters=parameters, events=[Event(effect, at=at)]
    )


def bateman(times, doses, amounts, ka=1.5, ke=0.2):
    since = np.asarray(times)[:, None] - doses
    since = np.where(since >= 0, since, np.inf)
    return np.exp(-ka * since) @ amounts, ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)) @ amounts


@pytest.mark.parametrize(
    ("at", "parameters", "doses"),
    [
        (12, {}, [12]),
        ([0, 12, 48], {}, [0, 12, 48]),
        (range(6, 30, 12), {}, [6, 18]),
        ([7.3, 7.3, math.inf], {}, [7.3, 7.3]),
        ([], {}, []),
        ("day", {"day": 5.5}, [5.5]),
        ("days", {"days": [1, 2, 100]}, [1, 2]),
        (lambda p: p.gap * np.arange(3) + 1, {"gap": 7}, [1, 8, 15]),
        (lambda p: [p.gap, 2 * p.gap], {"gap": 7}, [7, 14]),
        (lambda p: np.arange(0, p.duration, p.gap), {"gap": 20}, [0, 20, 40]),
    ],
)
def test_doses_at_times_however_those_are_given(at, parameters, doses):
    path = hpcopt.trajectory(dosed(at, **parameters), samples=97)
    np.testing.assert_allclose(path, bateman(path.time, doses, [100, 50, 25][: len(doses)]), rtol=2e-6, atol=1e-9)


def test_a_value_at_the_time_of_an_event_is_the_one_after_it_despite_rounding():
    model = hpcopt.ContinuousModel(
        lambda y, p: (0,), states={"n": 0}, events=[Event(lambda y: (y[0] + 1,), at=0.1 * np.arange(11))]
    )
    assert solved(model, np.arange(11) / 10).values.ravel().tolist() == list(range(1, 12))


def test_an_effect_gets_the_count_or_the_time_by_name_and_events_happen_in_their_order():
    def by_time(y, p, t):
        return 10 * y[0] + t, y[1]

    def by_both(y, p, k, t):
        return 10 * y[0] + k, y[1] + t

    events = [Event(by_time, at=[2, 5]), Event(by_both, at=[2, 3])]
    model = hpcopt.ContinuousModel(lambda y, p: (0, 0), states={"a": 0, "b": 0}, parameters={"k": 9}, events=events)
    np.testing.assert_allclose(solved(model, [6]).values.ravel(), [2015, 5], rtol=1e-11)


def test_each_lane_has_its_own_times():
    model, rng = dosed(lambda p: p.gap * np.arange(3) + 1, gap=1), np.random.default_rng(0)
    sets, times = [{"gap": rng.uniform(0, 30), "ka": 10 ** rng.uniform(0, 5)} for _ in range(45)], np.arange(49.0) + 0.5
    together = solved(model, times, sets).values
    for found, one in zip(together, sets, strict=True):
        expected = bateman(times, one["gap"] * np.arange(3) + 1, [100, 50, 25], one["ka"])
        np.testing.assert_allclose(found.T, expected, rtol=2e-6, atol=1e-8)
    np.testing.assert_array_equal(solved(model, times, sets[40:41]).values, together[40:41])


def bounce(y, p):
    return y[0], -p.keeps * y[1]


BALL = hpcopt.ContinuousModel(
    lambda y, p: (y[1], -2.0),
    states={"height": 1, "speed": 0},
    parameters={"keeps": 0.8},
    events=[Event(bounce, when=lambda y: -y[0])],
)


def test_a_ball_bounces_when_it_should():
    times, landings = np.linspace(0, 8.9, 500), 1 + np.cumsum(np.append(0, 2 * 0.8 ** np.arange(1, 40)))
    last = np.searchsorted(landings, times) - 1
    expected = np.where(last < 0, 1 - times**2, (times - landings[last]) * (landings[last + 1] - times))
    np.testing.assert_allclose(solved(BALL, times).values[0, :, 0], expected, atol=1e-10)


@pytest.mark.parametrize("keeps", [0.1, 0.5, 0.95])
def test_bounces_without_end_name_the_line(keeps):
    with pytest.raises(
        hpcopt.InputError, match=rf"without end at t = {(1 + keeps) / (1 - keeps):.6g}.*\n.*\n.*Event\(bounce"
    ):
        hpcopt.trajectory(BALL, keeps=keeps, duration=50)


def test_the_number_of_events_has_a_limit():
    spiking = [Event(lambda y: (0,), when=lambda y: y[0] - 1e-6)]
    with pytest.raises(
        hpcopt.InputError, match=r"100,000, which is the limit, have happened by t = 0.100001\n.*\n +spiking"
    ):
        hpcopt.trajectory(hpcopt.ContinuousModel(lambda y, p: (1,), states={"y": 0}, events=spiking))


def test_conditions_on_the_time_on_a_truth_and_on_what_another_event_did():
    def note(state):
        return lambda y, p, t: tuple(t if number == state else value for number, value in enumerate(y))

    events = [
        Event(note(1), when=lambda y, p, t: t - 0.3),
        Event(note(2), when=lambda y, p, t: y[0] > 0.4 and t > 0.1),
        Event(note(3), when=lambda y: y[2] - 0.1),
        Event(note(4), when=lambda y: y[0] + 1),  # This one begins above 0, so it never rises through that.
    ]
    model = hpcopt.ContinuousModel(lambda y, p: (1, 0, 0, 0, 0), states=dict.fromkeys("yabcd", 0), events=events)
    np.testing.assert_allclose(hpcopt.trajectory(model)[:, -1], [1, 0.3, 0.4, 0.4, 0], rtol=1e-10)


def epidemic(y, u, p):
    s, i, closed = y
    infections = p.beta * (1 - u[0]) * (1 - 0.7 * closed) * s * i
    return (-infections, infections - i / 5, 0), i + 0.1 * u[0] ** 2 + 0.01 * closed


def close(y, p, t):
    return y[0] * (1 - 0.001 * t), y[1], 1


def reopen(y, p):
    return y[0], 0.9 * y[1], 0


def vaccinate(y, p, k):
    return y[0] * (1 - p.shares[k]), y[1], y[2]


LOCKDOWN = hpcopt.ContinuousModel(
    epidemic,
    states={"S": 0.99, "I": 0.01, "closed": 0},
    controls={"u": (0, 0.2)},
    parameters={"beta": 0.6, "duration": 90, "trigger": 0.05, "shares": [0.02, 0.05, 0.1], "days": [0, 11.1, 45]},
    events=[
        Event(vaccinate, at="days"),
        Event(close, when=lambda y, p: y[1] - p.trigger),
        Event(reopen, when=lambda y, p: y[1] < 0.02 and y[2] > 0.5),
    ],
)


def lockdown_by_scipy(controls, times=(), **changes):
    """Return the cost, and I at the times."""
    p, knots = LOCKDOWN.arguments(LOCKDOWN.defaults() | changes), np.linspace(0, 90, 13)

    def rates(t, y):
        change, cost = epidemic(y[:3], [np.interp(t, knots, controls)], p)
        return [*change, cost]

    def level(t, y):
        return 0.02 - y[1] if y[2] else y[1] - p.trigger

    level.terminal, level.direction = True, 1
    y, now, infected = np.array([0.99, 0.01, 0, 0]), 0, np.zeros(len(times))
    for stop in np.union1d(knots, p.days):
        while now < stop:
            piece = solve_ivp(rates, (now, stop), y, "DOP853", None, True, level, rtol=1e-12, atol=1e-14)
            for at in np.flatnonzero((np.array(times) >= now) & (np.array(times) <= piece.t[-1])):
                infected[at] = piece.sol(times[at])[1]
            y, now = piece.y[:, -1].copy(), piece.t[-1]
            if piece.status:
                y[:3] = reopen(y, p) if y[2] else close(y, p, now)
        for k in np.flatnonzero(p.days == stop):
            y[:3] = vaccinate(y, p, k)
    return y[3], infected


def test_the_cost_of_controls_keeps_order_4_and_matches_scipy():
    controls = np.random.default_rng(0).uniform(0, 0.2, 13)
    exact = lockdown_by_scipy(controls)[0]
    coarse, fine = (abs(hpcopt.cost(LOCKDOWN, [controls], substeps=count) / exact - 1) for count in (15, 60))
    assert fine < min(1e-8, coarse / 100)


def stock(y, u, p):
    return (y[0] + 0.5 * y[0] * (1 - y[0]) - u[0] * y[0],), (u[0] - 0.1) ** 2 - y[0]


CULLED = hpcopt.DiscreteModel(
    stock,
    states={"N": 0.2},
    controls={"u": (0, 0.1)},
    parameters={"resolution": 0},
    events=[
        Event(lambda y, p, k: (y[0] ** 2 + 0.1 * k,), at=[0, 1.5]),
        Event(lambda y: (y[0] / 2,), when=lambda y: y[0] - 0.4),
    ],
)


def test_a_model_in_steps_has_its_events_after_the_step():
    path, n = [], 0.04
    for step in range(10):
        path.append(n)
        following = stock([n], [0], None)[0][0]
        n = following**2 + 0.1 if step == 1 else following / 2 if following > 0.4 else following
    assert max(path) < 0.4 and (np.diff(path) < 0).any()  # noqa: PT018
    np.testing.assert_allclose(hpcopt.trajectory(CULLED)[0], path, rtol=1e-14)
    np.testing.assert_allclose(solved(CULLED, range(10)).values.ravel(), path, rtol=1e-14)


@pytest.mark.parametrize("model", [LOCKDOWN, CULLED])
def test_the_gradient_allows_for_events_that_move(model):
    objective, rng = Case(model).objective, np.random.default_rng(1)
    candidates = rng.uniform(0, objective.variables.high, (11, objective.variables.size))
    costs, nudges = objective.costs(candidates), 1e-6 * np.eye(objective.variables.size)
    for x, cost in zip(candidates[::5], costs[::5], strict=True):
        values, gradient = values_and_gradient(objective.sweeps(), x, np.ones(1))
        assert values.tolist() == objective.costs(x[None]).tolist() == [cost]
        differences = (objective.costs(x + nudges) - objective.costs(x - nudges)) / 2e-6
        np.testing.assert_allclose(gradient, differences, atol=1e-5 * abs(differences).max())


def test_a_cost_is_smooth_in_the_time_of_an_event():
    days = np.linspace(11, 11.5, 21)  # These span two steps.
    costs = [hpcopt.cost(LOCKDOWN, 0.1, days=[0, day, 45], trigger=1) for day in days]
    assert abs(np.polyval(np.polyfit(days - 11, costs, 3), days - 11) - costs).max() < 1e-4 * np.ptp(costs)


def test_a_search_with_events_is_the_same_on_two_ranks(tmp_path):
    job = {"problem": {"name": LOCKDOWN, "trigger": 0.2}, "solver": {"name": "lbfgs"}, "sweep": {"beta": [0.3, 1.5]}}
    one, two = (hpcopt.load(hpcopt.run(job, tmp_path / f"{n}.h5", quiet=True, processes=n).store) for n in (1, 2))
    np.testing.assert_array_equal(one.cost, two.cost)
    best = one.sel(beta=1.5)
    assert best.best_cost == pytest.approx(
        lockdown_by_scipy(best.best_controls.values[0], beta=1.5, trigger=0.2)[0], rel=1e-4
    )
    assert best.best_cost < best.baseline_cost


def test_the_time_of_a_dose_is_fitted_and_profiled():
    def curve(t, hour, ka, ke):
        return bateman(t, [0, hour], [100, 50], ka, ke)[1]

    times = np.array([0.5, 1, 2, 4, 6, 8, 12, 13, 14, 16, 20, 24])
    data = pd.DataFrame({"t": times, "y": curve(times, 10.7, 1.5, 0.2) + np.random.default_rng(0).normal(0, 0.5, 12)})
    free = {"hour": (8.5, 11.9), "ka": (0.5, 5), "ke": (0.05, 0.4)}
    found = quick_fit(dosed(lambda p: [0, p.hour], hour=10), data, free, {"y": {"of": "blood", "sd": 0.5}})
    expected = optimize.curve_fit(curve, times, data.y, [10.7, 1.5, 0.2])[0]
    estimate, lower, upper, error = table(found)
    np.testing.assert_allclose(estimate, expected, rtol=1e-5)

    def profile(hour):
        rest = optimize.least_squares(lambda x: (curve(times, hour, *x) - data.y) / 0.5, expected[1:])
        return rest.cost

    np.testing.assert_allclose([profile(end) - profile(expected[0]) for end in (lower[0], upper[0])], 1.9207, atol=0.01)
    bend = sum(profile(expected[0] + 0.01 * side) - profile(expected[0]) for side in (-1, 1)) / 0.01**2
    assert error[0] == pytest.approx(bend**-0.5, rel=0.005)
    assert warnings_of(found) == []


def test_a_trigger_is_fitted_and_profiled():
    times, idle = np.arange(2.0, 40, 2), np.zeros(13)

    def curve(t, beta, trigger):
        return lockdown_by_scipy(idle, t, beta=beta, trigger=trigger)[1]

    data = pd.DataFrame(
        {"t": times, "y": curve(times, 0.6, 0.1) + np.random.default_rng(0).normal(0, 0.001, len(times))}
    )
    found = quick_fit(LOCKDOWN, data, {"beta": (0.5, 0.7), "trigger": (0.07, 0.13)}, {"y": {"of": "I", "sd": 0.001}})
    estimate, lower, upper, error = table(found)
    assert (abs(estimate - [0.6, 0.1]) < 3 * error).all()

    def misfit(beta, trigger):
        return np.sum((curve(times, beta, trigger) - data.y) ** 2) / 2e-6

    least = misfit(*estimate)
    assert found.cost == pytest.approx(least + len(times) * math.log(0.001 * math.sqrt(2 * math.pi)), abs=1e-4)
    for end in (lower[1], upper[1]):
        profile = optimize.minimize_scalar(misfit, (lower[0], upper[0]), args=(end,), tol=1e-5)
        assert profile.fun - least == pytest.approx(1.9207, abs=0.01)


def test_a_rise_counts_the_jumps_of_its_total():
    model = hpcopt.ContinuousModel(
        lambda y, p: (p.a,),
        states={"total": 1e15},
        parameters={"a": 1},
        events=[Event(lambda y: (y[0] + 8,), at=[2, 2.5])],
    )
    data = pd.DataFrame({"t": [1, 2, 3, 4], "y": [0.011, 8.009, 8.011, 0.009]})
    found = quick_fit(model, data, {"a": (0, 1)}, {"y": {"of": "total", "change": True}})
    assert found.values["a"] == pytest.approx(0.01, rel=1e-6)


def test_the_example_of_doses_matches_its_closed_form(tmp_path):
    paths = hpcopt.load(hpcopt.run(JOBS / "doses.toml", tmp_path / "doses.h5", quiet=True).store).trajectory
    for interval in (6, 12, 24):
        doses = np.arange(0, 168, interval)
        expected = bateman(np.linspace(0, 216, 865), doses, np.full(len(doses), 700 / len(doses)), 1.2, 0.06)
        np.testing.assert_allclose(paths.sel(interval=interval, run=0), expected, rtol=1e-5, atol=1e-8)


def test_the_example_of_a_lockdown_matches_scipy():
    def rates(t, y, closed):
        infections = 0.4 * (1 - 0.7 * closed) * y[0] * y[1] / 1e6
        return -infections, infections - y[1] / 5, 0.004 * y[1] - y[2] / 10, closed

    def flips(t, y, closed):
        return 250 - y[2] if closed else y[2] - 500

    flips.terminal, flips.direction = True, 1
    now, y, closed = 0, [1e6 - 100, 100, 0, 0], 0
    while now < 365:
        piece = solve_ivp(rates, (now, 365), y, "DOP853", events=flips, args=(closed,), rtol=1e-11, atol=1e-9)
        now, y, closed = piece.t[-1], piece.y[:, -1], 1 - closed
    found = hpcopt.trajectory(f"{JOBS}/lockdown.py:model").sel(state=["S", "I", "beds", "days_closed"])[:, -1]
    np.testing.assert_allclose(found, y, rtol=1e-4)
    assert y[3] > 100


def too_short(state, p):
    return (state[0] + 1,)


def without_end(y, p):
    return -y[0], y[1]


FLIPPING = [Event(without_end, when=lambda y: y[0] - 0.1), Event(without_end, when=lambda y: -y[0] - 0.1)]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Event(dose), r"either at= .* or when=.*\n.*test_events"),
        (lambda: Event(dose, at=1, when=abs), "either at="),
        (lambda: Event(dose, at=[1, "2"]), r"at has '2': expected times as plain numbers.*\n.*test_events"),
        (lambda: Event(dose, at=datetime.date(2030, 1, 1)), "expected times as plain numbers, counted from t = 0"),
        (lambda: Event(dose, at=[[1, 2]]), "expected times as plain numbers"),
        (lambda: Event(dose, at=[1, math.nan]), "at has the time nan"),
        (lambda: Event(dose, at=-1), "at has the time -1"),
        (lambda: Event(dose, at=[2, 1]), "at has 1 after 2: expected rising times"),
        (lambda: Event(dose, at=range(10**12)), "the limit is 100,000 events"),
        (lambda: dosed("amount"), r"at = 'amount'.*amounts.*\n.*test_events"),
        (lambda: dosed(1, effect=3), r"effect must be a function.*\n.*test_events"),
        (lambda: hpcopt.ContinuousModel(absorbing, states={"y": 1}, events=[dose]), "a list of hpcopt.Event"),
        (lambda: hpcopt.trajectory(dosed("amounts")), r"problem.amounts has 50 after 100.*\n.*test_events"),
        (lambda: hpcopt.trajectory(dosed(lambda p: "soon")), r"at has 'soon'.*\n.*test_events"),
        (
            lambda: hpcopt.trajectory(dosed(1, too_short)),
            r"too_short must return the tuple \(gut, blood\).*\n.*\n +return \(state",
        ),
        (
            lambda: hpcopt.trajectory(
                hpcopt.ContinuousModel(lambda y, p: (1,), states={"y": 0}, events=[Event(too_short, when=lambda y: y)])
            ),
            "when must return one number, but returns a tuple of 1",
        ),
        (
            lambda: hpcopt.trajectory(
                hpcopt.ContinuousModel(lambda y, p: (1, 0), states={"y": 0, "z": 0}, events=FLIPPING)
            ),
            r"events happen without end.*\n.*\n +FLIPPING",
        ),
        (
            lambda: hpcopt.cost(
                hpcopt.ContinuousModel(
                    lambda y, u, p: ((1, 0), 0), states={"y": 0, "z": 0}, controls={"u": (0, 1)}, events=FLIPPING
                )
            ),
            r"events happen without end: over 20.*\n.*\n +FLIPPING",
        ),
    ],
)
def test_mistakes_are_named_with_their_lines(attempt, message):
    with pytest.raises(hpcopt.InputError, match=message):
        attempt()


def test_too_few_amounts_name_the_line_that_looks_them_up():
    with pytest.raises(IndexError) as caught:
        hpcopt.trajectory(dosed([1, 2, 3, 4]))
    assert "p.amounts[k]" in caught.value.__notes__[0]
    with pytest.raises((IndexError, hpcopt.InputError)) as caught:
        hpcopt.cost(LOCKDOWN, days=[1, 2, 3, 4])
    assert "p.shares[k]" in str(caught.value) + "".join(getattr(caught.value, "__notes__", ()))
