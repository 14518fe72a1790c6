"""Each solver's fast path against its plain form: one run at a time, and every evaluation made.

Both draw the same random numbers, so any shortcut that changed a result would show.
"""

import numpy as np
import pytest
from many_runs import Case, keys

import hpcopt
from hpcopt.solvers.sa import speculation


def assert_fast_equals_plain(case, solver, count, numbers, *more, **settings):
    """Of `count` runs made together, those with these numbers. Then the first of those, made alone."""
    fast = case.solve(solver, keys(count), *more, **settings)
    alone = case.solve(solver, keys(count)[numbers[:1]], *more, **settings)
    plain = case.solve(solver, keys(count)[numbers], *more, plain=True, **settings)
    for name in ("cost", "evaluations", "solution", "reached", "status"):
        np.testing.assert_array_equal(getattr(fast, name)[numbers], getattr(plain, name), name)
        np.testing.assert_array_equal(getattr(alone, name), getattr(plain, name)[:1], name)
    return fast


CASES = [
    ("sir1p", {}, 1),
    ("sir1p", {"resolution": 1e-5, "horizon": 12}, 1),  # genes of four bytes
    ("sir2p", {"horizon": 12}, 3),
    ("sis2p", {"horizon": 36, "resolution": 0.01}, 1),  # rows of two pieces
]
BRIEF = {
    "sa": {"alpha": 0.8, "chain": 15},
    "ga": {"p_c": 0.7, "p_m": 0.4, "population": 5, "stall": 4},
    "de": {"population": 9, "stall": 3, "tolerance": 1e-2, "restarts": 2},
    "cmaes": {"tolerance": 1e-2, "restarts": 1},
}


@pytest.mark.parametrize(("problem", "parameters", "entries"), CASES)
@pytest.mark.parametrize("solver", BRIEF)
def test_the_fast_path_equals_the_plain_algorithm(problem, parameters, entries, solver):
    case, settings = Case(problem, **parameters), BRIEF[solver]
    if solver in ("sa", "ga"):
        settings = settings | {"max_steps": 4000 if parameters.get("resolution") == 1e-5 else 6, "entries": entries}
    first = case.solve(solver, keys(1), **settings)
    targets = np.linspace(case.objective.random_cost(), first.cost[0], 7)
    outcome = assert_fast_equals_plain(case, solver, 11, [0, 10], targets, **settings)
    assert np.isfinite(outcome.reached[0]).all()
    assert [case.cost(solution) for solution in outcome.solution] == outcome.cost.tolist()


@pytest.mark.parametrize("budget", [1, 2, 5, 6, 41, 300])
@pytest.mark.parametrize("is_guessed", [False, True])
@pytest.mark.parametrize("solver", BRIEF)
def test_it_does_so_with_a_budget_and_a_guess(solver, is_guessed, budget):
    case = Case("sir2p", horizon=12)
    variables = case.objective.variables
    guess = variables.nearest(0.3 * variables.upper) if is_guessed else None
    targets = case.objective.random_cost() * np.array([1.5, 1, 0.9, 0.8])
    outcome = assert_fast_equals_plain(case, solver, 9, [0, 8], targets, guess, budget, **BRIEF[solver])
    assert (outcome.evaluations <= budget).all()


@pytest.mark.parametrize("chain", [1, 7])
def test_annealing_that_skips_most_moves_cools_and_counts_as_if_it_made_them(chain):
    case = Case("sis2p", horizon=30, resolution=0.1)  # four controls have one level, so no move changes them
    settings = {"alpha": 0.97, "chain": chain, "max_steps": 2, "entries": 1}
    start, end = (case.solve("sa", keys(1), budget=budget, **settings).cost[0] for budget in (1, 10**9))
    assert_fast_equals_plain(case, "sa", 37, [0, 31, 36], np.linspace(start, end, 9), **settings)


@pytest.mark.parametrize(("p_c", "p_m", "population"), [(1, 1, 8), (0, 0.5, 2), (0.9, 0, 17), (0, 0, 9), (1, 0.3, 41)])
def test_pools_of_any_size_breed_as_in_the_plain_algorithm(p_c, p_m, population):
    settings = {"p_c": p_c, "p_m": p_m, "population": population, "stall": 2, "max_steps": 50, "entries": 2}
    assert_fast_equals_plain(Case("sir1p", horizon=6), "ga", 19, [18], **settings)


@pytest.mark.parametrize("problem", ["sir1p", "sir2p", "sis2p"])
@pytest.mark.parametrize(
    ("solver", "settings"), [("sa", {"alpha": 0.8, "chain": 20}), ("ga", {"stall": 3, "population": 6})]
)
def test_a_run_does_not_depend_on_its_company(problem, solver, settings):
    case, all_keys = Case(problem), keys(131)
    targets = [1e9, float(np.median(case.solve(solver, all_keys, **settings).cost))]
    together = case.solve(solver, all_keys, targets, **settings)
    for part in [
        slice(0, 1),
        slice(130, 131),
        slice(3, 10),
        slice(5, 14),
        slice(1, 64),
        slice(2, 67),
        slice(None, None, -1),
    ]:
        for whole, some in zip(together[:5], case.solve(solver, all_keys[part], targets, **settings), strict=False):
            np.testing.assert_array_equal(whole[part], some)
    np.testing.assert_array_equal(np.isnan(together.reached[:, 1]), together.cost > targets[1])
    assert (np.nan_to_num(together.reached[:, 1]) <= together.evaluations).all()


def _step_with_a_trap(state, control, p):
    weight = p.weights[int(2 - 4 * abs(control[0] - 0.5) - 4 * abs(state[0] - 0.5))]  # there is no [2]
    return (control[0],), (control[0] - 0.45) ** 2 + weight * (control[0] - state[0]) ** 2


def test_a_lone_run_does_not_fail_on_a_candidate_that_it_only_foresaw(monkeypatch):
    model = hpcopt.DiscreteModel(
        _step_with_a_trap, states={"last": 0}, controls={"u": (0, 1)}, parameters={"weights": [0.3, 0.2]}
    )
    case, widths, lay_out = Case(model, horizon=4, resolution=0.125), [], speculation.lay_out
    case.objective.memo[3, 1] = 0.05  # the first temperature, whose trial moves would fall into the trap
    monkeypatch.setattr(speculation, "lay_out", lambda *sizes: widths.append(sizes[2]) or lay_out(*sizes))

    def cost(key, plain):
        try:
            return case.solve("sa", key, budget=25, plain=plain, max_steps=3).cost[0]
        except IndexError:
            return None

    rescued = 0
    for key in keys(60)[:, None]:
        found = cost(key, plain=False)
        rescued += found is not None and widths[-1] == 1
        assert found == cost(key, plain=True)
    assert 8 in widths
    assert rescued


def test_a_flat_cost_is_an_error():
    with pytest.raises(hpcopt.InputError, match="flat"):
        hpcopt.solve(hpcopt.CostFunction(lambda x: 1.0, [(0, 1)]), "sa")
