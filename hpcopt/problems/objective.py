"""A problem with all its parameters set, as a solver sees it: variables, and a function of rows of their values."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler.kernel import Callback
from hpcopt.kernels.constraints import INFEASIBLE, measure_rows, ranked, ranks
from hpcopt.kernels.memory import LANES, aligned
from hpcopt.kernels.space import Space, evaluate_rows, evaluate_varied
from hpcopt.problems.variables import Variables
from hpcopt.stepping.adjoint import Sweeps
from hpcopt.usercode.diagnosis import retraced


class Constraints(NamedTuple):
    """A candidate is feasible if none of its values is above `feasibility`."""

    kinds: np.ndarray = np.empty(0, np.int64)  # This is the number of the constraint that each value belongs to.
    feasibility: float = 0.0


class Measured(NamedTuple):
    """The results of some candidates, with a row for each."""

    costs: np.ndarray  # These may be several objectives. They hold no penalty.
    constraints: np.ndarray

    @property
    def violations(self) -> np.ndarray:
        return np.asarray(self.constraints.max(axis=1, initial=0))


class Objective:
    def __init__(
        self,
        variables: Variables,
        function: Callable[[np.ndarray], np.ndarray],
        constraints: Constraints = Constraints(),  # noqa: B008
    ) -> None:
        """`function` gives a row for each candidate. With constraints, their values end that row."""
        self.variables, self._function, self.constraints = variables, function, constraints
        self.is_constrained = bool(len(constraints.kinds))
        self.ceiling = INFEASIBLE if self.is_constrained else np.inf  # The cost of every solution is below this.
        self.baseline = (variables.lower + variables.upper) / 2  # This candidate means "no control".
        self.is_compiled = False
        self.scales: np.ndarray = np.ones(())  # A problem that knows the usual size of its costs puts it here.
        self.memo: dict[Any, Any] = {}  # Solvers keep here what they have worked out about the objective.

    def costs(self, candidates: np.ndarray) -> np.ndarray:
        """Return each row's cost, with infinity for any that is not finite, or else its row of objectives.

        One that is not feasible has its rank in their place, from the ceiling up; see kernels/constraints.py.
        """
        if not self.is_constrained:
            return self._function(candidates)
        costs, constraints = (np.array(part, order="C") for part in self.measure(candidates))
        return np.asarray(ranks(costs, constraints, self.constraints.feasibility))

    def measure(self, candidates: np.ndarray) -> Measured:
        if not self.is_constrained:
            return Measured(self.costs(candidates), np.empty((len(candidates), 0)))
        return Measured(*np.hsplit(self._function(candidates), [-len(self.constraints.kinds)]))

    def varied_costs(self, centre: np.ndarray, alternatives: np.ndarray) -> np.ndarray:
        """Return the cost of `centre` with one entry taken from a row of alternatives, for each row and entry."""
        changed = np.eye(len(centre), dtype=bool)
        return np.array([self.costs(np.where(changed, row, centre)) for row in alternatives])

    def explained(self, error: Exception) -> BaseException:
        """Return the exception to raise in place of one that came out of a kernel."""
        return error

    def interrupt(self) -> None:
        """Make a kernel that is searching this objective raise. Another thread calls this."""

    def scattered(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw candidates uniformly."""
        variables = self.variables
        shares = rng.random((count, variables.size))
        return variables.nearest(variables.lower + shares * (variables.upper - variables.lower))

    def random_cost(self) -> float:
        """Return the median finite cost of a few fixed, scattered candidates, which tells the scale of the costs."""
        if "random cost" not in self.memo:
            costs = np.empty(0)
            with contextlib.suppress(Exception):  # A run that meets the same error will report it.
                costs = self.measure(self.scattered(np.random.default_rng(0), LANES if self.is_compiled else 3)).costs
            self.memo["random cost"] = np.median(costs[costs < np.inf]) if (costs < np.inf).any() else np.nan
        return float(self.memo["random cost"])


class CompiledObjective(Objective):
    """An objective with one cost that lies behind an address, so that compiled solvers can call it too."""

    def __init__(
        self,
        variables: Variables,
        cost: int | Callback,
        numbers: np.ndarray,
        vector: int,
        retrace: Callable[[np.ndarray], object],
        constraints: Constraints = Constraints(),  # noqa: B008
    ) -> None:
        """`cost` gets `numbers`, and takes `vector` lanes at once. `retrace` evaluates a candidate in Python."""
        super().__init__(variables, self.costs, constraints)
        self._cost, self._retrace, self.is_compiled = cost, retrace, not isinstance(cost, Callback)
        self.block = aligned(variables.size * LANES)
        self.sweeps: Callable[[], Sweeps | None] = lambda: None  # These give exact gradients, if the problem has them.
        self.is_vectorised: Callable[[], bool] = lambda: False  # Vectorised code has no side effects.
        self.space = self.measured = Space(
            cost.address if isinstance(cost, Callback) else cost, numbers, variables.width,
            variables.size // variables.width, variables.lower, variables.upper, variables.spacing, variables.top,
            np.zeros(1, np.int8), vector, np.zeros(variables.size * LANES + 1), np.inf,
        )  # fmt: skip
        if self.is_constrained:
            self.space, self._ranking = ranked(self.measured, len(constraints.kinds), constraints.feasibility)

    def costs(self, candidates: np.ndarray) -> np.ndarray:
        try:
            return evaluate_rows(self.space, candidates, self.block)
        except Exception as error:
            raise self.explained(error) from None

    def measure(self, candidates: np.ndarray) -> Measured:
        if not self.is_constrained:
            return super().measure(candidates)
        try:
            values = measure_rows(self._ranking, np.array(candidates, float, order="C"), self.block)
        except Exception as error:
            raise self.explained(error) from None
        return Measured(values[:, 0], values[:, 1:])

    def varied_costs(self, centre: np.ndarray, alternatives: np.ndarray) -> np.ndarray:
        try:
            return evaluate_varied(self.space, centre, alternatives, self.block)
        except Exception as error:
            raise self.explained(error) from None

    def explained(self, error: Exception) -> BaseException:
        failed = self.space.failed
        used, failed[-1] = int(failed[-1]), 0
        if not self.is_compiled:
            return error
        return retraced(error, self._retrace, failed[:-1].reshape(-1, LANES).T[:used])

    def interrupt(self) -> None:
        self.space.stop[0] = 1


class NoisyObjective(Objective):
    """A search sees only `simulated` costs, for which all rows meet the same random trials. `costs` are exact."""

    def __init__(
        self,
        variables: Variables,
        exact: Callable[[np.ndarray], np.ndarray],
        simulated: Callable[[np.ndarray, np.random.Generator], np.ndarray],
    ) -> None:
        super().__init__(variables, exact)
        self.simulated = simulated

    def random_cost(self) -> float:
        return np.nan
