"""Compartment models by all three methods, against exact values. All numbers are synthetic."""

import itertools
import math

import numpy as np
import pytest
from chance.outbreaks import (
    FLOWS,
    PARAMETERS,
    SIR,
    STATES,
    assert_follows,
    assert_mean,
    assert_moments,
    runs,
    sir_chain,
)
from scipy import integrate, stats

import hpcopt
from hpcopt import CompartmentModel, Event
from hpcopt.problems.registry import as_problem, searchable

RANDOM = ["binomial", "gillespie"]


@pytest.mark.parametrize(
    ("method", "dt", "none", "mean"),
    [("gillespie", None, 10 / 29, 7.1179437414), ("binomial", 0.25, 0.3047452622, 8.1079927724)],
)
def test_the_final_size_in_a_household_of_20(method, dt, none, mean):
    states, chain = sir_chain(20, 1, 0.5, dt)
    chances = np.bincount(
        [19 - min(s, 19) for s, _ in states], np.linalg.matrix_power(chain, 400)[states.index((19, 1))]
    )
    assert (chances[0], chances @ np.arange(20)) == pytest.approx((none, mean), abs=1e-9)
    sizes = runs(SIR, 10**6, method=method)["infection"]
    assert_mean(sizes == 0, none)
    assert_mean(sizes, mean)
    assert_follows(sizes, stats.rv_discrete(values=(range(20), chances)))


def test_the_chance_of_a_minor_outbreak():
    assert_mean(runs(SIR, 200_000, method="gillespie", N=1000, beta=1.25)["infection"] <= 100, 0.4011275859)


def test_births_and_deaths():
    flows = {"birth": (None, "X", lambda x: 0.1 * x.X), "death": ("X", None, lambda x: 0.11 * x.X)}
    model = CompartmentModel(flows, states={"X": 100}, parameters={"duration": 50})
    assert_moments(runs(model, 200_000, method="gillespie")["X"], 60.653066, 22.386772)
    assert_mean(runs(model, 100_000, method="binomial", dt=1)["X"], 100 * (0.1 + math.exp(-0.11)) ** 50)
    assert hpcopt.trajectory(model)[0, -1] == pytest.approx(60.653066, rel=1e-6)


DIMERS = CompartmentModel(
    {
        "binding": ({"P": 2}, "P2", lambda x: 0.001 * x.P * (x.P - 1) / 2),
        "parting": ("P2", {"P": 2}, lambda x: 0.01 * x.P2),
    },
    states={"P": 100, "P2": 0},
    parameters={"duration": 50},
)


def test_a_reaction_of_two():
    assert_moments(runs(DIMERS, 400_000, method="gillespie")["P"], 28.542298, 4.789331)
    found = runs(DIMERS, 20_000, method="binomial", dt=0.02)
    assert_moments(found["P"], 28.542298, 4.789331)
    assert set(found["P"] + 2 * found["P2"]) == {100}
    assert runs(DIMERS, 1000, "trajectory", method="binomial", dt=25)["P"].min() >= 0


def test_competing_exits_are_drawn_together_from_the_old_state():
    flows = {
        "a": ("X", "A", lambda x: 0.5 * x.X),
        "b": ("X", "B", lambda x: 30 * (x.X > 0)),
        "c": ("X", None, lambda x: x.X / 5),
        "d": ("A", "B", lambda x: 9 * x.A),
    }
    model = CompartmentModel(flows, states={"X": 100, "A": 0, "B": 0}, parameters={"dt": 1, "method": "binomial"})
    found, leaving = runs(model, 200_000), -math.expm1(-1)
    for name, chance in {"A": 0.5 * leaving, "B": 0.3 * leaving, "c": 0.2 * leaving, "X": 1 - leaving}.items():
        assert_follows(found[name], stats.binom(100, chance))
    assert not found["d"].any()


def test_counts_of_ten_billion():
    found = runs(SIR, 100_000, method="binomial", N=2e10, I0=1e10, duration=0.25)
    assert_follows(found["infection"], stats.binom(10**10, -math.expm1(-0.125)))


