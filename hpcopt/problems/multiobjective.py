"""The problem of minimising several objectives of a bounded vector: compiled if numba can, interpreted if not."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter, resolve
from hpcopt.problems.base import COMPROMISE, Facts, FrontFacts, FrontProblem
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Bounds, checked_names
from hpcopt.problems.vector_functions import VectorProblem
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.copying import uncompiled

_MOST_OBJECTIVES = 100


class Objectives(VectorProblem, FrontProblem):
    """The problem of minimising several numbers at once. The solver `wasfga` finds the trade-offs between them.

    Args:
        function: `function(x)` or `function(x, p)` takes a numpy vector with an entry for each bound, and returns a
            tuple, list or vector of 1 to 100 numbers.
        bounds: A (low, high) pair or a `Range` for each entry, in a list or in a dict by name.
        objectives: The names of the numbers. By default they are f1, f2 and so on.
        parameters: Each name in `p` and its default, as a number, an array or a `Parameter`.
        constraints: As for `CostFunction`. The front has only feasible solutions, if any was found.

    Example:
        >>> problem = hpcopt.Objectives(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), {"a": (-5, 5)}, ["left", "right"])
        >>> a = hpcopt.solve(problem, "wasfga").variables["a"]
        >>> abs(round(float(a.min()), 1)), round(float(a.max()), 1)
        (0.0, 2.0)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        bounds: Bounds,
        objectives: Sequence[str] | None = None,
        parameters: Mapping[str, ArrayLike | Parameter] | None = None,
        *,
        constraints: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__("function", function, bounds, parameters, {}, constraints)
        if all(one.low == one.high for one in self._ranges.values()):
            raise InputError(f"bounds = {shorten(bounds)}: expected at least one pair that rises")
        self.objectives = () if objectives is None else checked_names("objectives", objectives)

    def for_job(self, table: Mapping[str, Any]) -> Self:
        """Call the function once, since only that tells how many objectives there are."""
        problem, variables = copy.copy(self), self._variables
        p = problem.arguments(resolve(self.parameters, table, "problem"))
        result, place = diagnosis.call(self.code, variables.natural(variables.middle), p)
        is_row = isinstance(result, tuple | list) or (isinstance(result, np.ndarray) and result.ndim == 1)
        if not (is_row and 0 < len(result) <= _MOST_OBJECTIVES and all(map(diagnosis.is_number, result))):
            raise InputError(
                f"the function must return a tuple, list or vector of 1 to {_MOST_OBJECTIVES} numbers, "
                f"but returns {shorten(result)}\n{place}"
            )
        problem.objectives = names = self.objectives or [f"f{k + 1}" for k in range(len(result))]
        if len(names) != len(result):
            mismatch = f"the function returns {len(result)} numbers, but `objectives` names {len(names)}"
            raise InputError(f"{mismatch}\n{place}")
        if COMPROMISE in names:
            raise InputError(f"an objective cannot be called {COMPROMISE!r}, which names a pick. Rename it")
        return problem

    def facts(self) -> Facts:
        names = list(self.objectives)
        labels = {"objective": names, "parameter": list(self._ranges), "pick": [*names, COMPROMISE]}
        title = f"WASF-GA on {getattr(self.code.source, '__name__', self.code.name)}"
        return FrontFacts(labels, notes=list(self.code.doubts), title=title)

    def structure(self) -> object:
        return repr(self._ranges), list(self.objectives)

    def try_out(self, values: Values) -> None:
        self._try_constraints(values)
        super().try_out(values)

    def objective(self, values: Values) -> Objective:
        variables, constraints = self._variables, self._constraints(values)
        count = len(constraints.kinds)
        objective = Objective(
            variables, lambda rows: self._evaluate(values, variables.natural(rows), count), constraints
        )
        objective.scales = np.ones(len(self.objectives))
        return objective

    def _evaluate(self, values: Values, vectors: np.ndarray, limits: int) -> np.ndarray:
        """Return a row for each vector, with its objectives and then its `limits` constraints."""
        count, rows = len(self.objectives), np.array(vectors, float, order="C")
        scores = np.empty((len(rows), count + limits))
        if (kernel := self._compiled(values)) is not None:
            try:
                kernel(rows, self._numbers(values), count, scores)
            except Exception as error:
                plain, p = uncompiled(self.code.call), self.numpy_arguments(values)
                raise diagnosis.retraced(
                    error, lambda x: (self._constraint_values(x, p, limits, uncompiled), plain(x, p)), vectors
                ) from None
            return scores
        p = self.arguments(values)
        with np.errstate(all="ignore"):
            for row, vector in enumerate(rows):
                scores[row, count:] = self._constraint_values(vector, p, limits)
                if len(result := self.code.call(vector, p)) != count:
                    raise ValueError("the function does not always return the same number of values")
                scores[row, :count] = result
        return scores

    def _compile(self, values: Values) -> Any:
        from hpcopt.usercode.scalar.vector_functions import scores_function  # Importing numba waits until it is needed.

        return scores_function(self.code, self._limits, self.arguments(values))
