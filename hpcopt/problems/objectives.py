"""Several objectives of a bounded vector: compiled if numba can, interpreted if not."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from hpcopt.errors import InputError, shorten
from hpcopt.kernels.cache import digest
from hpcopt.kernels.jit import inlined
from hpcopt.kernels.memory import add_scaled, raw, tuple_reader
from hpcopt.kernels.user_code import translate, uncompiled
from hpcopt.problems import diagnosis
from hpcopt.problems.base import Parameterised, Values, declare
from hpcopt.problems.callables import adapt
from hpcopt.problems.vector import as_bounds, compiled_or_none

_MOST_OBJECTIVES = 100


class Objectives(Parameterised):
    """`function(x[, p])` takes a numpy vector with one entry per bound, and returns the numbers to minimise.

    `bounds` is a list of (low, high) pairs, or a dict of them by name. `objectives` names what is returned.
    `parameters` gives the defaults of the values in `p`, which a job can set or sweep.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        bounds: Sequence[tuple[float, float]] | Mapping[str, tuple[float, float]],
        objectives: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        self.parameters = declare(parameters, {})
        self.main = adapt(function, "function", ("x", "p"), 1, self.parameters)
        self.name = getattr(self.main.source, "__name__", self.main.name)
        pairs = as_bounds(list(bounds.values()) if isinstance(bounds, Mapping) else bounds)
        if pairs is None or not np.diff(pairs).any():
            raise InputError(
                f"bounds = {shorten(bounds)}: expected finite (low, high) pairs that rise, in a list or dict"
            )
        self.bounds = pairs
        numbered = [f"x{k + 1}" for k in range(len(self.bounds))]
        self.variable_names = _names("bounds", list(bounds)) if isinstance(bounds, Mapping) else numbered
        self._objective_names = None if objectives is None else _names("objectives", objectives)

    def functions(self) -> list[Callable[..., Any]]:
        return [self.main.given]

    def structure(self) -> object:
        return self.bounds.tolist(), self.variable_names, self._objective_names

    def objective_names(self, values: Values) -> list[str]:
        """Tries the function, since only that tells how many objectives there are."""
        low, high = self.bounds.T
        result, place = diagnosis.call(self.main, (low + high) / 2, self.arguments(values))
        is_row = isinstance(result, tuple | list) or (isinstance(result, np.ndarray) and result.ndim == 1)
        if not (is_row and 0 < len(result) <= _MOST_OBJECTIVES and all(map(diagnosis.is_number, result))):
            raise InputError(
                f"the function must return a tuple, list or vector of 1 to {_MOST_OBJECTIVES} numbers, "
                f"but returns {shorten(result)}\n{place}"
            )
        names = self._objective_names or [f"f{k + 1}" for k in range(len(result))]
        if len(names) != len(result):
            raise InputError(
                f"the function returns {len(result)} numbers, but `objectives` names {len(names)}\n{place}"
            )
        return names

    def evaluate(self, values: Values, vectors: np.ndarray, count: int) -> np.ndarray:
        """`count` objectives for each row."""
        rows, scores, p = np.array(vectors, float, order="C"), np.empty((len(vectors), count)), self.arguments(values)
        if self._compiled is not None:
            try:
                self._compiled(rows, np.array(p, float), scores)
            except Exception as error:
                plain, p = uncompiled(self.main.call), self.numpy_arguments(values)
                raise diagnosis.retraced(error, lambda x: plain(x, p), vectors) from None
            return scores
        with np.errstate(all="ignore"):
            for row, vector in enumerate(rows):
                if len(result := self.main.call(vector, p)) != count:
                    raise ValueError("the function does not always return the same number of objectives")
                scores[row] = result
        return scores

    def in_python(self, values: Values) -> Callable[[np.ndarray], Any] | None:
        p = self.numpy_arguments(values)
        return None if self._compiled is None else lambda x: self.main.call(x, p)

    @functools.cached_property
    def _compiled(self) -> Any:
        (function, key), kind = translate(self.main.call), self.arguments_type
        read_parameters = tuple_reader(kind, 1)

        def score(vectors: np.ndarray, numbers: np.ndarray, scores: np.ndarray) -> None:
            p = read_parameters(raw(numbers), 0)
            for row in range(len(vectors)):
                _store_row(scores[row], function(vectors[row], p))

        signature = numba.float64[:, ::1], numba.float64[::1], numba.float64[:, ::1]
        return compiled_or_none(score, digest(key, str(kind), kind.fields), signature, self.main)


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


def _names(what: str, names: Any) -> list[str]:
    is_text = isinstance(names, list | tuple) and all(isinstance(name, str) and name.strip() for name in names)
    if not is_text or not 0 < len(set(names)) == len(names):
        raise InputError(f"{what} = {shorten(names)}: expected names, as text and all different")
    return list(names)
