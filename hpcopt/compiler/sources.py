"""Finds the source of a function, and the files that can go into a kernel. Edits to others leave its cache valid."""

import ast
import functools
import hashlib
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcopt.compiler.values import CompileError

_ROOT = Path(__file__).parents[2]
# Compiled code sees only a module's globals, so imports inside a function or for type checking do not matter.
_IMPORT = re.compile(rb"^from (hpcopt[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def definition_of(function: types.FunctionType) -> ast.FunctionDef | ast.Lambda:
    code = function.__code__
    found = _definitions(code.co_filename).get((code.co_firstlineno, code.co_name), [])
    if len(found) != 1:
        raise CompileError(f"the source of {code.co_name} is not alone at {code.co_filename}:{code.co_firstlineno}")
    return found[0]


@functools.cache
def _definitions(file: str) -> dict[tuple[int, str], list[ast.FunctionDef | ast.Lambda]]:
    found: dict[tuple[int, str], list[ast.FunctionDef | ast.Lambda]] = {}
    for node in ast.walk(ast.parse(_text(Path(file)))):
        if isinstance(node, ast.FunctionDef):
            found.setdefault((min([node.lineno, *(one.lineno for one in node.decorator_list)]), node.name), []).append(
                node
            )
        elif isinstance(node, ast.Lambda):
            found.setdefault((node.lineno, "<lambda>"), []).append(node)
    return found


@functools.cache
def _text(file: Path) -> bytes:
    """A file is read once, so that a kernel is compiled from the very text whose hash names it."""
    return file.read_bytes()


@functools.cache
def text_hash(file: Path) -> str:
    return hashlib.sha256(_text(file)).hexdigest()


def sources_of(function: types.FunctionType) -> dict[str, str]:
    """Hash each module of hpcopt that defines the function or one that it captures, and all that those import."""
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
    # Kernels, intrinsics and numba's compiled functions all keep their Python function under this name.
    value = getattr(value, "__wrapped__", value)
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
    """Return the hash of a module of hpcopt, and the names that it imports, of which some are modules themselves."""
    stem = _ROOT.joinpath(*module.split("."))
    files = [stem.with_name(f"{stem.name}.py"), stem / "__init__.py"] if module.startswith("hpcopt.") else []
    if not (file := next(filter(Path.is_file, files), None)):
        return None
    text, imported = _text(file), []
    for package, names in _IMPORT.findall(text):
        imported += [package.decode(), *(f"{package.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names))]
    return text_hash(file), imported
