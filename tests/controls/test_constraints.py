"""Constraints for every solver, and what stores, summaries and figures make of them."""

import math

import numpy as np
import pytest
from many_runs import Case, keys

import hpcopt
from benchmarks.models import controls
from hpcopt import InputError
from hpcopt.analysis.figures.replay import best_run, replay_figure
from hpcopt.store import Store


def shrinking(cost, low, high, rng):
    x = rng.uniform(low, high)
    for reach in np.geomspace(1, 1e-5, 400):
        trials = np.vstack([x, np.clip(x + reach * (high - low) * rng.normal(size=(31, len(x))), low, high)])
        x = trials[cost(trials).argmin()]


def disc(x, p):
    return p.unit * ((x[0] - 3) ** 2 + (x[1] - 4) ** 2 - p.radius * abs(p.radius))


# The lowest point of a slope, within a disc that covers a 2,000th of the box.
SLOPE = hpcopt.CostFunction(
    lambda x: 0.6 * x[0] + 0.8 * x[1] - 10, [(-20, 20)] * 2, parameters={"radius": 0.5, "unit": 1}, constraints=disc
)
ISLAND = hpcopt.CostFunction(lambda x: x[0] + x[1] if abs(x[0] - 9) + abs(x[1] - 9) < 0.5 else np.nan, [(0, 10)] * 2)
SOLVERS = ["sa", "ga", "ce", "de", "cmaes", "lbfgs", shrinking]
every_solver = pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: getattr(solver, "__name__", solver))


@every_solver
@pytest.mark.parametrize("unit", [1, 1e6])
def test_every_solver_finds_a_small_feasible_region_and_its_edge(solver, unit):
    for run in range(3):
        found = hpcopt.solve(SLOPE, solver, run=run, unit=unit)
        assert found.violation <= 1e-5
        assert found.cost == pytest.approx(-5.5, abs=0.03 if solver in ("sa", "ga", "ce") else 1e-4)
        assert found.cost == hpcopt.cost(SLOPE, found.controls)


@every_solver
def test_every_solver_keeps_looking_where_there_is_no_cost(solver):
    assert [hpcopt.solve(ISLAND, solver, run=run).cost for run in range(3)] == pytest.approx([17.5] * 3, abs=0.1)


@every_solver
def test_nothing_feasible_is_a_warning_with_the_least_violation(solver):
    with pytest.warns(UserWarning, match="nothing feasible was found"):
        found = hpcopt.solve(SLOPE, solver, radius=-1)
    assert (found.violation, found.cost) == pytest.approx((1, -5), abs=0.01)
    assert found.status != "converged"


@pytest.mark.parametrize("solver", ["sa", "ga"])
def test_the_fast_paths_equal_the_plain_algorithms(solver):
    case, brief = Case(SLOPE, radius=4), {"sa": {"alpha": 0.7}, "ga": {"stall": 20}}[solver]
    np.testing.assert_equal(*(tuple(case.solve(solver, keys(3), plain=plain, **brief)) for plain in (False, True)))


def test_two_limits_make_an_equation_and_python_may_be_interpreted():
    problem = hpcopt.CostFunction(
        lambda x: math.fsum(x**2), [(-3, 3)] * 3, constraints=lambda x: [x.sum() - 3, 3 - x.sum()]
    )
    with pytest.warns(UserWarning, match="interpreted"):
        found = hpcopt.solve(problem, "lbfgs")
    np.testing.assert_allclose(found.controls, 1, atol=1e-4)


def harvest(state, control, p):
    total = 0.0
    for _ in range(p.seasons):  # a count that is a parameter cannot be traced
        total += control[0] / p.seasons
    return (1.2 * state[0] - total,), -np.sqrt(total + 0.1)


