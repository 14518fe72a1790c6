"""What a user's function of constraints returns, as a flat list, and the mistakes that it can make."""

from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.constraints import MOST_CONSTRAINTS
from hpcopt.usercode import diagnosis
from hpcopt.usercode.callables import Adapted


def values_of(result: Any) -> list[Any]:
    """Flatten a number, or tuples, lists and arrays of numbers."""
    if isinstance(result, tuple | list):
        return [value for part in result for value in values_of(part)]
    return list(np.asarray(result).flat) if isinstance(result, np.ndarray) else [result]


def checked_values(function: Adapted, *arguments: Any, count: int | None = None, may_be_nan: bool = True) -> list[Any]:
    """Calls it in the interpreter. `count` is how many values it has returned before."""
    result, place = diagnosis.call(function, *arguments)
    values, name = values_of(result), function.name.replace("<lambda>", "the constraint")
    for value in values:
        if isinstance(value, bool | np.bool_):
            raise InputError(
                f"{name} returns true or false. A constraint is a number that must be at most 0: for x <= 5, "
                f"return x / 5 - 1\n{place}"
            )
        if not diagnosis.is_number(value):
            raise InputError(f"{name} must return numbers, but returns {diagnosis.describe(value)}\n{place}")
    if count is not None and len(values) != count:
        raise InputError(f"{name} {varying_count(count, len(values))}\n{place}")
    if not 0 < len(values) <= MOST_CONSTRAINTS:
        raise InputError(f"{name} returns {len(values):,} numbers: expected 1 to {MOST_CONSTRAINTS:,}\n{place}")
    if not may_be_nan and np.isnan(values).any():
        raise InputError(
            f"{name} returns NaN, which is neither within its limit nor beyond it. Where a constraint has no value, "
            f"return a number above 0\n{place}"
        )
    return values


def varying_count(first: int, other: int) -> str:
    return (
        f"returns {first} number{'s' * (first != 1)} at one time and {other} at another. It must always return as "
        "many: where a constraint does not apply, return -1 for it"
    )
