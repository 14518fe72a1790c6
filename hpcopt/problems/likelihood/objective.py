"""The objective of a fit."""

import functools
from collections.abc import Callable

import numpy as np

from hpcopt.problems.likelihood.penalties import Quadratic
from hpcopt.problems.likelihood.terms import Likelihood, behind_an_address
from hpcopt.problems.objective import CompiledObjective
from hpcopt.problems.variables import Variables
from hpcopt.stepping.layout import FIRST, RTOL

ROUGH_RTOL = 1e-4  # This is the integrator's tolerance while a search is far from its end.


class LikelihoodObjective(CompiledObjective):
    """An objective whose cost is a negative log-likelihood. A solver may use the terms of that."""

    def __init__(
        self,
        variables: Variables,
        fit: Likelihood,
        may_jump: bool,
        shares_plan: bool,
        explain: Callable[[Exception], Exception],
        sensitivities: Callable[[], Likelihood | None],
    ) -> None:
        """If it `shares_plan`, solves at nearby candidates can take the same steps; see stepping/control.py.

        `sensitivities` lays out the solves whose readings are exact derivatives, if the model has any.
        """
        self.sensitivities = sensitivities
        self.likelihood, self.may_jump, self.shares_plan, self._explain = fit, may_jump, shares_plan, explain
        address, numbers, self._workspace = behind_an_address(fit)
        super().__init__(variables, address, numbers, 1, lambda candidate: None)

    def whole(self, candidates: np.ndarray) -> np.ndarray:
        """Append the entries that ask for the best sd of each column."""
        blank = np.full((len(candidates), self.likelihood.size - self.variables.size), np.nan)
        return np.column_stack([candidates, blank])

    @functools.cached_property
    def rough(self) -> "LikelihoodObjective":
        """The same objective with looser solves, whose costs serve to rank candidates far from the optimum."""
        record = self.likelihood.record.copy()
        record[RTOL - FIRST :: self.likelihood.options.rows.record_size] = max(record[RTOL - FIRST], ROUGH_RTOL)
        return self._of(self.likelihood._replace(record=record))

    def plus(self, quadratic: Quadratic) -> "LikelihoodObjective":
        """Return the objective with this added to its cost, in place of any earlier one."""
        fit = self.likelihood
        data = np.append(fit.data[: (start := fit.quadratic or fit.data_size)], quadratic.packed())
        return self._of(fit._replace(quadratic=start, data=data, data_size=len(data)))

    def _of(self, fit: Likelihood) -> "LikelihoodObjective":
        other = LikelihoodObjective(
            self.variables, fit, self.may_jump, self.shares_plan, self._explain, self.sensitivities
        )
        other.space = other.space._replace(stop=self.space.stop)
        return other

    def natural(self, candidates: np.ndarray) -> np.ndarray:
        """Return the values of whole candidates, with each sd in place of its logarithm."""
        size = self.variables.size
        return np.column_stack([self.variables.natural(candidates[:, :size]), np.exp(candidates[:, size:])])

    def explained(self, error: Exception) -> BaseException:
        return self._explain(error)
