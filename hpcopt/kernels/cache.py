"""A disk cache for compiled code, named by content.

numba's own cache looks only at the modification time of one source file and keeps an index that ranks race to
rewrite. Here a file's name is a hash of everything that went into it, so it is never stale and never updated.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

_PACKAGE = Path(__file__).parent.parent
_built: dict[str, Any] = {}


def cache_folder() -> Path:
    if chosen := os.environ.get("HPCOPT_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "hpcopt"


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def toolchain_digest() -> str:
    """Covers all of hpcopt that a kernel can inline, and the compiler with its options."""
    sources = [
        path for box in ("kernels", "models", "problems", "solvers") for path in sorted((_PACKAGE / box).rglob("*.py"))
    ]
    options = [getattr(numba.config, name, None) for name in ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK")]
    return digest([path.read_bytes() for path in sources], numba.__version__, np.__version__, sys.version, options)


def once(key: str, build: Callable[[], Any]) -> Any:
    """What `build` made when this process first met the key, which must cover all that goes into it."""
    if key not in _built:
        _built[key] = build()
    return _built[key]


class ContentCache(caching.NullCache):
    """Stands in for a dispatcher's cache. Where the folder cannot be written, each process just compiles."""

    def __init__(self, key: str) -> None:
        self._key = key

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = numba.core.sigutils.normalize_signature(signature)[0]
        return cache_folder() / f"{digest(self._key, toolchain_digest(), str(arguments), codegen.magic_tuple())}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(content[32:]))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses in this process, such as those of large arrays
            return
        path = self._path(sig, cres.codegen)
        payload = serialize.dumps(cres._reduce())
        scratch = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
            scratch.replace(path)
        except OSError:
            with contextlib.suppress(OSError):
                scratch.unlink()
