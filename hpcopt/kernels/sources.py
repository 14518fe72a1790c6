"""Finds the source files that can go into a kernel, so that an edit to any other file leaves its cached code valid."""

import functools
import hashlib
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[2]
# Compiled code sees only a module's globals, so imports inside a function or for type checking do not matter.
_IMPORT = re.compile(rb"^from (hpcopt[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def sources_of(function: types.FunctionType) -> dict[str, str]:
    """A hash of each module of hpcopt that defines the function or one that it captures, or that those import."""
    found: dict[str, str] = {}
    waiting = list(_captured_modules(function, set()))
    while waiting:
        if (module := waiting.pop()) not in found and (source := _read(module)):
            found[module], imported = source
            waiting += imported
    return dict(sorted(found.items()))


def _captured_modules(value: Any, visited: set[int]) -> Iterator[str]:
    """A kernel's builder may be handed functions from modules that it does not import."""
    if id(value) in visited:
        return
    visited.add(id(value))
    # These are where numba's dispatchers and intrinsics keep their Python functions.
    value = getattr(value, "py_func", None) or getattr(value, "_defn", None) or value
    if isinstance(value, types.FunctionType):
        yield value.__module__ or ""
        held = [cell.cell_contents for cell in value.__closure__ or ()]
    else:
        held = list(value) if isinstance(value, tuple | list) else []
        yield (value if isinstance(value, type) else type(value)).__module__
    for part in held:
        yield from _captured_modules(part, visited)


@functools.cache
def _read(module: str) -> tuple[str, list[str]] | None:
    """The hash of a module of hpcopt, and the names that it imports, of which some are modules themselves."""
    stem = _ROOT.joinpath(*module.split("."))
    files = [stem.with_name(f"{stem.name}.py"), stem / "__init__.py"] if module.startswith("hpcopt.") else []
    if not (file := next(filter(Path.is_file, files), None)):
        return None
    text, imported = file.read_bytes(), []
    for package, names in _IMPORT.findall(text):
        imported += [package.decode(), *(f"{package.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names))]
    return hashlib.sha256(text).hexdigest(), imported