def test_a_model_that_cannot_be_traced_has_the_same_optimum_on_its_lattice():
    limits = {
        "path_constraints": lambda x, u, p, t: (0.9 - x[0], u[0] - 0.1 * (t + 1)),
        "final_constraints": lambda x, p: 1 - x[0],
    }
    given = {"states": {"x": 1}, "controls": {"u": (0, 1)}, **limits}
    seasons = {"seasons": hpcopt.Parameter(2, integer=True), "horizon": 6}
    plain = hpcopt.DiscreteModel(harvest, parameters=seasons, **given)
    traced = hpcopt.DiscreteModel(
        lambda x, u, p: ((1.2 * x[0] - u[0],), -np.sqrt(u[0] + 0.1)), parameters={"horizon": 6}, **given
    )
    cases, rows = (Case(plain), Case(traced)), np.random.default_rng(0).random((40, 5))
    assert [bool(case.objective.sweeps()) for case in cases] == [False, True]
    np.testing.assert_allclose(*(np.column_stack(case.objective.measure(rows)) for case in cases), rtol=1e-12)
    first, second = (hpcopt.solve(model, "lbfgs") for model in (plain, traced))
    assert max(first.violation, second.violation) <= 1e-5
    assert first.cost == pytest.approx(second.cost, rel=1e-3) == hpcopt.solve(traced, "de").cost
    np.testing.assert_allclose(first.controls, first.controls.round(3), atol=1e-15)


def test_rounding_to_the_lattice_keeps_a_long_path_within_its_limit():
    def step(state, control, p):
        infections = 0.5 * (1 - control[0]) * state[0] * state[1]
        return (state[0] - infections, 0.8 * state[1] + infections), control[0] ** 2

    given = {"states": {"S": 0.99, "I": 0.01}, "controls": {"u": (0, 0.8)}, "parameters": {"horizon": 120}}
    model = hpcopt.DiscreteModel(step, **given, path_constraints=lambda state, control, p: state[1] / 0.05 - 1)
    free, rounded = (Case(model, resolution=spacing).solve("lbfgs", keys(10)).cost for spacing in (0, 0.001))
    assert free.max() < rounded.min() <= rounded.max() < 1.001 * free.min()


def test_a_front_keeps_to_its_constraints():
    """Tanaka's problem, in which the constraints make the front."""

    def limits(x, p):
        return 1 - x[0] ** 2 - x[1] ** 2 + 0.1 * np.cos(16 * np.arctan2(x[0], x[1])), (x - 0.5) @ (x - 0.5) - p.room

    problem = hpcopt.Objectives(lambda x: x, [(0, 30)] * 2, parameters={"room": 0.5}, constraints=limits)
    for settings in ({}, {"reference_point": [0, 0]}):
        front = hpcopt.solve(problem, "wasfga", **settings)
        values = np.array([limits(x, problem.arguments(problem.defaults())) for x in front.parameters])
        assert values.max(initial=0) == front.violation <= 1e-5
        assert len(values) > 30
        assert np.median(values[:, 0]) > -0.01
        assert np.ptp(front.objectives, axis=0).min() > 0.9
    with pytest.warns(UserWarning, match="nothing feasible"):
        assert hpcopt.solve(problem, "wasfga", room=-1).objectives.max() < 2


def few_draws(cost, low, high, rng):
    cost(rng.uniform(low, high, (64, len(low))))


def test_a_feasible_run_is_the_best_and_the_only_hit_however_the_job_is_split(tmp_path):
    job = {
        "problem": {"name": SLOPE},
        "solver": {"name": few_draws, "max_evaluations": 40},
        "sweep": {"radius": [-1, 2]},
        "runs": {"count": 60},
        "success": {"reference": -7, "tolerance": 10},
    }
    shards = [hpcopt.run(job, tmp_path / f"{part}.h5", shard=(part, 3), quiet=True).store for part in (1, 2, 3)]
    whole = hpcopt.run(job, tmp_path / "whole.h5", quiet=True).store
    hpcopt.merge(shards, tmp_path / "merged.h5")
    for store in (whole, tmp_path / "merged.h5"):
        none, some = (hpcopt.load(store).sel(radius=radius) for radius in (-1, 2))
        assert 5 < some.feasible.sum() < 55
        assert some.cost.min() < some.best_cost == some.cost.where(some.feasible == 1).min()
        assert (none.best_feasible, none.best_run) == (0, none.violation.values.argmin())
        assert hpcopt.analysis.hit_rate(store).hits.values.tolist() == [0, some.feasible.sum()]
    assert np.isnan(hpcopt.analysis.quantiles(whole, 0).values.ravel()).tolist() == [True, False]
    assert hpcopt.analysis.summary(whole)[0].startswith("Warning: nothing feasible was found for 1 of 2 sets")
    with pytest.warns(UserWarning, match="nothing feasible"):
        table = np.genfromtxt(hpcopt.export(whole, tmp_path / "runs.csv"), delimiter=",", names=True)
    np.testing.assert_array_equal(table["hit"], table["feasible"])


