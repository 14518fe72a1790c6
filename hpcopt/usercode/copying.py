"""Copies a user's function with its helpers and the globals that it names.

The copy may see other values in place of some globals, which is how it is traced, compiled or perturbed.
"""

import inspect
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.introspection.fingerprint import Fingerprint, is_user_class, names_in

BOUND = "_bound_"  # This begins the name of a global that holds a partial's argument, or a method's instance.
_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names}


def uncompiled(
    function: Callable[..., Any], swap: Callable[[Any], Any] = lambda value: value, builtins: Any = __builtins__
) -> Any:
    """Return a copy in which no helper is compiled, not even by the user's own decorator, so errors have their lines.

    The copy sees `swap` of each of its other globals.
    """
    return Copier(None, swap, builtins).copy(function, set())


class Copier:
    def __init__(
        self,
        compiler: Callable[[Any], Any] | None,
        swap: Callable[[Any], Any] = lambda value: value,
        builtins: Any = __builtins__,
    ) -> None:
        self.seen: list[object] = []
        self.clones: list[types.FunctionType] = []
        self._compiler, self._swap, self._builtins = compiler, swap, builtins
        self._copies: dict[int, tuple[int, Any]] = {}

    def copy(self, value: Any, names: set[str], path: tuple[int, ...] = ()) -> Any:
        """Return a value as the copy should see it. `names` are the attributes that the code may ask of a module."""
        if (numba := sys.modules.get("numba")) and isinstance(value, numba.core.dispatcher.Dispatcher):
            value = value.py_func
        if isinstance(value, types.ModuleType):
            return self._module(value, names, path)
        if isinstance(value, types.FunctionType) and not _is_library(value):
            if id(value) not in self._copies:
                return self._function(value)
            self.seen.append(self._copies[id(value)][0])
            return self._copies[id(value)][1]
        if not self._compiler:
            has_functions = type(value) in (tuple, list) and any(isinstance(one, types.FunctionType) for one in value)
            return type(value)(self.copy(one, names) for one in value) if has_functions else self._swap(value)
        self.seen.append(Fingerprint(value).digest)
        if type(value) is np.ndarray:
            return value.copy("K")  # numba keeps only the address of a large array, whose contents could change.
        return self._swap(value)

    def _module(self, module: types.ModuleType, names: set[str], path: tuple[int, ...]) -> types.ModuleType:
        if id(module) in path or (module not in (math, np) and module.__name__.partition(".")[0] in _LIBRARIES):
            self.seen.append(module.__name__)
            return module
        stand_in = types.ModuleType(module.__name__)
        for name in sorted(names & set(dir(module))):
            self.seen.append(name)
            setattr(stand_in, name, self.copy(getattr(module, name), names, (*path, id(module))))
        return stand_in

    def _instance(self, value: Any, names: set[str], path: tuple[int, ...] = ()) -> Any:
        """numba knows no objects, but reads a module's attributes as constants. So an object becomes a module."""
        is_plain = type(value) is types.SimpleNamespace or (is_user_class(type(value)) and hasattr(value, "__dict__"))
        if not (self._compiler and is_plain) or isinstance(value, tuple) or id(value) in path:
            return self.copy(value, names)
        members = {name: member for kind in type(value).__mro__[::-1] for name, member in vars(kind).items()}
        methods = {name: member for name, member in members.items() if isinstance(member, types.FunctionType)}
        while more := set[str]().union(*(names_in(methods[name].__code__) for name in names & methods.keys())) - names:
            names = names | more
        stand_in, attributes = types.ModuleType(f"{type(value).__name__}{len(self.seen)}"), members | vars(value)
        for name in sorted(names & attributes.keys()):
            self.seen.append(name)
            if name in methods and name not in vars(value):
                setattr(stand_in, name, self._compiler(_bound(self.copy(methods[name], names), stand_in)))
            elif not isinstance(attribute := attributes[name], property):
                attribute = attribute.__func__ if isinstance(attribute, staticmethod) else attribute
                setattr(stand_in, name, self._instance(attribute, names, (*path, id(value))))
        return stand_in

    def _function(self, function: types.FunctionType) -> Any:
        # Cached code names its module, which another process must be able to import.
        code, scope = function.__code__, {"__builtins__": self._builtins, "__name__": __name__}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        clone = types.FunctionType(code, scope, function.__name__, function.__defaults__, cells)
        clone.__kwdefaults__ = function.__kwdefaults__
        if code.co_kwonlyargcount and not code.co_flags & inspect.CO_VARARGS:  # numba cannot pass keywords.
            names_only = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
            clone.__code__ = code.replace(co_argcount=code.co_argcount + len(names_only), co_kwonlyargcount=0)
            clone.__defaults__ = (*(function.__defaults__ or ()), *map((function.__kwdefaults__ or {}).get, names_only))
        if self._compiler and clone.__defaults__:
            clone.__defaults__ = tuple(map(self._swap, clone.__defaults__))
        self.clones.append(clone)
        copy = self._compiler(clone) if self._compiler else clone
        self._copies[id(function)] = len(self._copies), copy
        if self._compiler:
            self.seen.append(Fingerprint(code, function.__defaults__, function.__kwdefaults__).digest)
        names = names_in(code)
        for name in sorted(names & function.__globals__.keys() - scope.keys()):
            self.seen.append(name)
            value = function.__globals__[name]
            if name.startswith(BOUND):
                callee = getattr(function.__globals__["function"], "__code__", code)
                scope[name] = self._instance(value, names_in(callee))
            else:
                scope[name] = self.copy(value, names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.copy(original.cell_contents, names)
        return copy


def _bound(method: Any, instance: types.ModuleType) -> Any:
    def call(*arguments: Any) -> Any:
        return method(instance, *arguments)

    call.__qualname__ += str(id(instance))
    return call


def _is_library(function: types.FunctionType) -> bool:
    """The file's place counts too, since a user's helper may be called `utils` or `profile` like a library."""
    package = (function.__module__ or "").partition(".")[0]
    return package in _LIBRARIES and function.__code__.co_filename.startswith((sys.prefix, sys.base_prefix, "<frozen"))
