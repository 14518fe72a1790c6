"""Compiling a user's function if numba can, and otherwise saying so."""

import warnings
from collections.abc import Callable
from typing import Any

from hpcopt.kernels.cache import once
from hpcopt.kernels.jit import kernel
from hpcopt.usercode import diagnosis
from hpcopt.usercode.callables import Adapted


def compiled_or_none(loop: Callable[..., Any], key: str, signature: Any, function: Adapted) -> Any:
    """The loop around a user's function as a kernel or, after a warning, None."""

    def attempt() -> Any:
        compiled = kernel(loop, key)
        try:
            compiled.compile(signature)
        except Exception as error:  # numba raises many kinds on code it does not support
            return diagnosis.compile_failure(error, function)
        return compiled

    if isinstance(outcome := once(key, attempt), str):
        warnings.warn(
            f"{function.name} runs interpreted, so slowly, as numba cannot compile it: {outcome}", stacklevel=2
        )
        return None
    return outcome
