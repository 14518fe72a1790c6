"""A model's derived quantities, as functions of a fit's variables. They are plain Python, and need not compile."""

import contextlib
from typing import Any

import numpy as np

from hpcopt.problems.fit.problem import FitProblem
from hpcopt.usercode.arguments import Values

_MANY = 100  # For so many rows, a function is first tried on whole columns.
_PROBES = 32
_STEP = 1e-3  # A difference spans this share of a standard error.


class DerivedQuantities:
    def __init__(self, problem: FitProblem, values: Values) -> None:
        self._problem, self._values, self._variables = problem, values, problem.variables
        self._functions = [one.call for one in problem.model.derived.values()]
        self._p = problem.model.numpy_arguments(problem.with_free(values)) if self._functions else None
        names = self._variables.names if self._p else []
        self._fields = {name: entry for entry, name in enumerate(names) if name in problem.model.parameters}
        self._has_only_floats = not (problem.request.free_entries or self._variables.is_integer.any())

    def __len__(self) -> int:
        return len(self._functions)

    def at(self, natural: np.ndarray, is_probing: bool = False) -> np.ndarray:
        """Return the quantities, shaped (row, quantity), for rows of natural values.

        A search that `is_probing` may go where a quantity has no value, and then gets NaN in place of an error.
        """
        return (
            np.array([self._column(number, natural, is_probing) for number in range(len(self))])
            .reshape(len(self), len(natural))
            .T
        )

    def is_constant(self, number: int, natural: np.ndarray) -> bool:
        """Tell whether a quantity has the same value at these natural values as all over the bounds."""
        variables = self._variables
        rows = variables.natural(variables.at(np.random.default_rng(0).random((_PROBES, variables.size))))
        return bool(np.ptp(self._column(number, np.vstack([natural[: variables.size], rows]), True)) == 0)

    def linearised(self, number: int, x: np.ndarray, errors: np.ndarray) -> tuple[float, np.ndarray]:
        """Return one quantity and its gradient at a candidate. `errors` guesses the variables' standard errors."""
        variables, x = self._variables, x[: self._variables.size]
        steps = _STEP * np.fmin(errors[: len(x)], (variables.upper - variables.lower) / 10)
        room = np.minimum(x - variables.lower, variables.upper - x)  # A quantity may well have a pole at a bound.
        steps = np.maximum(np.clip(_STEP * room, 1e-5 * steps, steps), 1e-11 * np.abs(x)) * ~variables.is_integer
        above, below = (np.clip(x + side * np.diag(steps), variables.lower, variables.upper) for side in (1, -1))
        found = self._column(number, variables.natural(np.vstack([x, above, below])), True)
        with np.errstate(all="ignore"):
            slopes = np.subtract(*np.split(found[1:], 2)) / np.diag(above - below)
        return float(found[0]), np.where(steps > 0, slopes, 0.0)

    @np.errstate(all="ignore")
    def _column(self, number: int, natural: np.ndarray, is_probing: bool) -> np.ndarray:
        if len(natural) >= _MANY and self._has_only_floats:
            with contextlib.suppress(Exception):
                found = np.broadcast_to(self._functions[number](self._arguments(natural.T.copy())), len(natural))
                checked = np.concatenate([range(8), natural.argmin(axis=0), natural.argmax(axis=0)])
                if np.allclose(found[checked], [self._one(number, natural[row], False) for row in checked], 1e-12, 0):
                    return np.array(found, float)
        return np.array([self._one(number, row, is_probing) for row in natural])

    def _arguments(self, natural: np.ndarray) -> Any:
        if not self._has_only_floats:
            return self._problem.model.numpy_arguments(self._problem.with_natural(self._values, natural))
        assert self._p
        return self._p._replace(**{name: natural[entry] for name, entry in self._fields.items()})

    def _one(self, number: int, natural: np.ndarray, is_probing: bool) -> float:
        try:
            return float(self._functions[number](self._arguments(natural)))
        except (ArithmeticError, ValueError):
            if is_probing:
                return np.nan
            raise
