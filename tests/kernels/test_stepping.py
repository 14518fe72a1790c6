"""What every method of stepping promises, and the two directions of a graph's derivatives."""

import math

import numpy as np
import pytest
import random_programs
from scipy.optimize import approx_fprime

import hpcopt
from benchmarks.models import controls, fits, functions
from hpcopt.models.building import symbol_array
from hpcopt.problems.registry import built_in
from hpcopt.simulation.controlled import ControlledSimulator
from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout
from hpcopt.stepping.adaptive import AdaptiveSolves
from hpcopt.system.derivatives import adjoint, jacobian
from hpcopt.system.graph import SEEDS, STATES, Graph
from hpcopt.system.tracing.paths import trace


def relaxing(state, p, t):
    return (-p.rate * (state[0] - math.cos(t)) - math.sin(t), state[0])


def relaxing_in_a_loop(state, p, t):
    rate = p.rate
    while rate > 1e12:
        rate /= 2
    return (-rate * (state[0] - math.cos(t)) - math.sin(t), state[0])


def relaxation(rates, size=1):
    """Whatever the rate, the solution is the cosine and the sine."""
    outputs = {"radius": lambda state: size * (state[0] ** 2 + state[1] ** 2)}
    return hpcopt.ContinuousModel(rates, states={"x": 1, "y": 0}, parameters={"rate": 1}, outputs=outputs)


def adaptive(model, name, settings, times):
    simulator = Simulator(model)
    values = model.defaults() | {key: one.default for key, one in simulator.accuracy.items()}
    options, records = (
        simulator.options(values, times),
        np.array([simulator.record(values | {name: x}) for x in settings]),
    )
    return simulator, lambda: AdaptiveSolves(options, records.copy())


def fixed(model):
    values = model.defaults()
    (low, high, _), rows = model.bounds(values), model.time_grid(values).control_rows
    candidate = np.random.default_rng(0).uniform(low, high, (rows, len(low))).ravel()
    return lambda: ControlledSimulator.of(model, values).solve(values, candidate)


SOLVES = {
    "explicit and stiff": lambda: adaptive(relaxation(relaxing, 2), "rate", [1, 1e3, 1e6] * 13, np.linspace(0, 9, 40))[
        1
    ],
    "an epidemic": lambda: adaptive(fits.ebola, "R0", [1.3, 1.8], 7.0 * np.arange(1, 30))[1],
    "in steps, at no control": lambda: adaptive(built_in("sir1p", {}).model, "beta", [0.01, 0.02], np.arange(15.0))[1],
    "in steps": lambda: fixed(built_in("sis2p", {}).model),
    "with forcing": lambda: fixed(controls.measles),
    "with constraints": lambda: fixed(controls.hospital_cap),
    "with an opaque call": lambda: fixed(functions.wards),
}


@pytest.mark.parametrize("name", SOLVES)
def test_solves_that_stop_and_go_on_keep_their_bits(name):
    begin = SOLVES[name]()
    straight, stopping = begin(), begin()
    expected, times = straight.advance(), straight.times
    assert np.isfinite(expected).all()
    for last in (0, 1, 1, 4, 5, len(times) - 2, len(times) - 1):
        between = (times[last] + times[min(last + 1, len(times) - 1)]) / 2
        assert stopping.advance(between).tolist() == expected[:, : last + 1].tolist()
    assert getattr(stopping, "cost", None) == getattr(straight, "cost", None)


@pytest.mark.parametrize(("rates", "has_jacobian"), [(relaxing, True), (relaxing_in_a_loop, False)])
def test_the_stiff_method_is_compiled_only_when_needed_and_takes_the_graphs_jacobian(rates, has_jacobian):
    model, times = relaxation(rates), np.linspace(0, 9, 4)
    for rate, is_compiled in ((1, False), (1e7, True)):
        simulator, begin = adaptive(model, "rate", [rate], times)
        np.testing.assert_allclose(begin().advance()[0].T, [np.cos(times), np.sin(times), np.ones(4)], atol=3e-6)
        addresses = simulator.options(model.defaults() | {"atol": 0, "step_limit": 1, "max_step": 0}, times).addresses
        assert (addresses[[layout.STIFF_STEP, layout.JACOBIAN]] != 0).tolist() == [
            is_compiled,
            is_compiled and has_jacobian,
        ]


def tangled(x):
    chosen = np.where(x[0] > 0.5, np.sqrt(x[1]) * x[2], x[1] ** x[3])
    return (
        chosen,
        np.tanh(x[0] / x[1]) - np.log1p(x[2]) * np.cos(x[0]),
        3.0,
        x[3],
        np.exp(-abs(x[2] - 0.6)) + np.floor(x[1]),
    )


def test_forward_and_reverse_derivatives_agree_with_differences_and_with_each_other():
    program, wanted = trace(lambda inputs: tangled(symbol_array(inputs(STATES, 4)))), [(STATES, k) for k in range(4)]
    forward, pattern = jacobian(program, wanted)
    assert set(pattern) == {(0, 1), (0, 2), (0, 3), (1, 0), (1, 1), (1, 2), (3, 3), (4, 2)}
    reverse, graph, programs = adjoint(program, wanted), Graph(), []
    for row in range(program.size):
        values = reverse.replayed(graph, {(SEEDS, other): float(other == row) for other in range(program.size)})
        programs.append(graph.program([*(values[output] for output in reverse.outputs), 0.0]))
    values = forward.replayed(graph)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (8, 4))
    programs.append(graph.program([*(values[output] for output in forward.outputs), 0.0]))
    *by_rows, by_forward = random_programs.compiled_values(programs, points)
    for lane, x in enumerate(points):
        found = np.zeros((program.size, 4))
        found[tuple(zip(*pattern, strict=True))] = by_forward[lane]
        np.testing.assert_allclose(found, [row[lane] for row in by_rows], rtol=1e-13)
        np.testing.assert_allclose(found, approx_fprime(x, lambda x: np.array(tangled(x), float)), atol=1e-6)


def test_a_function_that_changes_no_value_changes_no_result():
    def step(state, control, p):
        return (state[0] * (1.1 - control[0]) ** 3 * math.exp(-control[0]),), state[0] + control[0] ** 2

    def with_sine(state, control, p):
        following, cost = step(state, control, p)
        return following, cost + 0 * math.sin(control[0])

    models = [hpcopt.DiscreteModel(one, states={"x": 1}, controls={"u": (0, 1)}) for one in (step, with_sine)]
    first, second = (hpcopt.solve(model, "sa", alpha=0.7) for model in models)
    assert (first.cost, first.evaluations) == (second.cost, second.evaluations)


def test_an_untraceable_model_may_have_many_constraints_up_to_the_stated_limit():
    def model(count):
        declared = {
            "states": {"I": 50},
            "controls": {"u": (0, 0.5)},
            "parameters": {"count": hpcopt.Parameter(count, integer=True)},
        }
        return hpcopt.DiscreteModel(
            functions.doubling, final_constraints=lambda x, p: np.arange(p.count) - x[0], **declared
        )

    found = [hpcopt.solve(problem, "de", max_evaluations=3000) for problem in (functions.wards, model(40))]
    free, limited = (
        hpcopt.trajectory(problem, one.controls).values[0, -1]
        for problem, one in zip((functions.wards, model(40)), found, strict=True)
    )
    assert free < 39 <= limited
    with pytest.raises(hpcopt.InputError, match="may have 500 constraints at a step, and this one has 501"):
        hpcopt.cost(model(501))
