"""The backward pass against central differences, and the descents that go side by side."""

import numpy as np
import pytest
from many_runs import Case, keys

import hpcopt
from benchmarks.models import controls
from hpcopt.compiler.functions import call_at
from hpcopt.compiler.kernel import kernel
from hpcopt.kernels.memory import VECTOR, raw
from hpcopt.solvers.lbfgs import batches
from hpcopt.stepping.fixed import TO_THE_END

CASES = {
    **{name: (name, {}) for name in ("sir1p", "sir2p", "sis2p", "sirc")},
    **{name: (name, {"patches": 3}) for name in ("sirnp", "sisnp")},
    **{name: (getattr(controls, name), {}) for name in ("hospital_cap", "vaccine_budget", "shared_supply", "fishing")},
    "measles": (controls.measles, {"substeps": 100}),
}


@kernel
def both_sweeps(forward, adjoint, arrays):
    x, own, numbers, values, weights, tape, gradient = raw(arrays)
    call_at(forward, x, own, numbers, values, tape, 0, TO_THE_END, VECTOR)
    call_at(adjoint, x, own, numbers, weights, tape, gradient)


def values_and_gradient(sweeps, candidate, weights):
    x, own, weights = (np.repeat(rows, VECTOR) for rows in (candidate, sweeps.own, weights))
    values, tape, gradient = np.empty_like(weights), np.empty(sweeps.tape_rows * VECTOR), np.empty_like(x)
    both_sweeps(sweeps.forward, sweeps.adjoint, (x, own, sweeps.numbers, values, weights, tape, gradient))
    return values[::VECTOR], gradient[::VECTOR]


@pytest.mark.parametrize("name", CASES)
def test_the_backward_pass_agrees_with_differences(name):
    objective, rng = Case(CASES[name][0], **CASES[name][1]).objective, np.random.default_rng(1)
    low, high, count = objective.variables.low, objective.variables.high, len(objective.constraints.kinds)
    x, weights = rng.uniform(0.6 * low + 0.4 * high, high), rng.uniform(0.5, 1, 1 + count)
    values, gradient = values_and_gradient(objective.sweeps(), x, weights)
    assert values.tolist() == np.column_stack(objective.measure(x[None]))[0].tolist()
    nudges = np.diag(1e-4 * (high - low))
    above, below = (np.column_stack(objective.measure(x + side * nudges)) @ weights for side in (1, -1))
    np.testing.assert_allclose(gradient * np.diag(nudges), (above - below) / 2, atol=1e-6 * np.abs(above - below).max())


def test_a_run_is_the_same_alone_and_in_company():
    case = Case(controls.vaccine_budget)
    together = case.solve("lbfgs", keys(11), targets=[30, 25.5])
    for run in (0, 5, 10):
        np.testing.assert_equal(tuple(case.solve("lbfgs", keys(11)[[run]], targets=[30, 25.5])), together.part([run]))


def test_points_share_the_lanes_and_keep_their_numbers(tmp_path, monkeypatch):
    sweep = {"knots": [11, 21], "beta": [0.4, 0.5, 1.3], "cap": [0.012, 0.05, 0.1]}
    job = {"problem": {"name": controls.hospital_cap, "substeps": 30}, "solver": {"name": "lbfgs"}, "sweep": sweep}
    hpcopt.run(job, tmp_path / "shared.h5", quiet=True, processes=2)
    assert (
        hpcopt.replay(job, {"knots": 21, "beta": 0.5, "cap": 0.1}, store=tmp_path / "shared.h5").stored == "identical"
    )
    companies, side_by_side = [], batches._side_by_side
    monkeypatch.setattr(
        batches, "_side_by_side", lambda parts, passes: companies.append(len(parts)) or side_by_side(parts, passes)
    )
    loaded = hpcopt.job.load_job(job)
    loaded.prepare()
    costs = [batch.values["cost"].data for batch in loaded.compute(np.arange(18), {}, lambda *_: None, np.inf)]
    assert companies[-2:] == [9, 9]
    alone = [
        next(loaded.compute(np.array([cell]), {}, lambda *_: None, np.inf)).values["cost"].data for cell in range(18)
    ]
    np.testing.assert_array_equal(costs, alone)
    np.testing.assert_array_equal(np.ravel(costs), hpcopt.load(tmp_path / "shared.h5").cost.values.ravel())


def test_an_infinite_slope_falls_back_on_differences():
    def step(state, control, p):
        return (state[0] + np.sqrt(control[0]),), 3 * control[0] - state[0]

    case = Case(hpcopt.DiscreteModel(step, states={"x": 0}, controls={"u": (0, 1)}), horizon=5, resolution=0)
    found = case.solve("lbfgs", keys(8), guess=np.zeros(4))
    np.testing.assert_allclose(found.solution, np.tile((np.array([3, 2, 1, 0]) / 6) ** 2, (8, 1)), atol=1e-5)
