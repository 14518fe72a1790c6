"""A disk cache for compiled code, named by content.

numba's own cache looks only at the modification time of one source file and keeps an index that ranks race to
rewrite. Here a file's name is a hash of everything that went into it, so it is never stale and never updated.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import types
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from hpcopt.introspection.machine import cache_folder, compile_listeners
from hpcopt.kernels.sources import sources_of

_built: dict[str, Any] = {}


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def _compiler() -> tuple[object, ...]:
    options = [getattr(numba.config, name, None) for name in ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK")]
    return numba.__version__, np.__version__, sys.version, options


def once(key: str, build: Callable[[], Any]) -> Any:
    """What `build` made when this process first met the key, which must cover all that goes into it."""
    if key not in _built:
        _built[key] = build()
    return _built[key]


class ContentCache:
    """Stands in for a dispatcher's cache. Where the folder cannot be written, each process just compiles.

    It rests on private parts of numba. Should a later numba change those, it warns and does the same.
    """

    cache_path = None

    def __init__(self, function: types.FunctionType) -> None:
        self._function = function

    def flush(self) -> None:
        """numba calls this to drop stale code, of which there is none."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if (found := self._load(sig, target_context)) is None:
            for listener in compile_listeners:
                listener()
        return found

    def _load(self, sig: Any, target_context: Any) -> Any:
        with _doing_without():
            target_context.refresh()
            try:
                content = self._path(sig, target_context.codegen()).read_bytes()
            except OSError:
                return None
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(content[32:]))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with _doing_without():
            if not cres.library.has_dynamic_globals:  # addresses in this process, such as those of large arrays
                _write(self._path(sig, cres.codegen), numba.core.serialize.dumps(cres._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = numba.core.sigutils.normalize_signature(signature)[0]
        identity = self._function.__module__, self._function.__qualname__, sources_of(self._function), str(arguments)
        return cache_folder() / f"{digest(identity, _compiler(), codegen.magic_tuple())}.kernel"


def _write(path: Path, payload: bytes) -> None:
    scratch = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
        scratch.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            scratch.unlink()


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
