"""Tells from the bytecode of a user's function, and of its helpers, what they may do."""

import dis
import itertools
import types
from collections.abc import Callable
from typing import Any

from hpcopt.introspection.fingerprint import GENERATORS, nested_codes
from hpcopt.usercode.copying import Copier

_ROUNDING = {"int", "round", "floor", "ceil", "rint", "trunc", "divmod", "fmod", "mod", "sign", "copysign", "heaviside"}
_ROUNDING |= {"int64", "searchsorted", "digitize", "greater", "less"}
_FROM_THE_C_LIBRARY = {"sin", "cos", "tanh", "interp", "pow", "power", "float_power"}


def may_jump(function: Callable[..., Any]) -> bool:
    """Tell whether a result may change abruptly with the arguments, because the code compares or rounds."""
    codes = codes_of(function)
    for step in (step for code in codes for step in dis.get_instructions(code)):
        if step.opname == "COMPARE_OP" or (step.opname == "BINARY_OP" and step.argrepr.rstrip("=") in ("//", "%")):
            return True
    return any(_ROUNDING.intersection(code.co_names) for code in codes)


def may_round_differently(function: Callable[..., Any]) -> bool:
    """Tell whether the code has a function or a power whose last bits differ between the C library and hpcopt."""
    reached: list[Any] = []
    codes = codes_of(function, reached.append)
    for before, step in (pair for code in codes for pair in itertools.pairwise(dis.get_instructions(code))):
        is_whole = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(before.argval) is int
        if step.opname == "BINARY_OP" and step.argrepr.startswith("**") and not is_whole:
            return True
    names = {getattr(value, "__name__", "") for value in reached if callable(value)}
    return bool(_FROM_THE_C_LIBRARY & names.union(*(code.co_names for code in codes)))


def may_differ_in_numba(function: Callable[..., Any]) -> bool:
    """Tell whether the code has what numba may give another meaning than Python: truths, high powers or `try`."""
    codes = codes_of(function)
    for before, step in (pair for code in codes for pair in itertools.pairwise(dis.get_instructions(code))):
        is_square = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and before.argval == 2
        if step.opname in ("COMPARE_OP", "UNARY_INVERT") or (step.argrepr in ("**", "**=") and not is_square):
            return True
    return any(map(has_handler, codes))


def may_draw(function: Callable[..., Any]) -> bool:
    reached: list[Any] = []
    names = {name for code in codes_of(function, reached.append) for name in code.co_names}
    return "random" in names or any(isinstance(getattr(one, "__self__", one), GENERATORS) for one in reached)


def has_handler(code: types.CodeType) -> bool:
    return bool(code.co_exceptiontable) and any(step.opname == "PUSH_EXC_INFO" for step in dis.get_instructions(code))


def codes_of(function: Callable[..., Any], meet: Callable[[Any], object] = lambda value: None) -> list[types.CodeType]:
    """List the code of the function and of its helpers. `meet` is given each of their other globals."""
    copier = Copier(None, meet)
    copier.copy(function, set())
    return [code for clone in copier.clones for code in nested_codes(clone.__code__)]
