"""Plain Python functions made fit to inline, with a cache key that covers all they can reach.

A function is copied along with the globals it names. Its helpers are copied too, `exp` and `log` are swapped for
ones that vectorise, and every constant that numba will freeze into the code goes into the key.
"""

import hashlib
import math
import pickle
import sys
import types
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from hpcopt.kernels import maths
from hpcopt.kernels.cache import digest
from hpcopt.kernels.jit import inlined

_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names}


class Translated(NamedTuple):
    function: Any
    key: str


def _stand_in(for_arrays: Any, for_numbers: Any) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        return for_arrays(x)

    @overload(function, jit_options={"forceinline": True, "error_model": "numpy"})
    def choose(x):  # type: ignore[no-untyped-def]  # numba requires the same signature as the lambdas'
        if isinstance(x, numba.types.Float | numba.types.Integer):
            return lambda x: for_numbers(np.float64(x))
        return lambda x: for_arrays(x)

    return function


_exp, _log = _stand_in(np.exp, maths.exp), _stand_in(np.log, maths.log)
_SWAPS = {id(math.exp): _exp, id(np.exp): _exp, id(math.log): _log, id(np.log): _log}


def translate(function: Callable[..., Any]) -> Translated:
    copier = _Copier()
    translated = copier.copy(function, set())
    key = digest(copier.seen)
    for clone in copier.clones:
        clone.__qualname__ += key  # compiled code is linked by name, and an edited helper keeps its name
    return Translated(translated, key)


def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of a function's code and of what it reads, wherever it was defined."""
    return translate(function).key


class _Copier:
    def __init__(self) -> None:
        self.seen: list[object] = []
        self.clones: list[types.FunctionType] = []
        self._copies: dict[int, Any] = {}

    def copy(self, value: Any, names: set[str], path: tuple[int, ...] = ()) -> Any:
        """`value` as compiled code should see it. `names` are the attributes that the code may ask of a module."""
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            value = value.py_func
        if isinstance(value, types.ModuleType):
            return self._module(value, names, path)
        if isinstance(value, types.FunctionType) and not _is_library(value):
            return self._copies.get(id(value)) or self._function(value)
        self.seen.append(_describe(value))
        return _SWAPS.get(id(value), value)

    def _module(self, module: types.ModuleType, names: set[str], path: tuple[int, ...]) -> types.ModuleType:
        if id(module) in path or (module not in (math, np) and module.__name__.partition(".")[0] in _LIBRARIES):
            self.seen.append(module.__name__)
            return module
        stand_in = types.ModuleType(module.__name__)
        for name in sorted(names & set(dir(module))):
            self.seen.append(name)
            setattr(stand_in, name, self.copy(getattr(module, name), names, (*path, id(module))))
        return stand_in

    def _function(self, function: types.FunctionType) -> Any:
        # Cached code names its module, which another process must be able to import.
        code, scope = function.__code__, {"__builtins__": __builtins__, "__name__": __name__}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        clone = types.FunctionType(code, scope, function.__name__, function.__defaults__, cells)
        clone.__kwdefaults__ = function.__kwdefaults__
        self.clones.append(clone)
        dispatcher = self._copies[id(function)] = inlined(clone)
        self.seen.append((_describe(code), _describe(function.__defaults__), _describe(function.__kwdefaults__)))
        names = _names(code)
        for name in sorted(names & function.__globals__.keys() - scope.keys()):
            self.seen.append(name)
            scope[name] = self.copy(function.__globals__[name], names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.copy(original.cell_contents, names)
        return dispatcher


def _is_library(function: types.FunctionType) -> bool:
    """By where it lies too, since a user's helper may be called `utils` or `profile` like a library."""
    package = (function.__module__ or "").partition(".")[0]
    return package in _LIBRARIES and function.__code__.co_filename.startswith((sys.prefix, sys.base_prefix, "<frozen"))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)


def _describe(value: Any) -> object:
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_argcount, value.co_freevars, _describe(value.co_consts)
    if isinstance(value, tuple | list):
        return type(value).__name__, getattr(value, "_fields", None), [_describe(part) for part in value]
    if isinstance(value, frozenset | set):
        return sorted(map(repr, value))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | np.generic | np.ufunc):
        return repr(value)
    if isinstance(value, type) and value.__module__.partition(".")[0] not in _LIBRARIES:
        members = {name: getattr(member, "py_func", member) for name, member in sorted(vars(value).items())}
        return value.__name__, [
            (name, _describe(getattr(member, "__code__", getattr(member, "_value_", member))))
            for name, member in members.items()
            if isinstance(member, types.FunctionType | int | float | str | tuple) or hasattr(member, "_value_")
        ]
    try:
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    except Exception:
        return uuid.uuid4().hex  # unknown, so never taken for the same
