"""A problem with all its parameters set, as a solver sees it: variables, and a function of rows of their values."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.kernels.likelihood import Likelihood, behind_an_address
from hpcopt.kernels.memory import LANES, aligned
from hpcopt.kernels.space import Callback, CallbackFailed, Space, evaluate_rows, evaluate_varied
from hpcopt.problems.variables import Variables
from hpcopt.usercode.diagnosis import retraced


class Landscape:
    def __init__(self, variables: Variables, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self.variables, self._function = variables, function
        self.baseline = (variables.lower + variables.upper) / 2  # the candidate that means "no control"
        self.is_compiled = False
        self.scales: np.ndarray = np.ones(())  # the usual size of one candidate's costs, if the problem knows it
        self.memo: dict[Any, Any] = {}  # what solvers have worked out about it

    def costs(self, candidates: np.ndarray) -> np.ndarray:
        """For each row, its cost, with infinity for any that is not finite; or else a row of objectives."""
        return self._function(candidates)

    def varied_costs(self, centre: np.ndarray, alternatives: np.ndarray) -> np.ndarray:
        """Of the candidates that differ from `centre` in one entry, laid out like the rows that they take it from."""
        changed = np.eye(len(centre), dtype=bool)
        return np.array([self.costs(np.where(changed, row, centre)) for row in alternatives])

    def explained(self, error: Exception) -> BaseException:
        """What to raise in place of an error that came out of a kernel."""
        return error

    def interrupt(self) -> None:
        """From another thread: make a kernel that is searching this landscape raise."""

    def random_cost(self) -> float:
        """The median finite cost of a few fixed, scattered candidates. It tells the scale of the costs."""
        if "random cost" not in self.memo:
            variables, costs = self.variables, np.empty(0)
            shares = np.random.default_rng(0).random((LANES if self.is_compiled else 3, variables.size))
            with contextlib.suppress(Exception):  # a run that meets the same will report it
                costs = self.costs(variables.nearest(variables.lower + shares * (variables.upper - variables.lower)))
            self.memo["random cost"] = np.median(costs[costs < np.inf]) if (costs < np.inf).any() else np.nan
        return float(self.memo["random cost"])


class KernelLandscape(Landscape):
    """Its one cost lies behind an address, so that fused loops can call it too."""

    def __init__(
        self,
        variables: Variables,
        cost: int | Callback,
        numbers: np.ndarray,
        vector: int,
        retrace: Callable[[np.ndarray], object],
    ) -> None:
        """`cost` gets `numbers`, and takes `vector` lanes at once. `retrace` evaluates a candidate in Python."""
        super().__init__(variables, self._costs)
        self._cost, self._retrace, self.is_compiled = cost, retrace, not isinstance(cost, Callback)
        self.block = aligned(variables.size * LANES)
        self.space = Space(
            cost.address if isinstance(cost, Callback) else cost, numbers, variables.width,
            variables.size // variables.width, variables.lower, variables.upper, variables.spacing, variables.top,
            np.zeros(1, np.int8), vector, np.zeros(variables.size * LANES + 1),
        )  # fmt: skip

    def _costs(self, candidates: np.ndarray) -> np.ndarray:
        try:
            return evaluate_rows(self.space, candidates, self.block)
        except Exception as error:
            raise self.explained(error) from None

    def varied_costs(self, centre: np.ndarray, alternatives: np.ndarray) -> np.ndarray:
        try:
            return evaluate_varied(self.space, centre, alternatives, self.block)
        except Exception as error:
            raise self.explained(error) from None

    def explained(self, error: Exception) -> BaseException:
        if isinstance(error, CallbackFailed) and isinstance(self._cost, Callback) and self._cost.error:
            return self._cost.error
        failed = self.space.failed
        used, failed[-1] = int(failed[-1]), 0
        return retraced(error, self._retrace, failed[:-1].reshape(-1, LANES).T[:used])

    def interrupt(self) -> None:
        self.space.stop[0] = 1


class LikelihoodLandscape(KernelLandscape):
    """Its cost is a negative log-likelihood, whose terms a solver may use."""

    def __init__(
        self, variables: Variables, fit: Likelihood, may_jump: bool, explain: Callable[[Exception], Exception]
    ) -> None:
        self.likelihood, self.may_jump, self._explain = fit, may_jump, explain
        address, numbers, self._workspace = behind_an_address(fit)
        super().__init__(variables, address, numbers, 1, lambda candidate: None)

    def whole(self, candidates: np.ndarray) -> np.ndarray:
        """With the entries that ask for the best sd of each column."""
        blank = np.full((len(candidates), self.likelihood.size - self.variables.size), np.nan)
        return np.column_stack([candidates, blank])

    def explained(self, error: Exception) -> BaseException:
        return self._explain(error)


class NoisyLandscape(Landscape):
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
