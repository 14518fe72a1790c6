"""States that come close to 0, rises that are small beside their totals, and the check by a more exact solve.

All data are synthetic.
"""

import math

import numpy as np
import pandas as pd
import pytest
from dynamics.solving import solved
from fitting.quick_fits import quick_fit
from fitting.shapes import table, warnings_of
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import hpcopt


def with_births(y, p, t):
    s, i = y
    infections = p.beta * (1 + p.season * math.cos(t / 58.1)) * s * max(i, 0.0)
    return p.mu * (1 - s) - infections, infections - (0.2 + p.mu) * i + p.imports


def latent(y, p):
    s, e, i, r = y
    infections = p.beta * s * i / (s + e + i + r)
    return p.mu * (1 - s) - infections, infections - e / 3, e / 3 - i / 5, i / 5 - p.mu * r


SIR = hpcopt.ContinuousModel(
    with_births, states={"S": 0.999, "I": 0.001}, parameters={"beta": 1, "mu": 1e-4, "season": 0, "imports": 0}
)
SEIR = hpcopt.ContinuousModel(latent, states={"S": 0.999, "E": 0, "I": 0.001, "R": 0}, parameters={"beta": 1, "mu": 0})


def in_logarithms(model, times, one):
    """scipy solves for the logarithms of the states, which have no troughs."""
    p, start = model.arguments(model.defaults() | one), np.maximum(model.start_values(model.defaults()), 1e-13)

    def rates(t, logarithms):
        y = np.exp(np.clip(logarithms, -700, 1))
        return np.array(model.code.call(y, p, t)) / y

    return np.exp(solve_ivp(rates, (0, times[-1]), np.log(start), "LSODA", times, rtol=1e-11, atol=1e-11).y.T)


@pytest.mark.parametrize("model", [SIR, SEIR])
def test_every_later_wave_of_an_epidemic_is_followed(model):
    rng, times = np.random.default_rng(0), np.linspace(0, 12_000, 40)
    sets = [{"beta": rng.uniform(0.5, 3), "mu": 10 ** rng.uniform(-4.1, -3)} for _ in range(8)]
    sets[0] |= {"season": 0.02} if model is SIR else {}
    found = solved(model, times, sets)
    assert found.values.min() >= 0
    assert found.values[:, 1:].min() < 1e-50
    for values, one in zip(found.values, sets, strict=True):
        np.testing.assert_allclose(values, in_logarithms(model, times, one), rtol=1e-3, atol=1e-8)
    np.testing.assert_array_equal(solved(model, times, sets[2:3]).values, found.values[2:3])


def test_a_century_of_waves_ends_where_it_should():
    for mu, expected in ((4e-5, 0.2207), (1e-4, 0.2001)):
        assert hpcopt.trajectory(SIR, mu=mu, duration=36500)[0, -1] == pytest.approx(expected, abs=5e-5)


def test_a_trough_too_deep_for_floats_names_its_state_and_an_inflow_mends_it():
    with pytest.raises(hpcopt.InputError, match=r"I falls below 1e-290 and then regrows.*Give I a small inflow"):
        hpcopt.trajectory(SIR, mu=2e-5, duration=40_000)
    path = hpcopt.trajectory(SIR, mu=2e-5, duration=40_000, imports=1e-30)
    expected = in_logarithms(SIR, path.time.values, {"mu": 2e-5, "imports": 1e-30})
    np.testing.assert_allclose(path[0], expected[:, 0], rtol=1e-3)


@pytest.mark.parametrize("model", [SIR, SEIR])
def test_no_depth_of_trough_gives_a_wrong_number(model):
    times, sets = np.linspace(0, 40_000, 5), [{"mu": mu} for mu in np.geomspace(1e-6, 3e-5, 24)]
    found, failed = solved(model, times, sets), 0
    for values, failure, one in zip(found.values, found.failures, sets, strict=True):
        if failure:
            failed += "falls below 1e-290" in failure
        elif one["mu"] > 2e-5:  # The trough is within the range of floats.
            np.testing.assert_allclose(values[:, 0], in_logarithms(model, times, one)[:, 0], rtol=1e-3)
        else:  # No second wave has come, so births alone have raised S. Then the infected must have kept falling.
            s = 1 - (1 - values[1, 0]) * np.exp(-one["mu"] * (np.linspace(0, 40_000) - times[1]))
            assert values[-1, 0] == pytest.approx(s[-1], rel=1e-6)
            assert np.mean(s) < 0.2
    assert 0 < failed == sum(map(bool, found.failures)) < len(sets)


