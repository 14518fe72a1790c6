"""Python's and numpy's types of number, in a graph whose values are all floats.

The type of a result is never worked out by rules of our own. The real operation is made on samples of the operands.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.system.graph import FUNCTIONS, Expression, Untraceable, apply, remainder, where


class Truth:
    """The type of a comparison of plain floats. It counts as Python's bool does, and `~` negates it as numpy's."""


def converted(value: Any, dtype: np.dtype, is_whole: bool) -> Any:
    """Convert an expression or a float to this type, with numpy's truncation and wrapping."""
    if dtype.kind == "b":
        return value if isinstance(value, Expression) and value.is_truth() else where(value, 1.0, 0.0)
    if dtype.kind in "iu":
        value, span = value if is_whole else apply("trunc", value), 2.0 ** (8 * dtype.itemsize)
        if dtype.itemsize == 8:  # Floats are too coarse to wrap such numbers around.
            return value if dtype.kind == "i" else where(value < 0, value + span, value)
        lowest = float(np.iinfo(dtype).min)
        return remainder(value - lowest, span) + lowest
    if dtype == np.float32:
        return apply("single", value)
    if dtype != np.float64:
        raise Untraceable(f"it computes with numbers of type {dtype}")
    return value


def operation(name: str, dtype: np.dtype) -> Callable[..., Any]:
    """Return the ufunc of this name for expressions and floats, where its result has this type."""
    function = FUNCTIONS[name]
    if dtype == np.float64:
        return function

    def on_whole_numbers(*operands: Any) -> Any:
        if name == "invert":
            return -1.0 - operands[0]
        value = function(*operands)
        return where(operands[1], value, 0.0) if name in ("floor_divide", "remainder", "fmod") else value

    chosen = on_whole_numbers if dtype.kind in "iu" else function
    return lambda *operands: converted(chosen(*operands), dtype, name != "reciprocal")