RAIN = np.array([0, 3, 0, 0, 1, 8.0, 0, 2, 0, 0])
OF_TIME = {
    "season": lambda x, p, t: 2 + 2 * math.sin(t) * math.cos(3 * t),
    "pulses": lambda x, p, t: 300 if t % 3 < 0.01 else 0,
    "bell": lambda x, p, t: 2000 * math.exp(-(((t - 3) / 0.001) ** 2)),
    "table": lambda x, p, t: RAIN[int(t)] + np.interp(t, [0, 5, 10], [0, 2, 0]),
    "corners": lambda x, p, t: math.sqrt(max(t - 4, 0)) + abs(t - 7) / (1 + t) + 9 * math.sin(t) ** 100,
}


@pytest.mark.parametrize("name", OF_TIME)
def test_gillespie_is_exact_under_rates_that_vary_with_the_time(name):
    rate = OF_TIME[name]
    flows = {"steady": (None, "X", lambda x: 1), "varying": (None, "X", rate)}
    model = CompartmentModel(flows, states={"X": 0}, parameters={"duration": 10, "method": "gillespie"})
    edges = np.unique([*range(11), 0.01, 2.99, 3.01, 6.01, 9.01])
    mean = sum(integrate.quad(lambda t: rate(0, 0, t), *span)[0] for span in itertools.pairwise(edges))
    found = runs(model, 30_000)
    assert_follows(found["varying"], stats.poisson(mean))
    assert_follows(found["steady"], stats.poisson(10))


@pytest.mark.parametrize("method", RANDOM)
def test_a_run_is_the_same_whatever_is_kept_of_it_and_whatever_runs_beside_it(method):
    given = {"method": method, "N": 300, "duration": 30}
    paths, final = runs(SIR, 500, "trajectory", samples=121, **given), runs(SIR, 700, **given)
    peaks, when = (runs(SIR, 500, kind, **given)["I"] for kind in ("max", "time_of_max"))
    for name, path in paths.items():
        np.testing.assert_array_equal(path[:, -1], final[name][:500])
    np.testing.assert_array_equal(runs(SIR, 3, **given)["S"], final["S"][:3])
    if method == "binomial":
        np.testing.assert_array_equal([peaks, when], [paths["I"].max(axis=1), paths["I"].argmax(axis=1) / 4])
    else:  # A peak may lie between two samples.
        assert (peaks >= paths["I"].max(axis=1)).all()
        assert 0.1 < np.mean(peaks - paths["I"].max(axis=1)) < 3


@pytest.mark.parametrize("method", RANDOM)
def test_paired_runs_share_their_draws_flow_by_flow(method):
    flows = {"a": ("A", None, lambda x, p: p.k * x.A), "b": ("B", None, lambda x: x.B)}
    model = CompartmentModel(flows, states={"A": 50, "B": 50}, parameters={"k": 1, "method": method})
    first, second = runs(model, 2000), runs(model, 2000, k=1.2)
    np.testing.assert_array_equal(first["B"], second["B"])
    assert np.corrcoef(first["A"], second["A"])[0, 1] > 0.8
    assert abs(np.corrcoef(first["A"], first["B"])[0, 1]) < 0.1


@pytest.mark.parametrize("method", ["ode", *RANDOM])
def test_events_at_times_and_on_a_counter(method):
    events = [
        Event(lambda x, p: (x.X + 100, x.closed), at=[0, 2]),
        Event(lambda state: (state[0], 1), when=lambda x: x.death - 180.5),
    ]
    flows = {"death": ("X", None, lambda x: 0.5 * x.X * (1 - x.closed))}
    parameters = {"method": method, "duration": 3, "samples": 4, "dt": 0.01}
    model = CompartmentModel(flows, states={"X": 0, "closed": 0}, parameters=parameters, events=events)
    if method == "ode":
        assert hpcopt.trajectory(model)[0].values == pytest.approx(
            100 * np.exp([0, -0.5, -1, -1.5]) + [0, 0, 100, 60.6531]
        )
        assert hpcopt.trajectory(model, duration=50)[2, -1] == pytest.approx(180.5)
        return
    paths = runs(model, 20_000, "trajectory")["X"]
    assert set(paths[:, 0]) == {100}
    assert_follows(paths[:, 2] - 100, stats.binom(100, math.exp(-1)))
    assert set(runs(model, 2000, duration=50)["death"]) <= ({181} if method == "gillespie" else set(range(181, 186)))


def ages():
    flows = {
        "infection": ("S", "I", lambda x, p: x.S * (p.contacts @ x.I) / 1e6),
        "death": ("I", "D", lambda x, p: np.array([0.1, 0.3]) * x.I),
        "ageing": ("S[0]", "S[1]", lambda x: 0.01 * x.S[0]),
    }
    parameters = {"contacts": [[0.8, 0.2], [0.2, 0.6]], "duration": 12}
    return CompartmentModel(flows, states={"S": [6e5, 4e5], "I": [3000, 0], "D": 0}, parameters=parameters)