def test_a_state_that_only_dies_away_costs_few_steps():
    model = hpcopt.ContinuousModel(lambda y, p: (-1e3 * y[0] * y[1], 0.0), states={"a": 1, "b": 1})
    found = solved(model, np.linspace(0, 100, 1000))
    assert found.count("TRIES") < 250
    assert 0 <= found.values[0, 1:, 0].min() <= found.values[0, 1:, 0].max() < 1e-11


def rebound(y, p, t):
    return ((-p.kill if t < 30 else p.growth) * y[0],)


REBOUND = hpcopt.ContinuousModel(rebound, states={"load": 1e6}, parameters={"kill": 2, "growth": 2, "duration": 60})


def test_a_state_regrows_from_a_fall_that_an_event_has_made():
    wipe = hpcopt.Event(lambda y: (1e-40 * y[0],), at=1)
    model = hpcopt.ContinuousModel(lambda y, p: (y[0],), states={"y": 1}, events=[wipe])
    assert solved(model, [100]).values.item() == pytest.approx(1e-40 * math.exp(100), rel=1e-5)


def test_a_fit_follows_a_rebound():
    times = np.array([2, 4, 6, 8, 52, 54, 56, 58, 60.0])
    design = np.column_stack([-np.minimum(times, 30), np.maximum(times - 30, 0)])
    logarithms = design @ [1.1, 1.09] + np.random.default_rng(0).normal(0, 0.05, len(times))
    data = pd.DataFrame({"t": times, "y": 1e6 * np.exp(logarithms)})
    found = quick_fit(
        REBOUND, data, {"kill": (0.5, 1.6), "growth": (0.5, 2)}, {"y": {"of": "load", "noise": "lognormal"}}
    )
    np.testing.assert_allclose(table(found)[0, :2], np.linalg.lstsq(design, logarithms)[0], rtol=1e-6)
    assert warnings_of(found) == []


def test_food_that_runs_out_feeds_no_more_cells():
    def rates(y, p):
        growth = 0.5 * y[1] * y[0] / (p.K + y[0])
        return -2 * growth, growth

    model = hpcopt.ContinuousModel(rates, states={"food": 10, "cells": 0.1}, parameters={"K": 1})
    found = solved(model, np.linspace(0, 24, 500), [{"K": K} for K in np.geomspace(1e-20, 1e-2, 73)]).values
    np.testing.assert_allclose(found[:, -1, 1], 5.1, rtol=1e-8)
    assert found.min() >= 0


def test_a_tank_that_empties_stays_empty_and_can_be_fitted():
    def level(t, k):
        return np.maximum(2 - k * t / 2, 0) ** 2

    model = hpcopt.ContinuousModel(lambda y, p: (-p.k * math.sqrt(y[0]),), states={"h": 4}, parameters={"k": 1})
    times, ks = np.arange(16.0), np.geomspace(0.1, 100, 40)
    found = solved(model, times, [{"k": k} for k in ks]).values[:, :, 0]
    np.testing.assert_allclose(found, level(times, ks[:, None]), atol=1e-6)
    data = pd.DataFrame({"t": times, "h": level(times, 0.4) + np.random.default_rng(0).normal(0, 0.03, 16)})
    fit = quick_fit(model, data, {"k": (0.01, 2)}, {"h": "h"})
    assert table(fit)[0, 0] == pytest.approx(optimize.curve_fit(level, data.t, data.h, [0.4])[0][0], rel=1e-5)
    assert warnings_of(fit) == []


def test_a_state_that_can_go_negative_does():
    def rates(y, p, t):
        return -1e-15, 2 * (t - 5), y[0], 0.0

    model = hpcopt.ContinuousModel(rates, states={"tiny": 0, "dipping": 24.989, "fed": 0, "one": 1})
    t = np.linspace(0, 10, 201)
    expected = [-1e-15 * t, (t - 5) ** 2 - 0.011, -5e-16 * t * t]
    np.testing.assert_allclose(solved(model, t).values[0].T[:3], expected, rtol=1e-9, atol=1e-25)


def outbreak(y, p):
    s, i, _ = y
    new = p.beta * s * i / 1e5
    return -new, new - i / 3, p.seen * new


