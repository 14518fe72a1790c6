"""Keeps what numba compiles in hpcopt's cache.

numba's own cache looks only at the modification time of one source file, and keeps an index that ranks race to rewrite.
"""

import contextlib
import pickle
import sys
import types
import warnings
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np

from hpcopt.compiler import cache
from hpcopt.compiler.sources import sources_of


def cached(function: Any, key: str) -> Any:
    """Have numba compile a closure, of which `key` must identify all that it captures."""
    function.__qualname__ += key  # Compiled code is linked by name, so closures that differ need names that differ.
    dispatcher = numba.njit(error_model="numpy", nogil=True)(function)
    dispatcher._cache = _ContentCache(function)
    return dispatcher


class _ContentCache:
    """A stand-in for a dispatcher's cache. It rests on private parts of numba, and does without if those change."""

    cache_path = None

    def __init__(self, function: types.FunctionType) -> None:
        self._function = function

    def flush(self) -> None:
        """numba calls this to drop stale code, of which there is none."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with _doing_without():
            target_context.refresh()
            if payload := cache.read(self._name(sig, target_context.codegen())):
                return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        cache.announce(True)
        cache.announce(False)  # numba does not say when it has failed, so its time is not told from that of a run.
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with _doing_without():
            if not cres.library.has_dynamic_globals:  # Those are addresses in this process, such as a large array's.
                cache.write(self._name(sig, cres.codegen), numba.core.serialize.dumps(cres._reduce()))

    def _name(self, signature: Any, codegen: Any) -> str:
        function, arguments = self._function, str(numba.core.sigutils.normalize_signature(signature)[0])
        options = [
            getattr(numba.config, name, None) for name in ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK")
        ]
        compiler = numba.__version__, np.__version__, sys.version, options, codegen.magic_tuple()
        return cache.digest(function.__module__, function.__qualname__, sources_of(function), arguments, compiler)


@contextlib.contextmanager
def _doing_without() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ImportError):
        warnings.warn(
            f"hpcopt's compile cache does not work with numba {numba.__version__}, so every process compiles for "
            "itself. Results are the same. To start sooner, install an earlier numba",
            stacklevel=1,
        )