def test_age_groups_by_all_methods_match_hand_written_rates():
    def rates(t, y):
        new, dead = y[:2] * (np.array([[0.8, 0.2], [0.2, 0.6]]) @ y[2:4]) / 1e6, [0.1, 0.3] * y[2:4]
        return [*(-new + np.array([-0.01, 0.01]) * y[0]), *(new - dead), dead.sum(), *new]

    expected = integrate.solve_ivp(rates, (0, 12), [6e5, 4e5, 3000, 0, 0, 0, 0], rtol=1e-10, atol=1e-6).y[:, -1]
    path = hpcopt.trajectory(model := ages())
    assert path.state.values.tolist()[4:] == ["D", "infection[0]", "infection[1]", "death[0]", "death[1]", "ageing"]
    np.testing.assert_allclose(path[:7, -1], expected, rtol=1e-6)
    for given in ({"method": "gillespie"}, {"method": "binomial", "dt": 0.002}):
        means = [one.mean() for one in runs(model, 16, **given).values()]
        np.testing.assert_allclose(means[:7], expected, rtol=0.02)


CONTROLLED = {
    "states": {"X": 1000},
    "controls": {"u": (0, 1)},
    "parameters": {"duration": 2, "knots": 3, "dt": 0.002},
    "cost": lambda x, p: x.X / 1000 + x.u**2,
    "final": lambda x: x.death / 1000,
    "path_constraints": lambda x, p: x.death / 800 - 1,
}
DECAY = CompartmentModel({"death": ("X", None, lambda x: x.u * x.X), "idle": (None, "X", lambda x: 0)}, **CONTROLLED)


def test_controls_are_found_as_for_hand_written_rates_and_with_no_needless_counter():
    by_hand = hpcopt.ContinuousModel(
        lambda y, u, p: ((-u[0] * y[0], u[0] * y[0]), y[0] / 1000 + u[0] ** 2),
        **{key: CONTROLLED[key] for key in ("controls", "parameters")},
        states={"X": 1000, "death": 0},
        final=lambda y, p: y[1] / 1000,
    )
    assert searchable("decay", as_problem(DECAY, {})).model.state_names == ["X", "death"]
    assert hpcopt.solve(DECAY, "lbfgs").cost == pytest.approx(hpcopt.solve(by_hand, "lbfgs").cost, rel=1e-9)
    with pytest.raises(hpcopt.InputError, match=r'lbfgs follows slopes.*"cmaes"'):
        hpcopt.solve(DECAY, "lbfgs", method="gillespie")


@pytest.mark.parametrize("method", RANDOM)
@pytest.mark.parametrize("controls", [0.8, [1, 0.7, 0.8]])
def test_random_runs_under_controls(method, controls):
    found = runs(DECAY, 3000, controls=controls, method=method)
    assert_mean(found["X"], 1000 * math.exp(-1.6))
    assert found["cost"].mean() == pytest.approx(hpcopt.cost(DECAY, controls), rel=1e-3)
    np.testing.assert_allclose(found["violation"], np.maximum(found["death"] / 800 - 1, 0))
    assert 0.4 < found["feasible"].mean() < 0.8


def broken(rate, source="X", events=(), **states):
    flows = {"fine": ("Y", "X", lambda x: 0.01 * x.Y), "leak": (source, None if source else "X", rate)}
    return CompartmentModel(flows, states={"X": 30, "Y": 5} | states, parameters={"duration": 20}, events=events)


@pytest.mark.parametrize("method", ["ode", *RANDOM])
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x, p, t: 0.01 * x.X * (5 - t), r"at t = [5-9][.\d]*, the rate of leak is -[.\de-]+: expected a finite"),
        (lambda x, p, t: 0.01 * x.X * np.sqrt(5 - t), r"at t = [5-9][.\d]*, the rate of leak is nan"),
        (lambda x: 10, r"at t = [2-5][.\d]*, the rate of leak is 10, but X is empty.*factor \(x.X > 0\)"),
    ],
)
def test_a_rate_that_cannot_be_names_its_flow_its_time_and_its_line(method, rate, message):
    with pytest.raises(hpcopt.InputError, match=message + r".*\n.*test_flows.py"):
        hpcopt.trajectory(broken(rate), method=method)


