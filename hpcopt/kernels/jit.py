"""The two decorators that all compiled code uses."""

from collections.abc import Callable
from typing import Any

from numba import njit

from hpcopt.kernels.cache import ContentCache


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers: a call left in a lane loop keeps the loop scalar."""
    # Python's error model would add a branch to every division, which also stops the vectoriser.
    return njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def kernel(function: Callable[..., Any], key: str = "") -> Any:
    """Compile an entry point and cache it on disk. For a closure, `key` must identify all that it captures."""
    # Kernels loaded into one process are linked by name, so closures that differ need names that differ.
    function.__qualname__ += key
    dispatcher = njit(error_model="numpy", nogil=True)(function)
    dispatcher._cache = ContentCache(f"{function.__module__}.{function.__qualname__}")
    return dispatcher
