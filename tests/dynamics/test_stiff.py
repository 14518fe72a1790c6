"""The interpolants, the change of method in both directions, and the stiff method's order and sparse algebra."""

import math

import numpy as np
import pytest
from dynamics.solving import in_pieces, solved
from scipy import linalg, stats

import hpcopt
from hpcopt.stepping import layout, rosenbrock, sparse, tsitouras

FORCED = hpcopt.ContinuousModel(
    lambda y, p, t: (-p.rate * (y[0] - math.sin(t)) + math.cos(t),), states={"y": 0}, parameters={"rate": 1}
)


@pytest.mark.parametrize("rate", [1, 30, 2000, 1e6, 1e10])
def test_many_rows_force_no_steps_and_are_as_exact_as_few(rate):
    few, many = (solved(FORCED, np.linspace(0, 50, count), rate=rate) for count in (11, 10_001))
    np.testing.assert_allclose(many.values[0, :, 0], np.sin(np.linspace(0, 50, 10_001)), atol=1e-6)
    assert many.count("TRIES") < 1.1 * few.count("TRIES")
    assert rate < 1000 or few.count("TRIES") < 500


@pytest.mark.parametrize("share", [0.2, 0.5, 1])
def test_the_explicit_interpolant_has_order_4(share):
    a, c = np.pad(tsitouras.STAGES, ((0, 0), (0, 1))), tsitouras.NODES
    weights = tsitouras.DENSE @ share ** np.arange(1, 5)
    trees = [(c**0, 1, 1), (c, 2, 2), (c**2, 3, 3), (a @ c, 3, 6), (c**3, 4, 4), (c * (a @ c), 4, 8)]
    for tree, order, density in (*trees, (a @ c**2, 4, 12), (a @ a @ c, 4, 24)):
        assert weights @ tree * density == pytest.approx(share**order, abs=1e-12)


def test_the_stiff_method_has_order_5_and_its_interpolant_order_4():
    """This is one step of y' = y² cos t, by the method's tables alone."""

    def errors(h, t=0.3):
        y, stages = 1 / (2 - math.sin(t)), np.zeros(rosenbrock.COUNT)
        for stage in range(rosenbrock.COUNT):
            slope = (y + rosenbrock.STAGES[stage] @ stages) ** 2 * math.cos(t + rosenbrock.NODES[stage] * h)
            slope += rosenbrock.COUPLINGS[stage] @ stages / h - rosenbrock.DRIFTS[stage] * h * y * y * math.sin(t)
            stages[stage] = slope / (1 / (rosenbrock.GAMMA * h) - 2 * y * math.cos(t))
        whole, *bend = rosenbrock.DENSE @ stages
        shares = np.array([1, 0.4])
        return y + shares * (whole + (1 - shares) * np.polyval(bend[::-1], shares)) - 1 / (2 - np.sin(t + shares * h))

    np.testing.assert_allclose(np.log2(errors(0.03) / errors(0.015)), [6, 5], atol=0.25)


def test_a_solve_goes_back_to_the_explicit_method():
    def rates(y, p, t):
        return -(1e7 if t < 20 else 0.1) * (y[0] - math.sin(t)) + math.cos(t), y[0]

    simulator = hpcopt.simulation.simulator.Simulator(model := hpcopt.ContinuousModel(rates, states={"y": 0, "z": 0}))
    values, times = model.defaults() | {name: one.default for name, one in simulator.accuracy.items()}, [10, 40, 41]
    records = simulator.record(values)[None]
    solves, phases = hpcopt.stepping.adaptive.AdaptiveSolves(simulator.options(values, np.array(times)), records), []
    for time in times[:2]:
        solves.advance(time)
        phases.append(records[0, simulator.scalar(layout.PHASE)] - layout.PAUSED)
    assert phases == [layout.STIFF, layout.EXPLICIT]
    np.testing.assert_allclose(solves.advance()[0].T, [np.sin(times), 1 - np.cos(times)], atol=1e-6)


def test_a_long_chain_matches_its_closed_form():
    def rates(state, p):
        passing = p.rate * state[0]
        return (np.concatenate([np.zeros(1), passing[:-1]]) - passing,)

    model = hpcopt.ContinuousModel(rates, states={"X": np.eye(60)[0]}, parameters={"rate": 30})
    times = np.array([0.5, 1, 2, 3, 400])
    found = solved(model, times)
    np.testing.assert_allclose(found.values[0], stats.poisson.pmf(np.arange(60), 30 * times[:, None]), atol=1e-7)
    assert found.values.min() >= 0
    assert found.count("TRIES") < 500  # The explicit method alone would take 4,000.


def test_a_sparse_stiff_network_matches_the_matrix_exponential():
    rng = np.random.default_rng(0)
    flows = 10 ** rng.uniform(-2, 6, (25, 25)) * (rng.random((25, 25)) < 0.08)
    links, matrix = [(int(to), int(source)) for to, source in np.argwhere(flows)], flows - np.diag(flows.sum(axis=0))

    def rates(state, p):
        change = np.zeros(25)
        for to, source in links:
            change[to] += flows[to, source] * state[0][source]
            change[source] -= flows[to, source] * state[0][source]
        return (change,)

    found = solved(hpcopt.ContinuousModel(rates, states={"X": np.ones(25)}), times := [1e-4, 0.01, 1, 100])
    np.testing.assert_allclose(found.values[0], [linalg.expm(matrix * t).sum(axis=1) for t in times], 1e-6, 1e-10)
    assert found.count("TRIES") < 1500


def test_elimination_fills_in_nothing_around_a_hub_or_along_a_chain():
    hub = [set(range(50)), *({0, row} for row in range(1, 50))]
    chain = [{max(row - 1, 0), row, min(row + 1, 49)} for row in range(50)]
    assert [len(sparse.pattern_of(read).columns) for read in (hub, chain)] == [148, 148]


def test_max_step_holds_and_does_not_use_up_the_limit():
    found = solved(FORCED, [50], max_step=0.001)
    assert 50_000 / 1.05 <= found.count("TRIES") < 50_100
    assert found.values.item() == pytest.approx(math.sin(50), abs=1e-11)


def test_doses_into_a_stiff_model_match_scipy():
    def rates(y, p, t):
        binding = 1e5 * y[0] * (1 - y[1]) - 1e4 * y[1]
        return (4.0 if t % 12 < 0.25 else 0.0) - 0.3 * y[0] - binding, binding

    def flat(t, y, middle):
        return rates(y, None, middle)

    times, stops = np.linspace(0, 48, 97), [begin + width for begin in range(0, 48, 12) for width in (0, 0.25)]
    found = solved(hpcopt.ContinuousModel(rates, states={"free": 0, "bound": 0}), times)
    np.testing.assert_allclose(found.values[0], in_pieces(flat, [0, 0], times, stops, "LSODA", 1e-11), rtol=2e-6)
