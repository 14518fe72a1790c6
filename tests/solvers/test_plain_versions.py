"""The kernels against the algorithms as written down: one run at a time, every evaluation made, in plain Python.

Both draw the same random numbers, so any shortcut that changed a result would show.
"""

import itertools
import math

import numpy as np
import pytest
from posing import keys, posed, solved

import hpcopt
from hpcopt.solvers.sa import mean_rise

MASK = 2**64 - 1


class Run:
    def __init__(self, problem, parameters, key, settings):
        self.model, self.values, self.landscape = posed(problem, **parameters)
        self.top, self.settings, self.key, self.counter = (
            self.landscape.space.top.tolist(),
            settings,
            int(key),
            itertools.count(),
        )
        self.costs = []

    def draw(self):
        z = (self.key + next(self.counter) * 0x9E3779B97F4A7C15) & MASK
        z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & MASK
        z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & MASK
        return divmod(z ^ (z >> 31), 2**32)

    def start(self):
        return [self.draw()[1] * (top + 1) >> 32 for top in self.top]

    def moved(self, codes, draw):
        reach = self.settings["max_steps"]
        entry, rest = divmod(draw * len(codes), 2**32)
        shift = [*range(-reach, 0), *range(1, reach + 1)][rest * 2 * reach >> 32]
        return [*codes[:entry], min(max(codes[entry] + shift, 0), self.top[entry]), *codes[entry + 1 :]]

    def cost(self, codes):
        self.costs.append(self.model.cost(self.values, self.landscape.levels(np.array(codes))))
        return self.costs[-1]


def anneal(run, alpha, chain, max_steps, entries):
    codes = run.start()
    now = run.cost(codes)
    best, temperature = now, -mean_rise(run.landscape, max_steps, entries) / math.log(0.96)
    while temperature > 1e-5:
        for _ in range(chain):
            trial = codes
            for _ in range(entries):
                luck, draw = run.draw()
                trial = run.moved(trial, draw)
            new = run.cost(trial)
            if new <= now or ((luck >> 1) + 0.5) / 2**31 < math.exp((now - new) / temperature):
                codes, now, best = trial, new, min(best, new)
        temperature *= alpha
    return best


def crossed(run, mother, father):
    width, steps = run.landscape.space.width, run.landscape.space.steps
    daughter, son = list(mother), list(father)
    for control in range(width):
        high, low = run.draw()
        cuts = list(range(1, steps))
        start, stop = cuts.pop(high * len(cuts) >> 32), steps
        if width == 1:
            start, stop = sorted([start, cuts[low * len(cuts) >> 32]])
        genes = slice(start * width + control, stop * width, width)
        daughter[genes], son[genes] = father[genes], mother[genes]
    return daughter, son


def evolve(run, p_c, p_m, population, stall, max_steps, entries):
    members = [run.start() for _ in range(population)]
    costs = [run.cost(member) for member in members]
    best, stalled = min(costs), 0
    while stalled < stall:
        pool = list(members)
        for member, (luck, draw) in enumerate([run.draw() for _ in members]):
            if luck < round(p_c * 2**32):
                others = members[:member] + members[member + 1 :]
                pool += crossed(run, members[member], others[draw * len(others) >> 32])
        mutants = {
            index: draw for index, (luck, draw) in enumerate([run.draw() for _ in pool]) if luck < round(p_m * 2**32)
        }
        for change, index in itertools.product(range(entries), mutants):
            pool[index] = run.moved(pool[index], run.draw()[1] if change else mutants[index])
        costs = [
            run.cost(one) if index >= population or index in mutants else costs[index] for index, one in enumerate(pool)
        ]
        best, stalled = (min(costs), 0) if min(costs) < best else (best, stalled + 1)
        totals = np.cumsum(min(costs) / np.array(costs))
        high, low = run.draw()
        pointers = np.arange(1, population) - ((high << 32 | low) >> 11) / 2**53
        chosen = [int(np.argmin(costs)), *np.searchsorted(totals * (population - 1) / totals[-1], pointers)]
        members, costs = [pool[index] for index in chosen], [costs[index] for index in chosen]
    return best


CASES = [
    ("sir1p", {}, 1),
    ("sir1p", {"resolution": 1e-5, "horizon": 12}, 1),  # genes of four bytes
    ("sir2p", {"horizon": 12}, 3),
    ("sis2p", {"horizon": 36, "resolution": 0.01}, 1),  # rows of two pieces
]


