import itertools

import numpy as np
import pytest

import hpcopt
from hpcopt.problems import best_choice, routing

# With its optimum, and the tolerance of a hit: 0.001, or less where the costs are small.
OPTIMA = {
    "sir1p": ("sir1p", {}, 144.660452399522, 1e-3),
    "sir2p": ("sir2p", {}, 4.52338522907883, 1e-3),
    "sis2p": ("sis2p", {}, 50.2170566977095, 1e-3),
    "sirc": ("sirc", {}, 0.003954643787, 1e-6),
    "sirc developed": ("sirc", {"stage": "developed"}, 0.008754296261, 1e-6),
    "sirnp": ("sirnp", {"susceptible": [1500, 1000], "travel": [[0, 0.03], [0.02, 0]]}, 4.52338522907883, 1e-3),
    "sisnp": ("sisnp", {}, 50.2170566977095, 1e-3),
}
# SIRC's costs are so small that annealing must cool further than its default. The other settings save time.
SETTINGS = {
    ("sirc", "sa"): {"final_temperature": 1e-9, "alpha": 0.97},
    **{(name, solver): {"restarts": 0} for name in ("sir2p", "sirnp") for solver in ("de", "cmaes")},
    ("sis2p", "de"): {"restarts": 3},
    ("sisnp", "de"): {"restarts": 3},
    ("sis2p", "cmaes"): {"restarts": 0, "population": 100, "max_evaluations": 450_000},
}


# cmaes is slow on 294 variables, so it meets them once.
PAIRS = [
    pair for pair in itertools.product(OPTIMA, ["sa", "ga", "ce", "de", "cmaes", "lbfgs"]) if pair != ("sisnp", "cmaes")
]


@pytest.mark.long
@pytest.mark.parametrize(("case", "solver"), PAIRS)
def test_every_solver_hits_every_optimum(case, solver):
    problem, parameters, optimum, tolerance = OPTIMA[case]
    for run in range(4):  # some of these have a local optimum that catches a run now and then
        found = hpcopt.solve(problem, solver, run=run, parameters=parameters, **SETTINGS.get((problem, solver), {}))
        if found.cost <= optimum + tolerance:
            break
    assert optimum - 1e-9 <= found.cost <= optimum + tolerance
    assert hpcopt.cost(problem, found.controls, **parameters) == found.cost


@pytest.mark.parametrize("solver", ["sa", "ga", "ce"])
def test_polish_ends_on_the_lattice_at_the_optimum(solver):
    brief = {"sa": {"alpha": 0.5}, "ga": {"stall": 1}, "ce": {"iterations": 2}}[solver]
    rough, polished = (hpcopt.solve("sir2p", solver, polish=polish, **brief) for polish in ("none", "lbfgs"))
    assert rough.cost > 4.525
    assert polished.cost == pytest.approx(4.52338522907883, rel=1e-12)
    np.testing.assert_allclose(polished.controls, polished.controls.round(3), rtol=0, atol=1e-15)


def test_separate_mode_combines_controls_found_alone():
    separate = hpcopt.solve("sirc", "ce", mode="separate")
    for row, idle in enumerate(["max_v", "max_u"]):
        alone = hpcopt.solve("sirc", "lbfgs", **{idle: 0})
        np.testing.assert_allclose(separate.controls[row], alone.controls[row], atol=0.01)


def least_rank_sum(items, picks):
    """By backward induction."""
    to_go = [0] + [np.inf] * picks
    for seen in range(items, 0, -1):
        ranks = np.arange(1, seen + 1) * (items + 1) / (seen + 1)
        to_go = [0] + [np.minimum(ranks + to_go[left - 1], to_go[left]).mean() for left in range(1, picks + 1)]
    return to_go[picks]


def test_backward_induction_tends_to_the_known_limit():
    assert least_rank_sum(10_000, 1) == pytest.approx(3.8695, abs=0.01)


@pytest.mark.parametrize(("items", "picks"), [(10, 1), (12, 2), (8, 3)])
def test_best_choice_comes_within_a_hundredth(items, picks):
    found = hpcopt.solve("best_choice", "ce", items=items, picks=picks, iterations=30)
    assert -1e-12 < found.cost / least_rank_sum(items, picks) - 1 < 0.01


def test_best_choice_costs_agree_with_playing_every_order():
    values, solution = {"items": 6, "picks": 2, "trials": 100_000}, np.array([0, 1, 1, 2, 0, 0, 0, 0, 2, 2, 3, 0])
    thresholds, sums = best_choice.problem.by_control(values, solution), []
    for order in itertools.permutations(range(1, 7)):
        taken = []
        for seen, rank in enumerate(order):
            if len(taken) < 2 and sum(other <= rank for other in order[: seen + 1]) <= thresholds[len(taken), seen]:
                taken.append(rank)
        assert len(taken) == 2
        sums.append(sum(taken))
    assert best_choice.problem.exact_cost(values, solution) == pytest.approx(np.mean(sums), rel=1e-12)
    simulated = best_choice.problem.simulated_costs(values, solution[None], np.random.default_rng(1))
    assert simulated[0] == pytest.approx(np.mean(sums), rel=0.005)


@pytest.mark.parametrize("capacity", [35, 55])
def test_routing_comes_within_a_hundredth_of_enumeration(capacity):
    values = routing.problem.defaults() | {"capacity": capacity}
    best = min(routing.problem.exact_cost(values, np.array(route)) for route in itertools.permutations(range(1, 8)))
    for run in range(3):
        found = hpcopt.solve("routing", "ce", capacity=capacity, run=run)
        assert sorted(found.controls[0]) == list(range(1, 8))
        assert 0 <= found.cost / best - 1 < 0.01


def test_routing_costs_agree_with_driving_the_route():
    values, route, rng = (
        routing.problem.defaults() | {"trials": 50_000},
        [3, 1, 7, 2, 6, 5, 4],
        np.random.default_rng(1),
    )
    places, costs = np.array(values["places"]), []
    for demands in rng.poisson(values["demand"], (10_000, 7)):
        served = int(np.sum(np.cumsum(demands[np.array(route) - 1]) <= values["capacity"]))
        path = places[[0, *route[: served + 1], 0]]
        costs.append(np.linalg.norm(np.diff(path, axis=0), axis=1).sum() + 100 * (7 - served))
    assert routing.problem.exact_cost(values, np.array(route)) == pytest.approx(np.mean(costs), rel=0.005)
    assert routing.problem.simulated_costs(values, np.array([route]), rng)[0] == pytest.approx(
        np.mean(costs), rel=0.005
    )
