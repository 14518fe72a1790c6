"""The problem of minimising several objectives of a bounded vector: compiled if numba can, interpreted if not."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numba
import numpy as np
from numba.extending import overload

from hpcopt.errors import InputError, shorten
from hpcopt.kernels.cache import digest
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import add_scaled, raw, tuple_reader
from hpcopt.kernels.user_code import translate, uncompiled
from hpcopt.parameters import Parameter, resolve
from hpcopt.problems.base import COMPROMISE, Facts, Problem
from hpcopt.problems.landscape import Landscape
from hpcopt.problems.variables import Bounds, Variables, checked_names, parse_bounds, variables_of
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, declare
from hpcopt.usercode.callables import Adapted, adapt
from hpcopt.usercode.compiling import compiled_or_none

_MOST_OBJECTIVES = 100


class Objectives(Problem):
    """The problem of minimising several numbers at once. The solver `wasfga` finds the trade-offs between them.

    Args:
        function: `function(x)` or `function(x, p)` takes a numpy vector with an entry for each bound, and returns a
            tuple, list or vector of 1 to 100 numbers.
        bounds: A (low, high) pair or a `Range` for each entry, in a list or in a dict by name.
        objectives: The names of the numbers. By default they are f1, f2 and so on.
        parameters: Each name in `p` and its default, as a number or a `Parameter`.

    Example:
        >>> problem = hpcopt.Objectives(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), {"a": (-5, 5)}, ["left", "right"])
        >>> a = hpcopt.solve(problem, "wasfga").variables["a"]
        >>> abs(round(float(a.min()), 1)), round(float(a.max()), 1)
        (0.0, 2.0)
    """

    code: Adapted

    def __init__(
        self,
        function: Callable[..., Any],
        bounds: Bounds,
        objectives: Sequence[str] | None = None,
        parameters: Mapping[str, float | Parameter] | None = None,
    ) -> None:
        self.parameters = declare(parameters, {})
        self.code = adapt(function, "function", ("x", "p"), 1, self.parameters)
        self._ranges = parse_bounds(bounds)
        if all(one.low == one.high for one in self._ranges.values()):
            raise InputError(f"bounds = {shorten(bounds)}: expected at least one pair that rises")
        self.objectives = () if objectives is None else checked_names("objectives", objectives)

    def for_job(self, table: Mapping[str, Any]) -> Self:
        """Tries the function, since only that tells how many objectives there are."""
        problem, variables = copy.copy(self), variables_of(self._ranges)
        p = problem.arguments(resolve(self.parameters, table, "problem"))
        result, place = diagnosis.call(self.code, variables.natural((variables.lower + variables.upper) / 2), p)
        is_row = isinstance(result, tuple | list) or (isinstance(result, np.ndarray) and result.ndim == 1)
        if not (is_row and 0 < len(result) <= _MOST_OBJECTIVES and all(map(diagnosis.is_number, result))):
            raise InputError(
                f"the function must return a tuple, list or vector of 1 to {_MOST_OBJECTIVES} numbers, "
                f"but returns {shorten(result)}\n{place}"
            )
        problem.objectives = names = self.objectives or [f"f{k + 1}" for k in range(len(result))]
        if len(names) != len(result):
            raise InputError(
                f"the function returns {len(result)} numbers, but `objectives` names {len(names)}\n{place}"
            )
        if COMPROMISE in names:
            raise InputError(f"an objective cannot be called {COMPROMISE!r}, which names a pick. Rename it")
        return problem

    def facts(self) -> Facts:
        names = list(self.objectives)
        labels = {"objective": names, "parameter": list(self._ranges), "pick": [*names, COMPROMISE]}
        title = f"WASF-GA on {getattr(self.code.source, '__name__', self.code.name)}"
        return Facts(labels, notes=list(self.code.doubts), title=title)

    def functions(self) -> list[Callable[..., Any]]:
        return [self.code.given]

    def structure(self) -> object:
        return repr(self._ranges), list(self.objectives)

    def try_out(self, values: Values) -> None:
        landscape = self.landscape(values)
        landscape.costs(landscape.baseline[None])

    def landscape(self, values: Values) -> Landscape:
        variables = self._variables
        landscape = Landscape(variables, lambda rows: self._evaluate(values, variables.natural(rows)))
        landscape.scales = np.ones(len(self.objectives))
        return landscape

    @functools.cached_property
    def _variables(self) -> Variables:
        return variables_of(self._ranges)

    def _evaluate(self, values: Values, vectors: np.ndarray) -> np.ndarray:
        count = len(self.objectives)
        rows, scores, p = np.array(vectors, float, order="C"), np.empty((len(vectors), count)), self.arguments(values)
        if self._compiled is not None:
            try:
                self._compiled(rows, np.array(p, float), scores)
            except Exception as error:
                plain, p = uncompiled(self.code.call), self.numpy_arguments(values)
                raise diagnosis.retraced(error, lambda x: plain(x, p), vectors) from None
            return scores
        with np.errstate(all="ignore"):
            for row, vector in enumerate(rows):
                if len(result := self.code.call(vector, p)) != count:
                    raise ValueError("the function does not always return the same number of objectives")
                scores[row] = result
        return scores

    def in_python(self, values: Values) -> Callable[[np.ndarray], Any] | None:
        p = self.numpy_arguments(values)
        return None if self._compiled is None else lambda x: self.code.call(self._variables.natural(x), p)

    @functools.cached_property
    def _compiled(self) -> Any:
        (function, key), kind = translate(self.code.call), self.arguments_type
        read_parameters = tuple_reader(kind, 1)

        def score(vectors: np.ndarray, numbers: np.ndarray, scores: np.ndarray) -> None:
            p = read_parameters(raw(numbers), 0)
            for row in range(len(vectors)):
                _store_row(scores[row], function(vectors[row], p))

        signature = numba.float64[:, ::1], numba.float64[::1], numba.float64[:, ::1]
        return compiled_or_none(score, digest(key, str(kind), kind.fields), signature, self.code)


@inlined
def _store_row(row: np.ndarray, result: Any) -> None:
    if len(result) != len(row):
        raise ValueError("the function does not always return the same number of objectives")
    for k, value in enumerate(_as_floats(result)):
        row[k] = value


def _as_floats(result: Any) -> Any:
    return result


@overload(_as_floats)
def _choose_as_floats(result):  # type: ignore[no-untyped-def]  # numba requires the same signature as the lambdas'
    """Compiled code cannot loop over a tuple that mixes counts and floats."""
    if isinstance(result, numba.types.BaseTuple):
        zeros = (0.0,) * len(result)
        return lambda result: add_scaled(zeros, 1.0, result)
    return lambda result: result
