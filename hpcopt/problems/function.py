"""The problem of minimising any function of a bounded vector: compiled if numba can, interpreted if not."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.errors import InputError
from hpcopt.kernels.space import interpreted_cost
from hpcopt.parameters import Parameter, non_negative
from hpcopt.problems.base import Facts, Outputs, has_any_cost
from hpcopt.problems.interfaces import Bounded
from hpcopt.problems.objective import CompiledObjective, Objective
from hpcopt.problems.variables import Bounds, Variables, check_lattice, variables_of
from hpcopt.problems.vector_functions import VectorProblem
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.best_known import BestKnown, best_cost_at, read_best_known
from hpcopt.usercode.copying import uncompiled


class CostFunction(VectorProblem, Bounded):
    """The problem of minimising a function of a vector.

    Args:
        cost: `cost(x)` or `cost(x, p)` takes a numpy vector with an entry for each bound, and returns a number.
        bounds: A (low, high) pair or a `Range` for each entry, in a list or in a dict by name.
        parameters: Each name in `p` and its default, as a number, an array or a `Parameter`. A job can sweep them.
            `resolution` (0, which is none), the spacing of the values of linear variables, is always there.
        best_known: The best cost, against which hits are counted. A number holds at the default parameters only. A
            function `best_known(p)` gives it for any parameters, or None where it is unknown.
        constraints: `constraints(x)` or `constraints(x, p)` returns a number, a tuple or an array. Each must be at most
            0, up to the parameter `feasibility` (1e-5).

    Example:
        >>> def bowl(x, p):
        ...     return (x[0] - p.centre) ** 2 + x[1] ** 2
        >>> problem = hpcopt.CostFunction(bowl, {"a": (-5, 5), "b": (1, 2)}, parameters={"centre": 3})
        >>> {name: round(value, 6) for name, value in hpcopt.solve(problem, "lbfgs").variables.items()}
        {'a': 3.0, 'b': 1.0}
    """

    tolerance = Facts.tolerance

    def __init__(
        self,
        cost: Callable[..., float],
        bounds: Bounds,
        *,
        parameters: Mapping[str, ArrayLike | Parameter] | None = None,
        best_known: BestKnown = None,
        constraints: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__("cost", cost, bounds, parameters, {"resolution": non_negative(0.0)}, constraints)
        self._is_named = isinstance(bounds, Mapping)
        self.best_known, self.best_known_code = read_best_known(best_known, self.parameters)

    def facts(self) -> Facts:
        labels = {"control": ["x"], "state": [], "parameter": list(self._ranges)}
        reserved = frozenset(["constraint"] * self.is_constrained)
        facts = Facts(labels, details={"continuous": False, "named": self._is_named}, reserved=reserved)
        facts.best_known, facts.tolerance = self.best_known, self.tolerance
        if code := self.best_known_code:
            facts.best_cost = lambda values: best_cost_at(code, self.arguments(values))
        return facts

    def structure(self) -> object:
        return repr(self._ranges)

    def check(self, values: Values) -> None:
        variables = self._variables
        widest = float(np.max((variables.high - variables.low) * ~variables.is_log * ~variables.is_integer))
        check_lattice(variables.size, widest, values["resolution"])

    def try_out(self, values: Values) -> None:
        p, variables = self.arguments(values), self._variables
        trials = variables.natural(variables.lower + np.outer([0.5, 0.3, 0.8], variables.upper - variables.lower))
        for doubt in self.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        for trial in trials:
            cost, place = diagnosis.call(self.code, trial.copy(), p)
            if not diagnosis.is_number(cost):
                raise InputError(f"cost must return one number, but returns {diagnosis.describe(cost)}\n{place}")
            if is_finite := math.isfinite(cost):
                break
        self._try_constraints(values)
        objective = self.objective(values)
        if not (is_finite or has_any_cost(objective)):
            diagnosis.call(self.code, trials[0], p, strict=True)
            raise InputError(f"the cost is NaN or infinite at every point tried\n{place}")

    def objective(self, values: Values) -> CompiledObjective:
        resolution = values["resolution"]
        return self._objective(values, variables_of(self._ranges, resolution) if resolution else self._variables)

    def cost(self, values: Values, natural: np.ndarray) -> float:
        """Return the cost of exactly these values, with no rounding to a lattice."""
        as_they_are = Variables(self._variables.low, self._variables.high)
        return float(self._objective(values, as_they_are).measure(natural[None]).costs[0])

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        return self._variables.parsed(given, key, fill=is_guess)

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        found = objective.variables.natural(solutions[0])
        named: Outputs = {"best_parameters": (("parameter",), found)} if self._is_named else {}
        if self.is_constrained:
            named["best_constraints"] = ("constraint",), objective.measure(solutions[:1]).constraints[0]
        return {"best_controls": (("control", "step"), found[None])} | named

    def _objective(self, values: Values, variables: Variables) -> CompiledObjective:
        function, p, constraints = self.code.call, self.arguments(values), self._constraints(values)
        count = len(constraints.kinds)

        def interpreted(candidate: np.ndarray) -> list[Any]:
            limits = self._constraint_values(x := variables.natural(candidate), p, count)
            return [function(x, p), *limits]

        def retrace(candidate: np.ndarray) -> object:
            x, numpy_p = variables.natural(candidate), self.numpy_arguments(values)
            self._constraint_values(x, numpy_p, count, uncompiled)
            return uncompiled(function)(x, numpy_p)

        numbers = np.concatenate([[count], variables.table.ravel(), self._numbers(values)])
        cost = self._compiled(values) or interpreted_cost(interpreted, variables.size)
        return CompiledObjective(variables, cost, numbers, 1, retrace, constraints)

    def _compile(self, values: Values) -> int | None:
        from hpcopt.usercode.scalar.vector_functions import cost_address  # Importing numba waits until it is needed.

        p = self.arguments(values)
        return cost_address(self.code, self._limits, p, len(self._ranges), self._variables.is_natural)