@pytest.mark.parametrize(("problem", "parameters", "entries"), CASES)
@pytest.mark.parametrize(
    ("solver", "plain", "settings"),
    [
        ("sa", anneal, {"alpha": 0.8, "chain": 15}),
        ("ga", evolve, {"p_c": 0.7, "p_m": 0.4, "population": 5, "stall": 4}),
    ],
    ids=["sa", "ga"],
)
def test_kernel_equals_the_plain_algorithm(problem, parameters, entries, solver, plain, settings):
    settings = settings | {"max_steps": 4000 if parameters.get("resolution") == 1e-5 else 6, "entries": entries}
    model, values, landscape = posed(problem, **parameters)
    outcome = solved(landscape, solver, keys(11), **settings)
    for number in (0, 10):
        run = Run(problem, parameters, keys(11)[number], settings)
        assert (plain(run, **settings), len(run.costs)) == (outcome.cost[number], outcome.evaluations[number])
    assert [model.cost(values, solution) for solution in outcome.solution] == outcome.cost.tolist()


@pytest.mark.parametrize("chain", [1, 7])
def test_annealing_that_skips_most_moves_cools_and_counts_as_if_it_made_them(chain):
    parameters = {"horizon": 30, "resolution": 0.1}  # four controls have one level, so no move changes them
    settings = {"alpha": 0.97, "chain": chain, "max_steps": 2, "entries": 1}
    runs = [Run("sis2p", parameters, key, settings) for key in keys(37)[[0, 31, 36]]]
    costs = [anneal(run, **settings) for run in runs]
    targets = np.linspace(runs[0].costs[0], costs[0], 9)
    outcome = solved(runs[0].landscape, "sa", keys(37), targets, **settings)
    for number, run, cost in zip([0, 31, 36], runs, costs, strict=True):
        assert (cost, len(run.costs)) == (outcome.cost[number], outcome.evaluations[number])
        passed = np.array(run.costs) <= targets[:, None]
        np.testing.assert_array_equal(outcome.reached[number], np.where(passed.any(1), passed.argmax(1) + 1, np.nan))


@pytest.mark.parametrize(("p_c", "p_m", "population"), [(1, 1, 8), (0, 0.5, 2), (0.9, 0, 17), (0, 0, 9), (1, 0.3, 41)])
def test_pools_of_any_size_breed_as_in_the_plain_algorithm(p_c, p_m, population):
    settings = {"p_c": p_c, "p_m": p_m, "population": population, "stall": 2, "max_steps": 50, "entries": 2}
    run = Run("sir1p", {"horizon": 6}, keys(19)[18], settings)
    outcome = solved(run.landscape, "ga", keys(19), **settings)
    assert (evolve(run, **settings), len(run.costs)) == (outcome.cost[18], outcome.evaluations[18])


@pytest.mark.parametrize("problem", ["sir1p", "sir2p", "sis2p"])
@pytest.mark.parametrize(
    ("solver", "settings"), [("sa", {"alpha": 0.8, "chain": 20}), ("ga", {"stall": 3, "population": 6})]
)
def test_a_run_does_not_depend_on_its_company(problem, solver, settings):
    landscape, all_keys = posed(problem)[2], keys(131)
    targets = [1e9, float(np.median(solved(landscape, solver, all_keys, **settings).cost))]
    together = solved(landscape, solver, all_keys, targets, **settings)
    for part in [
        slice(0, 1),
        slice(130, 131),
        slice(3, 10),
        slice(5, 14),
        slice(1, 64),
        slice(2, 67),
        slice(None, None, -1),
    ]:
        for whole, some in zip(together, solved(landscape, solver, all_keys[part], targets, **settings), strict=True):
            np.testing.assert_array_equal(whole[part], some)
    np.testing.assert_array_equal(np.isnan(together.reached[:, 1]), together.cost > targets[1])
    assert (np.nan_to_num(together.reached[:, 1]) <= together.evaluations).all()


def test_a_flat_cost_is_an_error():
    with pytest.raises(hpcopt.InputError, match="flat"):
        hpcopt.solve(hpcopt.CostFunction(lambda x: 1.0, [(0, 1)]), "sa")
