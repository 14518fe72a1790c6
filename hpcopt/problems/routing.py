"""One vehicle visits customers whose demands are Poisson, in an order fixed beforehand.

At the first demand it cannot meet it returns to the depot, and pays a penalty for that customer and each one left.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.kernel import kernel
from hpcopt.errors import InputError
from hpcopt.parameters import Parameter, Parsed, non_negative, whole
from hpcopt.problems.sampled import SampledProblem
from hpcopt.usercode.arguments import Values

MOST_CUSTOMERS = 200


def _places(value: Any) -> list[list[float]]:
    places = [[Parameter(0).clean(x), Parameter(0).clean(y)] for x, y in value]
    if not 3 <= len(places) <= MOST_CUSTOMERS + 1:
        raise ValueError
    return places


def _amounts(value: Any) -> Any:
    clean = Parameter(0, at_least=0, at_most=1e12).clean
    return [clean(part) for part in value] if isinstance(value, list | tuple) else clean(value)


@kernel
def _shares_served(routes: np.ndarray, demands: np.ndarray, capacity: int) -> np.ndarray:
    """Return the share of trials in which each stop of each route is served."""
    served, load = np.zeros(routes.shape), np.empty(demands.shape[1])
    for route in range(len(routes)):
        load[:] = 0
        for stop in range(routes.shape[1]):
            demand, count = demands[routes[route, stop] - 1], 0
            for trial in range(len(load)):
                load[trial] += demand[trial]
                count += load[trial] <= capacity
            served[route, stop] = count / len(load)
    return served


class Routing(SampledProblem):
    form = "permutation"

    def __init__(self) -> None:
        places = [[50, 50], [12, 78], [35, 91], [80, 84], [93, 46], [71, 9], [30, 18], [8, 40]]  # These are synthetic.
        amounts = "a number, at least 0, or a list with one per customer"
        self.parameters = {
            "places": Parsed(_places(places), _places, f"[x, y] of the depot, then of 2 to {MOST_CUSTOMERS} customers"),
            "demand": Parsed(_amounts([9, 4, 14, 6, 11, 3, 8]), _amounts, amounts),
            "penalty": Parsed(100.0, _amounts, amounts),
            "capacity": non_negative(55.0),
            "trials": whole(1000, 1, 100_000),
        }
        self.control_names = ("customer",)

    def check(self, values: Values) -> None:
        customers = len(values["places"]) - 1
        for name in ("demand", "penalty"):
            if isinstance(values[name], list) and len(values[name]) != customers:
                raise InputError(f"problem.{name} lists {len(values[name])} values for {customers} customers")

    def options(self, values: Values) -> np.ndarray:
        return np.arange(len(values["places"]) - 1, 0, -1)

    def simulated_costs(self, values: Values, solutions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        means = self._per_customer(values, "demand")
        demands = rng.poisson(means[:, None], (len(means), values["trials"])).astype(float)
        return self._costs(values, solutions, _shares_served(solutions, demands, values["capacity"]))

    def exact_cost(self, values: Values, solution: np.ndarray) -> float:
        from scipy.special import pdtr

        served = pdtr(np.floor(values["capacity"]), np.cumsum(self._per_customer(values, "demand")[solution - 1]))
        return float(self._costs(values, solution[None], served[None])[0])

    def _costs(self, values: Values, routes: np.ndarray, served: np.ndarray) -> np.ndarray:
        places = np.array(values["places"])
        distance = np.linalg.norm(places[:, None] - places, axis=2)
        reached = np.column_stack([np.ones(len(routes)), served[:, :-1]])
        turns_back = reached - np.column_stack([reached[:, 1:], np.zeros(len(routes))])
        previous = np.column_stack([np.zeros(len(routes), int), routes[:, :-1]])
        penalties = (1 - served) * self._per_customer(values, "penalty")[routes - 1]
        return np.sum(reached * distance[previous, routes] + turns_back * distance[routes, 0] + penalties, axis=1)

    def _per_customer(self, values: Values, name: str) -> np.ndarray:
        return np.broadcast_to(values[name], len(values["places"]) - 1)


problem = Routing()
