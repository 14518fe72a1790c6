"""What the problems that are plain functions of a vector share: their constraints, and the numbers of their `p`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.parameters import Parameter
from hpcopt.problems.base import Problem
from hpcopt.problems.objective import Constraints
from hpcopt.problems.variables import Bounds, Variables, parse_bounds, variables_of
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import FEASIBILITY, Values, array_entries, declare, flatten, readable
from hpcopt.usercode.callables import Adapted, adapt
from hpcopt.usercode.constraints import checked_values, values_of, varying_count

_TRIALS = 8


class VectorProblem(Problem):
    code: Adapted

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
        if self._limits and not self._limits.doubts:  # the parameters are there for the constraints
            self.code.doubts.clear()

    def functions(self) -> list[Callable[..., Any]]:
        return [one.given for one in (self.code, self._limits) if one]

    def _numbers(self, values: Values) -> np.ndarray:
        """Of `p`, with the entries of its arrays last."""
        p = self.arguments(values)
        return np.append(flatten(p), array_entries(p))

    def _constraints(self, values: Values) -> Constraints:
        """Tries the function, since only that tells how many there are."""
        if not self._limits:
            return Constraints()
        variables = self._variables
        middle = variables.natural(variables.nearest((variables.lower + variables.upper) / 2))
        count = len(checked_values(self._limits, middle, self.numpy_arguments(values)))
        return Constraints(np.arange(count), values["feasibility"])

    def _try_constraints(self, values: Values) -> None:
        """They may be NaN only where the costs are, too."""
        if not self._limits:
            return
        variables, p, count = self._variables, self.numpy_arguments(values), len(self._constraints(values).kinds)
        shares = np.vstack([np.full(variables.size, 0.5), np.random.default_rng(0).random((_TRIALS, variables.size))])
        for x in variables.natural(variables.nearest(variables.lower + shares * (variables.upper - variables.lower))):
            if np.isnan(checked_values(self._limits, x.copy(), p, count=count)).any():
                has_cost = np.isfinite(diagnosis.call(self.code, x.copy(), p).value).all()
                checked_values(self._limits, x, p, may_be_nan=not has_cost)

    def _limited(
        self, x: np.ndarray, p: Any, count: int, prepare: Callable[[Any], Any] = lambda code: code
    ) -> list[Any]:
        """The values of the constraints, by the interpreter."""
        if not self._limits:
            return []
        if len(found := values_of(prepare(self._limits.call)(x.copy(), p))) != count:
            raise ValueError(f"{self._limits.name} {varying_count(count, len(found))}\n{self._limits.place}")
        return found
