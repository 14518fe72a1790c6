"""What the driver gives every solver, a user's own included, on every kind of problem. For fits, see tests/fitting."""

import math
import pickle
import subprocess
import time

import numpy as np
import pytest
from commands import assert_same_results, command, hpcopt_in, needs_mpi, write

import hpcopt
from hpcopt import InputError, Range
from hpcopt.catalogue import SOLVERS


def hill_climb(cost, low, high, rng, batch=16):
    x = rng.uniform(low, high)
    lowest = cost(x)
    for reach in np.geomspace(1, 1e-5, 300):
        trials = np.clip(x + reach * (high - low) * rng.normal(size=(batch, len(x))), low, high)
        if (costs := cost(trials)).min() < lowest:
            x, lowest = trials[costs.argmin()], costs.min()


def bowl(x):
    return np.sum((x - np.array([0.5, -1.0, 2.0])) ** 2) - 3


def holed_bowl(x):
    return np.nan if x[0] < -2 else np.sum((x - 1) ** 2) + 1


def mixed(x):
    if x[2] != np.rint(x[2]) or x[3] != np.rint(x[3]) or not 1e-9 <= x[0] <= 1e3:
        raise ValueError("not a value of the ranges")
    return math.log10(x[0] / 1e-6) ** 2 + (x[1] - 0.25) ** 2 + (x[2] - 7.2) ** 2 / 10 + math.log(x[3] / 40) ** 2


def step(state, control, p):
    return (state[0] + control[0],), (control[0] - 0.25) ** 2


def rates(state, control, p):
    return (control[0],), (control[0] - 0.25) ** 2


MIXED = hpcopt.CostFunction(
    mixed,
    {
        "rate": Range(1e-9, 1e3, scale="log"),
        "share": (0, 1),
        "beds": Range(-3, 20, integer=True),
        "doses": Range(1, 10_000, scale="log", integer=True),
    },
)
BOWL, MODEL = hpcopt.CostFunction(bowl, [(-4, 4)] * 3), {"states": {"x": 0}, "controls": {"u": (0, 1)}}
BOXES = {
    "built in": ("sir1p", {"horizon": 3}, None),
    "discrete model": (hpcopt.DiscreteModel(step, **MODEL), {"horizon": 4}, 0),
    "continuous model": (hpcopt.ContinuousModel(rates, **MODEL), {"knots": 3, "substeps": 4}, 0),
    "negative costs": (BOWL, {}, -3),
    "NaN in places": (hpcopt.CostFunction(holed_bowl, [(-4, 4)] * 3), {}, 1),
    "interpreted": (hpcopt.CostFunction(lambda x: math.fsum((x - 1) ** 2), [(-2, 2)] * 2), {}, 0),
    "ranges": (MIXED, {}, 0.004),
}
OTHERS = {
    "categorical": ("best_choice", {"items": 4, "picks": 1}, "ce"),
    "permutation": ("routing", {"trials": 50}, "ce"),
    "objectives": (hpcopt.Objectives(lambda x: (x[0], 1 - x[0]), [(0, 1)]), {}, "wasfga"),
}
SINGLE = [*(name for name in SOLVERS if name not in ("lm", "wasfga")), hill_climb]
every_solver = pytest.mark.parametrize("solver", SINGLE, ids=lambda solver: getattr(solver, "__name__", solver))
pytestmark = pytest.mark.filterwarnings("ignore:.*(runs interpreted|still hot)")


@pytest.mark.parametrize("solver", [*SINGLE, "lm", "wasfga"], ids=lambda solver: getattr(solver, "__name__", solver))
@pytest.mark.parametrize("kind", BOXES | OTHERS)
def test_every_solver_solves_every_kind_of_problem_or_names_one_that_does(kind, solver):
    problem, parameters, known = (BOXES | OTHERS)[kind]
    if solver != known if kind in OTHERS else solver in ("lm", "wasfga"):
        with pytest.raises(InputError, match=f"expected '{known if kind in OTHERS else 'sa'}'"):
            hpcopt.solve(problem, solver, parameters=parameters)
        return
    found = hpcopt.solve(problem, solver, parameters=parameters)
    if kind == "objectives":
        assert np.diff([0, *found.variables["x1"], 1]).max() < 0.03
    elif kind == "categorical":
        assert found.cost == pytest.approx(15 / 8)  # the known least expected rank for four items
    elif kind == "permutation":
        assert sorted(found.controls[0]) == list(range(1, 8))
    else:
        if known is None:
            grid = np.linspace(0, 0.8, 9)
            known = min(hpcopt.cost(problem, [a, b], **parameters) for a in grid for b in grid)
        assert found.cost <= known + 0.001
        assert hpcopt.cost(problem, found.variables, **parameters) == pytest.approx(found.cost, rel=1e-12, abs=1e-20)


