"""Choosing `picks` of `items` that arrive in random order, for the least expected sum of ranks.

A solution has a threshold for each pick and position: the item is taken if its rank among those seen so far is at
most that. Once only as many items are left as picks, all are taken.
"""

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.errors import InputError
from hpcopt.parameters import whole
from hpcopt.problems.sampled import SampledProblem
from hpcopt.usercode.arguments import Values


@kernel
def _mean_rank_sums(thresholds: np.ndarray, relative_ranks: np.ndarray) -> np.ndarray:
    (solutions, picks, items), trials = thresholds.shape, len(relative_ranks)
    # An item of relative rank y at position n has the expected final rank y (N + 1) / (n + 1).
    growth, sums = np.empty(items), np.zeros(solutions)
    for item in range(items):
        growth[item] = (items + 1) / (item + 2)
    for solution in range(solutions):
        for trial in range(trials):
            pick = item = 0
            while pick < picks:
                if relative_ranks[trial, item] <= thresholds[solution, pick, item]:
                    sums[solution] += relative_ranks[trial, item] * growth[item]
                    pick += 1
                item += 1
        sums[solution] /= trials
    return sums


class BestChoice(SampledProblem):
    form = "categorical"

    def __init__(self) -> None:
        self.parameters = {"items": whole(12, 2, 200), "picks": whole(2, 1, 20), "trials": whole(2000, 1, 100_000)}

    def check(self, values: Values) -> None:
        if values["picks"] >= values["items"]:
            raise InputError(f"problem.picks = {values['picks']}: expected fewer than problem.items")

    def options(self, values: Values) -> np.ndarray:
        return np.tile(np.arange(2, values["items"] + 2), values["picks"])

    def by_control(self, values: Values, solution: np.ndarray) -> np.ndarray:
        return np.asarray(self._thresholds(values, solution[None])[0])

    def simulated_costs(self, values: Values, solutions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        relative_ranks = rng.integers(1, np.arange(2, values["items"] + 2), (values["trials"], values["items"]))
        return np.asarray(_mean_rank_sums(self._thresholds(values, solutions), relative_ranks))

    def exact_cost(self, values: Values, solution: np.ndarray) -> float:
        items, thresholds = values["items"], self.by_control(values, solution)
        seeking, total = np.eye(values["picks"])[0], 0.0  # `seeking` is the chance of being at each pick.
        for seen in range(1, items + 1):
            limit = thresholds[:, seen - 1]
            taken = seeking * limit / seen
            total += float(np.sum(taken * (limit + 1) / 2)) * (items + 1) / (seen + 1)
            seeking = seeking - taken + np.append(0, taken[:-1])
        return total

    def _thresholds(self, values: Values, solutions: np.ndarray) -> np.ndarray:
        items, picks = values["items"], values["picks"]
        # The best rules grow no stricter as items run out, so each entry also caps those before it.
        backwards = solutions.reshape(-1, picks, items)[:, :, ::-1]
        seen = np.arange(1, items + 1)
        forced = seen > items - picks + np.arange(picks)[:, None]
        capped = np.minimum.accumulate(np.where(forced[:, ::-1], items, backwards), axis=2)[:, :, ::-1]
        return np.ascontiguousarray(np.minimum(capped, seen))


problem = BestChoice()
