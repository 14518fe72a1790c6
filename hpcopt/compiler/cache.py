"""A disk cache for compiled code. A file's name is a hash of all that went into it, so it is never stale."""

import contextlib
import hashlib
import os
import socket
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpcopt.introspection.machine import cache_folder, compile_listeners

_HASH_BYTES = 32
_built: dict[str, Any] = {}


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def once(key: str, build: Callable[[], Any]) -> Any:
    """Return what `build` made when this process first met the key, which must cover all that goes into it."""
    if key not in _built:
        _built[key] = build()
    return _built[key]


def announce(is_compiling: bool) -> None:
    for listener in compile_listeners:
        listener(is_compiling)


def _path(name: str) -> Path:
    return cache_folder() / f"{name}.kernel"


def read(name: str) -> bytes | None:
    """Return None if the file is missing or damaged."""
    try:
        content = _path(name).read_bytes()
    except OSError:
        return None
    payload = content[_HASH_BYTES:]
    return payload if hashlib.sha256(payload).digest() == content[:_HASH_BYTES] else None


def write(name: str, payload: bytes) -> None:
    """Keep nothing if the folder cannot be written. Each process then compiles for itself."""
    # A random name would not do: compiling would then look like a model that draws random numbers.
    scratch = _path(name).with_suffix(f".{digest(socket.gethostname(), os.getpid(), threading.get_ident())}")
    try:
        scratch.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
        scratch.replace(_path(name))
    except OSError:
        with contextlib.suppress(OSError):
            scratch.unlink()