OUTBREAK = hpcopt.ContinuousModel(
    outbreak,
    states={"S": 99990, "I": 10, "C": 0},
    parameters={"beta": 0.6, "seen": 0.1},
    outputs={"summed": lambda y, p: p.seen * (1e5 - y[0]), "bent": lambda y, p: math.sqrt(y[2] * y[2])},
)
WEEKS = 7.0 * np.arange(1, 53)


def weekly_cases(beta, seen):
    """Each week is solved by itself, from a count of 0, and with the logarithm of I."""

    def rates(t, y):
        new = beta * y[0] * math.exp(y[1]) / 1e5
        return -new, beta * y[0] / 1e5 - 1 / 3, seen * new / math.exp(began)

    state, cases = [99990, math.log(10)], []
    for _ in WEEKS:
        began = state[1]
        *state, count = solve_ivp(rates, (0, 7), [*state, 0], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        cases.append(count * math.exp(began))
    return np.array(cases)


def late_case(of):
    cases = np.random.default_rng(0).poisson(weekly_cases(0.6, 0.1)) + (WEEKS[-1] == WEEKS)
    observe = {"cases": {"of": of, "change": True, "noise": "poisson"}}
    data, free = pd.DataFrame({"t": WEEKS, "cases": cases}), {"beta": (0.55, 2), "seen": (0.01, 1)}
    return cases, lambda: quick_fit(OUTBREAK, data, free, observe, intervals="none")


@pytest.mark.parametrize("of", ["C", "summed"])
def test_a_late_case_has_the_likelihood_of_a_tiny_rise(of):
    cases, fit = late_case(of)
    means = weekly_cases(*(found := fit()).values.values())
    assert means[-1] < 1e-18
    assert found.cost == pytest.approx(-stats.poisson.logpmf(cases, means).sum(), abs=1e-4)
    assert found.values["beta"] == pytest.approx(0.6, abs=0.005)


def test_a_rise_that_is_lost_in_its_total_is_named(capfd):
    late_case("bent")[1]()
    assert "If the rise of bent is lost in its total, count it in a state" in capfd.readouterr().err


def advice_in(text):
    pairs = (part.split(" = ") for part in text.partition("Set ")[2].replace(" and ", ", ").rstrip(".").split(", "))
    return {name.removeprefix("problem."): float(value) for name, value in pairs}


def test_a_simulation_that_is_off_names_the_state_and_gives_advice_that_works(tmp_path, capfd):
    sweep = {"kill": [0.1, 2]}
    job = {"problem": {"name": REBOUND, "atol": 1e-3, "growth": 0.1}, "simulate": {}, "sweep": sweep}
    assert "Warning" not in " ".join(hpcopt.analysis.summary(hpcopt.run(job, tmp_path / "a.h5", quiet=True).store))
    job["problem"]["growth"] = 2
    store = hpcopt.run(job, tmp_path / "b.h5", quiet=True).store
    (warning,) = (line for line in hpcopt.analysis.summary(store) if line.startswith("Warning"))
    assert "load at kill=2 is far off from what a more exact solve gives. Set" in warning
    assert warning in "".join(capfd.readouterr())
    advice = advice_in(warning)
    assert hpcopt.trajectory(REBOUND, **{"atol": 1e-3} | advice)[0, -1] == pytest.approx(1e6, rel=1e-3)


def test_chaos_gets_no_false_advice():
    def lorenz(y, p):
        return 10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]

    model = hpcopt.ContinuousModel(lorenz, states={"x": 1, "y": 1, "z": 1})
    with pytest.warns(UserWarning, match="No tolerance was found that mends this. The model may be chaotic"):
        hpcopt.trajectory(model, duration=80)
    hpcopt.trajectory(model, duration=10)


def test_a_fit_that_is_off_names_the_state_and_gives_advice_that_works():
    times = np.arange(50.0, 61)
    noise = np.random.default_rng(0).normal(0, 1e3, len(times))
    arguments = REBOUND, pd.DataFrame({"t": times, "y": 1e6 * np.exp(2 * (times - 60)) + noise}), {"growth": (1, 3)}
    found = quick_fit(*arguments, {"y": "load"}, parameters={"atol": 1e-3}, intervals="none")
    (warning,) = (one for one in warnings_of(found) if "more exact solve" in one)
    assert "most of all through load. Set" in warning
    found = quick_fit(*arguments, {"y": "load"}, parameters={"atol": 1e-3} | advice_in(warning), intervals="none")
    assert (found.values["growth"], warnings_of(found)) == (pytest.approx(2, abs=1e-4), [])
