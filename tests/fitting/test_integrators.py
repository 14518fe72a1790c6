"""The adaptive integrators against exact solutions and scipy, and their lanes against each other."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpcopt
from benchmarks.models.fits import ebola
from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout, tsitouras


def robertson(y, p):
    return -p.a * y[0] + 1e4 * y[1] * y[2], p.a * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2, 3e7 * y[1] ** 2


def mixed(y, p, t):
    """With the solution cos t, however stiff `a` makes it. The second state blows up at t = 1 / b."""
    return -p.a * (y[0] - math.cos(t)) - math.sin(t), p.b * y[1] ** 2


ROBERTSON = hpcopt.ContinuousModel(robertson, states={"x": 1, "y": 0, "z": 0}, parameters={"a": 0.04})
MIXED = hpcopt.ContinuousModel(mixed, states={"x": 1, "y": 1}, parameters={"a": 1, "b": 0})


def solved(model, times, sets=({},), **accuracy):
    simulator = Simulator(model)
    values = model.defaults() | {name: one.default for name, one in simulator.accuracy.items()} | accuracy
    records = np.array([simulator.record(values | one) for one in sets])
    found = simulator.solve(simulator.options(values, times), records)
    return found, records[:, simulator.scalar(layout.TRIES)], list(map(simulator.failure, records))


def test_the_explicit_pair_meets_its_order_conditions():
    a, c = np.pad(tsitouras.STAGES, ((0, 0), (0, 1))), tsitouras.NODES
    np.testing.assert_allclose(a.sum(axis=1), c, atol=1e-14)
    trees = [(c**0, 1), (c, 2), (c**2, 3), (a @ c, 6), (c**3, 4), (c * (a @ c), 8), (a @ c**2, 12), (a @ a @ c, 24)]
    for weights, more in ((a[6], [(c**4, 5), (a @ a @ a @ c, 120), ((a @ c) ** 2, 20)]), (a[6] - tsitouras.ERRORS, [])):
        np.testing.assert_allclose([weights @ tree * density for tree, density in trees + more], 1, atol=1e-12)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-9])
@pytest.mark.parametrize(("model", "times"), [(ebola, 7.0 * np.arange(1, 38)), (ROBERTSON, 10.0 ** np.arange(-2, 6))])
def test_the_error_follows_the_tolerance(model, times, rtol):
    p, start = model.arguments(model.defaults()), model.start_values(model.defaults())
    exact = solve_ivp(
        lambda t, y: model.code.call(y, p, t), (0, times[-1]), start, "LSODA", times, rtol=1e-12, atol=1e-18
    )
    found, tries, _ = solved(model, times, rtol=rtol)
    np.testing.assert_allclose(found[0], exact.y.T, rtol=10 * rtol)
    assert tries[0] < 15 * rtol**-0.25  # the explicit method alone would take millions on Robertson's


@pytest.mark.parametrize("stiffness", [1, 1e3, 1e6, 1e9])
def test_the_stiff_method_takes_over_by_itself(stiffness):
    found, tries, _ = solved(MIXED, np.arange(10.0), [{"a": stiffness}], rtol=1e-6)
    np.testing.assert_allclose(found[0, :, 0], np.cos(np.arange(10)), atol=1e-5)
    assert tries[0] < 1500


def test_a_lane_does_not_depend_on_its_neighbours_and_fails_alone():
    rng = np.random.default_rng(1)
    sets = [{"a": 10 ** rng.uniform(-1, 7), "b": rng.choice([0, 0.1, 1, np.nan])} for _ in range(75)]
    together, tries, failures = solved(MIXED, np.arange(4.0), sets)
    assert [bool(text) for text in failures] == [not one["b"] < 1 for one in sets]
    assert tries[np.isnan(together[:, -1, 0])].max() < 1500
    for part in (slice(0, 1), slice(74, 75), slice(3, 12), slice(None, None, -1)):
        np.testing.assert_array_equal(solved(MIXED, np.arange(4.0), sets[part])[0], together[part])


def test_a_failure_says_why_and_when():
    assert solved(MIXED, [5.0], [{"b": 0.5}])[2] == ["the model blows up, or its rates are NaN, at t = 2"]
    assert "problem.step_limit" in solved(MIXED, [1000.0], step_limit=50)[2][0]


@pytest.mark.parametrize("unit", [1e-15, 1e15])
def test_the_units_of_states_and_time_do_not_matter(unit):
    model = hpcopt.ContinuousModel(
        lambda y, p: (-p.k * y[0], p.k * y[0]), states={"a": "a", "b": 0}, parameters={"k": 1, "a": 1}
    )
    found = solved(model, np.array([1.0, 5.0]) / unit, [{"k": unit, "a": unit}])[0][0] / unit
    np.testing.assert_allclose(found, [[math.exp(-t), 1 - math.exp(-t)] for t in (1, 5)], rtol=1e-6)


def test_a_model_without_controls_is_simulated_and_swept(tmp_path):
    model = hpcopt.ContinuousModel(
        lambda y, p: (-p.k * y[0],),
        states={"y": lambda p: 2 * p.k},
        parameters={"k": 1, "duration": 2},
        outputs={"lost": lambda y, p, t: t - y[0]},
        derived={"half_life": lambda p: math.log(2) / p.k},
    )
    path = hpcopt.trajectory(model, k=3, samples=5)
    decay = 6 * np.exp(-3 * path.time)
    np.testing.assert_allclose(path, [decay, path.time - decay], rtol=1e-6)
    assert path.attrs == {"half_life": math.log(2) / 3}
    job = {"problem": {"name": model, "samples": 5}, "simulate": {}, "sweep": {"k": [1, 3]}}
    store = hpcopt.run(job, tmp_path / "decay.h5", quiet=True).store
    results = hpcopt.load(store).sel(k=3, run=0)
    np.testing.assert_array_equal(results.trajectory, path)
    assert results.derived.item() == path.attrs["half_life"]
    assert "negative" not in " ".join(hpcopt.analysis.summary(store))
    assert "<img" in hpcopt.report(store).read_text("utf-8")
    assert hpcopt.replay(job, {"k": 3}, store=store).attrs["stored"] == "identical"


def test_a_model_in_steps_gets_the_number_of_each():
    gains = np.array([1.0, 2.0, 4.0])
    model = hpcopt.DiscreteModel(lambda y, p, t: (y[0] + gains[t],), states={"y": 0}, parameters={"horizon": 4})
    assert hpcopt.trajectory(model).values.tolist() == [[0, 1, 3, 7]]
    with pytest.raises(IndexError) as caught:
        hpcopt.trajectory(model, horizon=5)
    assert "test_integrators.py" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: hpcopt.solve(MIXED, "de"), "has no controls"),
        (lambda: hpcopt.cost(MIXED), "has no controls"),
        (lambda: hpcopt.trajectory(MIXED, 0.5), "the model has none"),
        (lambda: hpcopt.trajectory(MIXED, b=2), "blows up"),
        (lambda: hpcopt.trajectory(hpcopt.ContinuousModel(lambda y, p: -y[0], states={"y": 1})), r"the tuple \(y,\)"),
        (
            lambda: hpcopt.trajectory(
                hpcopt.ContinuousModel(lambda y, p: (2 ** -int(np.cbrt(y[0])),), states={"y": 1})
            ),
            "in Python",
        ),
        (lambda: hpcopt.ContinuousModel(robertson, states={"y": 1}, outputs={"y": sum}), "no state has"),
        (lambda: hpcopt.ContinuousModel(robertson, states={"y": 1}, best_known=1), "with controls"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(hpcopt.InputError, match=message):
        attempt()
