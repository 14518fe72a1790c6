"""The decorators that all compiled code uses."""

from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core.registry import cpu_target

from hpcopt.kernels.cache import ContentCache
from hpcopt.kernels.helpers import HelperCompiler

_HELPER = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # only compiled code calls one


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper into its callers: a call left in a lane loop keeps the loop scalar."""
    # Python's error model would add a branch to every division, which also stops the vectoriser.
    return njit(error_model="numpy", forceinline=True, pipeline_class=HelperCompiler, **_HELPER)(function)


def internal(function: Callable[..., Any]) -> Any:
    """Compile a large helper once, and not into each of its callers."""
    return njit(error_model="numpy", pipeline_class=HelperCompiler, **_HELPER)(function)


def checked(function: Callable[..., Any]) -> Any:
    """`inlined` for users' code, in which an index out of range raises as in Python. Only indexing pays for that."""
    return njit(error_model="numpy", boundscheck=True, forceinline=True, **_HELPER)(function)


def load_compiler() -> None:
    """What numba otherwise does when the first kernel is loaded."""
    cpu_target.target_context.refresh()


def kernel(function: Callable[..., Any], key: str = "") -> Any:
    """Compile an entry point and cache it on disk. For a closure, `key` must identify all that it captures."""
    # Kernels loaded into one process are linked by name, so closures that differ need names that differ.
    function.__qualname__ += key
    dispatcher = njit(error_model="numpy", nogil=True)(function)
    dispatcher._cache = ContentCache(dispatcher.py_func)
    return dispatcher