@every_solver
def test_ranges_are_given_back_by_name_in_natural_units(solver):
    found = hpcopt.solve(MIXED, solver).variables
    assert found == {
        "rate": pytest.approx(1e-6, rel=0.03),
        "share": pytest.approx(0.25, abs=0.01),
        "beds": 7,
        "doses": 40,
    }
    assert type(found["beds"]) is int


@pytest.mark.parametrize("budget", [1, 7, 100, 1001])
@pytest.mark.parametrize("polish", ["none", "lbfgs"])
@every_solver
def test_a_run_never_exceeds_its_budget(solver, polish, budget):
    more = {} if solver == "lbfgs" else {"polish": polish}
    budget = min(budget, 270) if solver == "lbfgs" else budget  # which needs 285 for its whole run
    found = hpcopt.solve("sir2p", solver, max_evaluations=budget, **more)
    assert (found.status, max(1, budget - 250) <= found.evaluations <= budget) == ("budget", True)
    assert hpcopt.cost("sir2p", found.controls) == found.cost


@pytest.mark.parametrize("solver", ["ce", "de", "cmaes", "lbfgs", hill_climb])
def test_the_count_is_that_of_the_calls_of_the_cost(solver):
    calls = []
    problem = hpcopt.CostFunction(lambda x: calls.append(1) or math.fsum(x**4) + 1, [(-2, 3)] * 12)
    counts = []
    for budget in (1, 301):
        calls.clear()
        counted = hpcopt.solve(problem, solver, max_evaluations=budget).evaluations
        counts.append(len(calls) - counted)
    assert counts[0] == counts[1]  # what is left over are the checks before the run


@every_solver
def test_a_larger_budget_goes_on_with_the_same_run(solver):
    costs = [hpcopt.solve(BOWL, solver, max_evaluations=budget).cost for budget in (3, 30, 300, 3000, 900_000)]
    assert costs == sorted(costs, reverse=True)
    assert costs[0] > costs[-1] == hpcopt.solve(BOWL, solver).cost


@every_solver
def test_a_guess_is_never_lost(solver):
    def needle(x):
        return 0.0 if np.abs(x - 0.123456).max() < 1e-9 else 1 + np.sum(x**2)

    found = hpcopt.solve(hpcopt.CostFunction(needle, [(-1, 1)] * 2), solver, guess=[0.123456] * 2)
    assert (found.cost, found.controls.tolist()) == (0, [0.123456] * 2)


@pytest.mark.parametrize("solver", ["ga", "ce", "cmaes", "lbfgs"])
def test_a_guess_is_where_the_search_starts(solver):
    def well(x):
        return min(1 + np.sum(x**2) / 100, 2 * np.sum((x - 3.5) ** 2) / 4)

    problem = hpcopt.CostFunction(well, [(-5, 5)] * 6)
    assert hpcopt.solve(problem, solver).cost >= 1
    assert hpcopt.solve(problem, solver, guess=3.3).cost < 0.001


def test_a_guess_by_name_from_a_solution_and_over_other_knots():
    assert hpcopt.solve(MIXED, "de", guess={"beds": 3, "rate": 0.01}, max_evaluations=1).variables == pytest.approx(
        {"rate": 0.01, "share": 0.5, "beds": 3, "doses": 100}
    )
    coarse = hpcopt.solve("sirc", "lbfgs", knots=4)
    fine = hpcopt.solve("sirc", "cmaes", knots=7, substeps=15, guess=coarse, max_evaluations=1)
    np.testing.assert_allclose(fine.controls[:, ::2], coarse.controls, atol=1e-12)
    assert fine.cost == pytest.approx(coarse.cost, rel=1e-3)


def test_a_guess_from_a_store_takes_the_point_with_the_same_parameters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    job = {
        "problem": {"name": "sir1p"},
        "solver": {"name": "lbfgs"},
        "sweep": {"horizon": [4, 9]},
        "runs": {"count": 2},
    }
    first = hpcopt.load(hpcopt.run(job, "first.h5", quiet=True).store)
    job["solver"] = {"name": "ga", "guess": "first.h5", "max_evaluations": 1}
    second = hpcopt.load(hpcopt.run(job, "second.h5", quiet=True).store)
    np.testing.assert_array_equal(second.best_controls, first.best_controls)
    assert (second.solver_status == 2).all()