def test_nothing_feasible_is_the_headline_and_the_figures_draw_the_limits(tmp_path, capsys):
    job = {
        "problem": {"name": controls.hospital_cap, "beta": 1.3, "cap": 0.02, "substeps": 10},
        "solver": {"name": "lbfgs"},
    }
    store = hpcopt.run(job | {"runs": {"count": 2}}, tmp_path / "out.h5", quiet=True).store
    assert "Warning: nothing feasible was found." in capsys.readouterr().err
    assert [line[:20] for line in hpcopt.analysis.summary(store)] == ["Warning: nothing fea", "Why the runs stopped"]
    assert "nothing feasible was found" in hpcopt.report(store).read_text("utf-8")
    with Store(store) as opened:
        figure = replay_figure(best_run(opened, 0), "")
    limits = {
        axes.get_title(): line.get_ydata()[0] for axes in figure.axes for line in axes.lines if line.get_ls() == ":"
    }
    assert limits == pytest.approx({"state I": 0.02, "path constraints (at most 0)": 0})
    budget = hpcopt.replay({"problem": {"name": controls.vaccine_budget}, "simulate": {"u": 0.9}}, store=None)
    assert budget.limits.sel(state="doses", limit_kind="final") == pytest.approx(2500)
    assert budget.violation == budget.trajectory.sel(state="doses")[-1] / 2500 - 1 > 0


MISTAKES = {
    "returns NaN": "return np.log(0.3 - x[0])",
    "at one time and": "return (x[0] - 9, -1.0) if x[0] > 0.3 else (x[0] - 9,)",
    "true or false": "return x[0] < 9",
    "must return numbers": "return None",
}
POSED = {
    "path": "hpcopt.DiscreteModel(step, states={'x': 0}, controls={'u': (0, 1)}, path_constraints=limit)",
    "final": "hpcopt.DiscreteModel(step, states={'x': 0}, controls={'u': (0, 1)}, final_constraints=limit)",
    "plain": "hpcopt.CostFunction(lambda x: x[0], [(0, 1)], constraints=limit)",
    "front": "hpcopt.Objectives(lambda x: (x[0], -x[0]), [(0, 1)], constraints=limit)",
}


@pytest.mark.parametrize("posed", POSED)
@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_a_constraint_is_refused_with_its_line(tmp_path, posed, message):
    arguments = {"path": "x, u, p", "final": "x, p"}.get(posed, "x")
    lines = ["import numpy as np, hpcopt", "step = lambda x, u, p: ((x[0] + u[0],), u[0])", f"def limit({arguments}):"]
    (tmp_path / "model.py").write_text("\n".join([*lines, f"    {MISTAKES[message]}", f"problem = {POSED[posed]}"]))
    with pytest.raises(InputError, match=rf'{message}[^\n]*\n  File "[^"]*model.py", line [34]'):
        hpcopt.solve(str(tmp_path / "model.py"), "wasfga" if posed == "front" else "de")


def test_parameters_with_the_new_names_stay_the_users():
    model = hpcopt.ContinuousModel(
        lambda x, u, p: ((u[0],), x[0] * p.interpolation + p.feasibility),
        states={"x": 0},
        controls={"u": (0, 1)},
        parameters={"interpolation": 6, "feasibility": -1},
    )
    assert hpcopt.cost(model, [0, 1], knots=2, feasibility=-2) == pytest.approx(1 - 2)