@pytest.mark.filterwarnings("ignore:dt is too coarse")
@pytest.mark.parametrize("method", RANDOM)
def test_the_advice_on_an_empty_state_works(method):
    assert hpcopt.trajectory(broken(lambda x: 10 * (x.X > 0)), method=method)[0].min() == 0


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [
        (lambda: broken(lambda x: x.X, X=2.5), {}, "X begins at 2.5, .* expected a whole number"),
        (lambda: broken(lambda x: x.X, X=-1), {}, "X begins at -1"),
        (lambda: broken(lambda x: x.X, None), {"event_limit": 500}, r"had 500 events by t = \d.*mostly of leak"),
        (lambda: broken(lambda x: 9 * x.X, None), {"method": "binomial"}, r"t = \d.*leak takes a count beyond 1e15"),
        (lambda: broken(lambda x: x.X, {"X": 2}, X=3), {}, "it takes 2 of X, which has fewer"),
        (lambda: broken(lambda x: x.X / (x.Y - 5)), {}, "at t = 0, the rate of leak is inf"),
        (lambda: broken(lambda x: RAIN[int(x.Y) * 5 - 20] + RAIN[int(x.leak)] + 1, None), {}, r"IndexError.*\n.*line"),
        (lambda: broken(lambda x: 0, events=[Event(lambda x: (x.X / 4, x.Y), at=3)]), {}, r"t = 3, .*not a whole.*\n"),
        (lambda: broken(lambda x: 0, events=[Event(lambda x: (0,), at=3)]), {}, "a value for each of the 2 states"),
        (lambda: broken(lambda x: 0, events=[Event(tuple, when=lambda x, p, t: t - 3)]), {}, "with at="),
        (lambda: broken(lambda x, p, t: math.tan(t / 20)), {}, "cannot run this model, since it takes tan of the time"),
        (lambda: broken(lambda x: x.Z), {}, r"x has no Z here.*Valid names: X, Y, fine, leak.*\n.*line"),
        (lambda: broken(lambda x: [1, 2]), {}, r"the rate of leak must be one number, but is .*2.*\n.*line"),
        (lambda: broken(lambda x: None), {}, "the rate of leak must be one number, but is a value of type NoneType"),
        (lambda: broken(lambda x: math.gamma(x.X)), {}, "a flow cannot be traced, as a model with"),
        (lambda: broken(3), {}, r"the rate of flows\['leak'\] must be a function"),
        (lambda: broken(lambda x: 0, "x"), {}, "names the unknown state 'x'. Did you mean 'X'"),
        (lambda: broken(lambda x: 0, {"X": 0.5}), {}, "has 0.5 of X: expected a whole number"),
        (lambda: broken(lambda x: 0, X=[1, 2], Y=[1, 2, 3]), {}, "joins states of different sizes"),
        (lambda: broken(lambda x: 0, leak=1), {}, "flows has the key 'leak': expected a name of no state"),
        (lambda: CompartmentModel({"a": ("X", None)}, states={"X": 1}), {}, r"expected \(from, to, rate\)"),
        (lambda: SIR, {"method": "binomial", "dt": 1000}, "makes 0.4 steps up to t = 400"),
        (lambda: SIR, {"method": "tau"}, "expected one of 'ode', 'binomial', 'gillespie'"),
    ],
)
def test_other_mistakes_are_named(model, given, message):
    with pytest.raises(hpcopt.InputError, match=message):
        hpcopt.trajectory(model(), **{"method": "gillespie"} | given)


def test_a_coarse_step_is_warned_of_with_one_that_is_fine():
    model = CompartmentModel(FLOWS, states=STATES, parameters=PARAMETERS | {"method": "binomial", "N": 1000})
    with pytest.warns(UserWarning, match=r"dt is too coarse.* the flow recovery .*Set problem.dt = 0.25,"):
        hpcopt.trajectory(model, dt=2)
    hpcopt.trajectory(model, dt=0.25)
    with pytest.warns(UserWarning, match="dt is too coarse.* the flow leak"):
        hpcopt.trajectory(broken(lambda x: x.X, None), method="binomial", dt=1)


def test_the_figure_has_every_compartment_and_flow():
    assert {"S", "I", "D", "infection", "death", "ageing"} <= {one.get_text() for one in ages().figure().axes[0].texts}
