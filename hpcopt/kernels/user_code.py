"""Plain Python functions made fit to inline, with a cache key that covers all they can reach.

A function is copied along with the globals it names. Its helpers are copied too, `exp` and `log` are swapped for
ones that vectorise, and every constant that numba will freeze into the code goes into the key.
"""

import dis
import functools
import inspect
import itertools
import math
import random
import sys
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from hpcopt.introspection.fingerprint import Fingerprint, is_user_class, names_in, nested_codes
from hpcopt.kernels import maths
from hpcopt.kernels.cache import digest
from hpcopt.kernels.jit import checked, inlined

BOUND = "_bound_"  # begins the name of a global that holds an argument of a partial, or the instance of a method
_LIBRARIES = {"numpy", "scipy", "numba", *sys.stdlib_module_names}
_ROUNDING = {"int", "round", "floor", "ceil", "rint", "trunc", "divmod", "fmod", "mod", "sign", "copysign", "heaviside"}
_ROUNDING |= {"int64", "searchsorted", "digitize", "greater", "less"}
_SCALAR = {"sin", "cos", "tanh", "interp", "pow", "power", "float_power"}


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


def translate(function: Callable[..., Any], swap: Callable[[Any], Any] = lambda value: value) -> Translated:
    copier = _Copier(checked, swap)
    translated = copier.copy(function, set())
    key = digest(copier.seen)
    for clone in copier.clones:
        clone.__qualname__ += key  # compiled code is linked by name, and an edited helper keeps its name
    return Translated(translated, key)


def translate_model(function: Callable[..., Any]) -> Translated:
    """numba cannot read a generator from a global. Each run seeds them all anyway, so numba's own stands in for it."""
    modules = {np.random.Generator: _generator_module(), np.random.RandomState: np.random, random.Random: random}
    return translate(function, lambda value: modules.get(type(value), value))


@functools.cache
def _generator_module() -> types.ModuleType:
    """The functions of np.random under the names of a Generator's methods. numba names any that it cannot compile."""
    module = types.ModuleType(np.random.__name__)
    for name, method in inspect.getmembers(np.random.Generator, callable):
        if not name.startswith("_"):
            setattr(module, name, getattr(np.random, "randint" if name == "integers" else name, method))
    return module


def uncompiled(
    function: Callable[..., Any], swap: Callable[[Any], Any] = lambda value: value, builtins: Any = __builtins__
) -> Any:
    """A copy in which no helper is compiled, not even by the user's own decorator. Its errors have their lines.

    It sees `swap` of each of its other globals.
    """
    return _Copier(None, swap, builtins).copy(function, set())


def may_jump(function: Callable[..., Any]) -> bool:
    """Whether its result may change abruptly with its arguments: it, or a helper, compares or rounds."""
    codes = codes_of(function)
    for step in (step for code in codes for step in dis.get_instructions(code)):
        if step.opname == "COMPARE_OP" or (step.opname == "BINARY_OP" and step.argrepr.rstrip("=") in ("//", "%")):
            return True
    return any(_ROUNDING.intersection(code.co_names) for code in codes)


def may_stay_scalar(function: Callable[..., Any]) -> bool:
    """Whether it, or a helper, names a function that numba does not vectorise, or has a power that may not be whole."""
    reached: list[Any] = []
    codes = codes_of(function, reached.append)
    for before, step in (pair for code in codes for pair in itertools.pairwise(dis.get_instructions(code))):
        is_whole = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and type(before.argval) is int
        if step.opname == "BINARY_OP" and step.argrepr.startswith("**") and not is_whole:
            return True
    names = {getattr(value, "__name__", "") for value in reached if callable(value)}
    return bool(_SCALAR & names.union(*(code.co_names for code in codes)))


def may_differ_in_numba(function: Callable[..., Any]) -> bool:
    """Whether it, or a helper, has what numba may give another meaning than Python: truths, high powers or `try`."""
    codes = codes_of(function)
    for before, step in (pair for code in codes for pair in itertools.pairwise(dis.get_instructions(code))):
        is_square = before.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and before.argval == 2
        if step.opname in ("COMPARE_OP", "UNARY_INVERT") or (step.argrepr in ("**", "**=") and not is_square):
            return True
    return any(map(has_handler, codes))


def has_handler(code: types.CodeType) -> bool:
    return bool(code.co_exceptiontable) and any(step.opname == "PUSH_EXC_INFO" for step in dis.get_instructions(code))


def codes_of(function: Callable[..., Any], meet: Callable[[Any], object] = lambda value: None) -> list[types.CodeType]:
    """The code of the function and of its helpers. `meet` is given each of their other globals."""
    copier = _Copier(None, meet)
    copier.copy(function, set())
    return [code for clone in copier.clones for code in nested_codes(clone.__code__)]


class _Copier:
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
        """`value` as compiled code should see it. `names` are the attributes that the code may ask of a module."""
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            value = value.py_func
        if isinstance(value, types.ModuleType):
            return self._module(value, names, path)
        if isinstance(value, types.FunctionType) and not _is_library(value):
            if id(value) not in self._copies:
                return self._function(value)
            self.seen.append(self._copies[id(value)][0])
            return self._copies[id(value)][1]
        if not self._compiler:
            return self._swap(value)
        self.seen.append(Fingerprint(value).digest)
        if type(value) is np.ndarray:
            return value.copy("K")  # numba keeps only the address of a large one, whose contents could then change
        return _SWAPS.get(id(value)) or self._swap(value)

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
                setattr(stand_in, name, _bound(self.copy(methods[name], names), stand_in))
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
        if code.co_kwonlyargcount and not code.co_flags & inspect.CO_VARARGS:  # numba cannot call with those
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
    return inlined(call)


def _is_library(function: types.FunctionType) -> bool:
    """By where it lies too, since a user's helper may be called `utils` or `profile` like a library."""
    package = (function.__module__ or "").partition(".")[0]
    return package in _LIBRARIES and function.__code__.co_filename.startswith((sys.prefix, sys.base_prefix, "<frozen"))
