"""Compiles a user's function of a vector, with its constraints. If numba cannot, a warning says so."""

import warnings
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from hpcopt.compiler.cache import digest, once
from hpcopt.kernels import scales
from hpcopt.kernels.memory import LANES
from hpcopt.usercode.arguments import flatten
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.scalar.bridge import (
    HELPER,
    POINTER,
    address_in,
    data_of,
    exported,
    from_kernels,
    offset,
    reader,
    store_values,
)
from hpcopt.usercode.scalar.cache import cached
from hpcopt.usercode.scalar.failures import compile_failure
from hpcopt.usercode.scalar.translation import Translated, translate

_natural = from_kernels(scales.natural, POINTER, numba.int64, numba.float64)
_NO_CONSTRAINTS = Translated(numba.njit(**HELPER)(lambda x, p: 0.0), "")


def cost_address(code: Adapted, limits: Adapted | None, p: Any, size: int, is_natural: bool) -> int | None:
    """Return the address of a function of COST_ARGUMENTS, or None if the code must be interpreted.

    Its numbers are the count of the constraints, the table of the variables' scales, and then those of `p`.
    """
    (function, key), (read, reader_key) = translate(code.call), reader(p, 1)
    constraints, constraints_key = translate(limits.call) if limits else _NO_CONSTRAINTS
    first, is_constrained = 1 + size * scales.COLUMNS, bool(limits)
    arrays, symbol = first + len(flatten(p)), f"cost{digest(key, constraints_key, size, is_natural, reader_key)}"

    @numba.njit(**HELPER)
    def fill(vector: np.ndarray, x: Any, table: Any) -> None:
        for entry in range(size):
            vector[entry] = x[entry * LANES] if is_natural else _natural((table, entry, x[entry * LANES]))

    def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
        p, table, vector = read(offset(numbers, first), offset(numbers, arrays)), offset(numbers, 1), np.empty(size)
        for lane in range(used):
            fill(vector, offset(x, lane), table)
            value = np.float64(function(vector, p))
            costs[lane] = value if abs(value) < np.inf else np.inf
            if is_constrained:
                fill(vector, offset(x, lane), table)  # The cost function may have changed the vector.
                store_values(offset(costs, LANES + lane), LANES, int(numbers[0]), constraints(vector, p))

    for helper in (fill.py_func, cost):
        helper.__qualname__ += symbol
    entry = exported(symbol, numba.njit(**HELPER)(cost), (POINTER, numba.int64, POINTER, POINTER))
    compiled = _compiled_or_none(entry, symbol, (), code)
    return compiled and address_in(compiled, symbol)


def scores_function(code: Adapted, limits: Adapted | None, p: Any) -> Any:
    """Return `score(vectors, numbers, count, scores)`, or None if the code must be interpreted.

    It fills a row of scores for each vector, with `count` objectives and then the constraints.
    """
    (function, key), (read, reader_key), arrays = translate(code.call), reader(p, 1), len(flatten(p))
    constraints, constraints_key = translate(limits.call) if limits else _NO_CONSTRAINTS

    def score(vectors: np.ndarray, numbers: np.ndarray, count: int, scores: np.ndarray) -> None:
        p = read(data_of(numbers), offset(data_of(numbers), arrays))
        for row in range(len(vectors)):
            if scores.shape[1] > count:
                store_values(scores[row, count:], 1, scores.shape[1] - count, constraints(vectors[row].copy(), p))
            store_values(scores[row], 1, count, function(vectors[row], p))

    signature = numba.float64[:, ::1], numba.float64[::1], numba.intp, numba.float64[:, ::1]
    return _compiled_or_none(score, digest(key, constraints_key, reader_key), signature, code)


def _compiled_or_none(loop: Callable[..., Any], key: str, signature: Any, code: Adapted) -> Any:
    def attempt() -> Any:
        compiled: Any = cached(loop, key)
        try:
            compiled.compile(signature)
        except Exception as error:  # numba raises many kinds on code that it does not support.
            return compile_failure(error, code)
        return compiled

    if isinstance(outcome := once(key, attempt), str):
        warnings.warn(f"{code.name} runs interpreted, so slowly, as numba cannot compile it: {outcome}", stacklevel=2)
        return None
    return outcome
