"""The base of problems that are plain functions of a vector. It holds their constraints and reads their `p`."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.parameters import Parameter
from hpcopt.problems.base import Problem
from hpcopt.problems.interfaces import Checkable
from hpcopt.problems.objective import Constraints
from hpcopt.problems.variables import Bounds, Variables, parse_bounds, variables_of
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import FEASIBILITY, Values, array_entries, declare, flatten, readable
from hpcopt.usercode.callables import adapt
from hpcopt.usercode.checking import Checker
from hpcopt.usercode.constraints import checked_values, values_of, varying_count

_TRIALS = 8


class VectorProblem(Problem, Checkable):
    def __init__(
        self,
        role: str,
        function: Callable[..., Any],
        bounds: Bounds,
        parameters: Mapping[str, Any] | None,
        standard: dict[str, Parameter],
        constraints: Callable[..., Any] | None,
    ) -> None:
        self._ranges, self.is_constrained = parse_bounds(bounds), constraints is not None
        self._variables: Variables = variables_of(self._ranges)
        self.parameters = declare(parameters, standard | (FEASIBILITY if self.is_constrained else {}))
        names = readable(self.parameters)
        self.code = adapt(function, role, ("x", "p"), 1, names)
        self._limits = None if constraints is None else adapt(constraints, "constraints", ("x", "p"), 1, names)
        if self._limits and not self._limits.doubts:  # Then the parameters are there for the constraints.
            self.code.doubts.clear()

    def functions(self) -> list[Callable[..., Any]]:
        return [one.given for one in (self.code, self._limits) if one]

    def compare(self, checker: Checker, values: Values, candidate: np.ndarray) -> list[str]:
        if not self._compiled(values):
            return []
        objective = functools.cache(lambda: self.objective(values))  # The checker may have no time to spare.
        p, count = self.numpy_arguments(values), len(self._constraints(values).kinds)

        def compiled(candidate: np.ndarray) -> Any:
            return _comparable(*(part[0] for part in objective().measure(candidate[None])))

        def interpreted(candidate: np.ndarray) -> Any:
            constraints = self._constraint_values(x := self._variables.natural(candidate), p, count)
            return _comparable(self.code.call(x, p), constraints)

        return checker.check(candidate, compiled, interpreted)

    @abstractmethod
    def _compile(self, values: Values) -> Any:
        """Return a kernel or its address, or None if numba cannot compile the user's functions."""

    def _compiled(self, values: Values) -> Any:
        return self.by_shapes("kernel", values, lambda: self._compile(values))

    def _numbers(self, values: Values) -> np.ndarray:
        """Return the numbers of `p`, with the entries of its arrays last."""
        p = self.arguments(values)
        return np.append(flatten(p), array_entries(p))

    def _constraints(self, values: Values) -> Constraints:
        """Call the function of the constraints once, since only that tells how many there are."""
        if not self._limits:
            return Constraints()
        middle = self._variables.natural(self._variables.nearest(self._variables.middle))
        count = len(checked_values(self._limits, middle, self.numpy_arguments(values)))
        return Constraints(np.arange(count), values["feasibility"])

    def _try_constraints(self, values: Values) -> None:
        """Refuse constraints that are NaN where the costs are not."""
        if not self._limits:
            return
        variables, p, count = self._variables, self.numpy_arguments(values), len(self._constraints(values).kinds)
        shares = np.vstack([np.full(variables.size, 0.5), np.random.default_rng(0).random((_TRIALS, variables.size))])
        for x in variables.natural(variables.at(shares)):
            if np.isnan(checked_values(self._limits, x.copy(), p, count=count)).any():
                has_cost = np.isfinite(diagnosis.call(self.code, x.copy(), p).value).all()
                checked_values(self._limits, x, p, may_be_nan=not has_cost)

    def _constraint_values(
        self, x: np.ndarray, p: Any, count: int, prepare: Callable[[Any], Any] = lambda code: code
    ) -> list[Any]:
        """Compute the constraints with the interpreter."""
        if not self._limits:
            return []
        if len(found := values_of(prepare(self._limits.call)(x.copy(), p))) != count:
            raise ValueError(f"{self._limits.name} {varying_count(count, len(found))}\n{self._limits.place}")
        return found


def _comparable(costs: Any, constraints: Any) -> Any:
    """Return the numbers that are compared. A violation has 1 added, as it is often within rounding of 0."""
    return np.append(costs, 1 + np.max(constraints, initial=0)) if len(constraints) else costs