@pytest.mark.parametrize(
    ("solver", "settings", "status"),
    [
        ("sa", {}, "converged"),
        ("ga", {}, "stalled"),
        ("ce", {}, "converged"),
        ("ce", {"iterations": 2}, "budget"),
        ("de", {}, "converged"),
        ("de", {"stall": 1, "restarts": 2}, "stalled"),
        ("cmaes", {}, "converged"),
        ("lbfgs", {}, "converged"),
        ("lbfgs", {"iterations": 1}, "budget"),
        (hill_climb, {}, "converged"),
    ],
)
def test_a_result_says_why_it_stopped_and_unpacks_as_before(solver, settings, status):
    found = pickle.loads(pickle.dumps(hpcopt.solve(BOWL, solver, **settings)))
    cost, controls, evaluations = found
    assert (found.status, cost, evaluations) == (status, found.cost, found.evaluations)
    assert found.variables == dict(zip(["x1", "x2", "x3"], controls, strict=True))


def test_a_parameter_with_the_name_of_a_common_setting_stays_the_problems():
    problem = hpcopt.CostFunction(lambda x, p: (x[0] - p.guess) ** 2, [(0, 9)], parameters={"guess": 1})
    assert hpcopt.solve(problem, "lbfgs", guess=4).controls[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Range(0, 1, scale="log"), "above 0"),
        (lambda: Range(2, 1), "lower bound first"),
        (lambda: Range(0.2, 0.8, integer=True), "a whole number between"),
        (lambda: Range(1, 2, scale="ln"), "'linear'"),
        (lambda: hpcopt.solve(MIXED, "de", guess={"bed": 1}), "Did you mean 'beds'"),
        (lambda: hpcopt.solve(MIXED, "de", guess={"beds": 21}), "21 for beds"),
        (lambda: hpcopt.solve(MIXED, "de", guess=[1, 2]), "expected 4 numbers"),
        (lambda: hpcopt.solve(MIXED, "de", guess="absent.h5"), "absent.h5"),
        (lambda: hpcopt.solve(MIXED, "de", max_evaluations=0), "at least 1"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_the_best_values_are_shown_by_name(tmp_path):
    job = {"problem": {"name": MIXED}, "solver": {"name": "de"}, "runs": {"count": 3}}
    store = hpcopt.run(job, tmp_path / "mixed.h5", quiet=True).store
    assert "Best values: rate = 1e-06, share = 0.25, beds = 7, doses = 40." in hpcopt.analysis.summary(store)
    assert ">doses<" in hpcopt.report(store).read_text("utf-8")
    for per, column in (("run", "parameters[doses]"), ("point", "best[doses]")):
        names, values = hpcopt.export(store, tmp_path / "table.csv", per=per).read_text().splitlines()[:2]
        assert dict(zip(names.split(","), values.split(","), strict=True))[column] == "40"
    curve = hpcopt.replay(job, store=store).convergence
    assert curve[0] > 1


@pytest.mark.long
@needs_mpi
@pytest.mark.parametrize("solver", ["de", "cmaes", "ce"])
def test_a_population_is_spread_and_saved_without_changing_a_bit(tmp_path, solver):
    write(
        tmp_path / "slow.py",
        """
        import os, time
        import hpcopt

        def cost(x):
            with open("calls", "a") as calls:
                print(os.getpid(), file=calls)
            time.sleep(0.004 * os.path.exists("slowly"))
            return sum((x - 0.3) ** 2)

        problem = hpcopt.CostFunction(cost, [(-1, 1)] * 5)
        """,
    )
    size = "samples = 40\nelite = 10" if solver == "ce" else "population = 40"
    solving = f'name = "{solver}"\nmax_evaluations = 3000\ntolerance = 0\n{size}'
    write(tmp_path / "job.toml", f'[problem]\nname = "slow.py"\n[solver]\n{solving}')

    def calls(store, *options, **more):
        write(tmp_path / "calls", "")
        hpcopt_in(tmp_path, "run", "job.toml", "-o", store, *options, **more)
        return (tmp_path / "calls").read_text().split()

    calls("alone.h5")
    spread = calls("spread.h5", "--set", "solver.spread=population", ranks=2)
    assert sorted(map(spread.count, set(spread)))[-2] > 100
    assert_same_results(tmp_path / "spread.h5", tmp_path / "alone.h5")

    write(tmp_path / "slowly", "")
    with subprocess.Popen(command("run", "job.toml", "-o", "killed.h5"), cwd=tmp_path) as process:
        while process.poll() is None and not is_saved(tmp_path / "killed.h5"):
            time.sleep(0.2)
        process.kill()
    (tmp_path / "slowly").unlink()
    assert 100 < len(calls("killed.h5")) < 2900
    assert_same_results(tmp_path / "killed.h5", tmp_path / "alone.h5")


def is_saved(store):
    if not store.exists():
        return False
    with hpcopt.store.Store(store) as opened:
        return bool(opened.checkpoints())
