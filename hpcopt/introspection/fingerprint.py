"""A fingerprint of all that some of the user's code can reach: its helpers, classes, globals and their data.

One walk gives a hash that changes whenever any of that does, and finds the random generators among it.
"""

import copyreg
import datetime
import dis
import hashlib
import importlib
import importlib.util
import io
import logging
import os
import random
import sys
import threading
import types
import uuid
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from hpcopt.introspection.tracebacks import is_user_file

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence, random.Random)
CODE = (types.FunctionType, types.BuiltinFunctionType, types.ModuleType, type)
_ATOMS = {type(None), type(...), bool, int, float, complex, str, bytes, range}
_INERT = (logging.Logger, type(threading.Lock()), type(threading.RLock()), types.GetSetDescriptorType)
_BY_NAME = {"getattr", "globals", "vars", "eval", "exec", "attrgetter", "__dict__"}
_TRANSIENT_MODULES = {"threading", "concurrent", "multiprocessing", "tempfile", "uuid"}
_MOST_ROUGH_STEPS, _MOST_ROUGH_NUMBERS = 200_000, 1_000_000


def code_parts(code: types.CodeType) -> list[Any]:
    """List the parts of a code object that decide what it does, which its file, its lines and its name do not."""
    signature = [code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags & 0x2AC]
    names = [code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars]
    return [code.co_code, code.co_exceptiontable, *signature, *names, code.co_consts]


def nested_codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_codes(constant)


def names_in(code: types.CodeType) -> set[str]:
    return {name for inner in nested_codes(code) for name in inner.co_names}


def is_user_module(module: Any) -> bool:
    about = getattr(module, "__dict__", {})
    if isinstance(file := about.get("__file__"), str):
        return is_user_file(file)
    folders = [path for path in about.get("__path__") or () if isinstance(path, str)]
    return about.get("__name__") == "__main__" or bool(folders and all(map(is_user_file, folders)))


def is_user_class(kind: type) -> bool:
    return kind.__module__ not in sys.modules or is_user_module(sys.modules[kind.__module__])


class Fingerprint:
    """A hash of all that `roots` reach. A `rough` one is quick, and skips what may differ between two loads."""

    def __init__(self, *roots: Any, rough: bool = False) -> None:
        self.generators: dict[str, Any] = {}  # Each is named by the global that leads to it.
        self.globals: dict[str, Any] = {}
        self.modules: dict[str, types.ModuleType] = {}  # The walk has met these modules of the user's.
        self._rough, self._roots, self._hash = rough, set(map(id, roots)), hashlib.sha256()
        self._visited: dict[int, tuple[int, Any]] = {}
        self.names: set[str] = set()  # The code uses these names of globals and attributes.
        # These namespaces are read by attribute. Each comes with the names in it that have been walked.
        self.namespaces: dict[int, tuple[dict[str, Any], set[str]]] = {}
        self._walk("", roots)
        while attributes := self._unread_attributes():
            for name, value in attributes:
                self._walk(name, [name, value])
        self.digest = self._hash.hexdigest()[:32]

    def _walk(self, name: str, values: Iterable[Any]) -> None:
        stack, steps = [(name, value) for value in values][::-1], 0
        while stack and not (self._rough and steps > _MOST_ROUGH_STEPS):
            self._name, value = stack.pop()
            if type(value) is _Global:
                self.globals.setdefault(value.name, value.value)
                self._name, value = value.name, value.value
            parts = self._parts(value)
            self._hash.update(b"%d;" % len(parts))
            stack += [(self._name, part) for part in reversed(parts)]
            steps += len(parts)

    def _unread_attributes(self) -> list[tuple[str, Any]]:
        """Find the module attributes still to walk. Modules get passed around, so any code may ask any for a name."""
        found = []
        for namespace, done in list(self.namespaces.values()):
            names = self.names & namespace.keys()
            if self.names & _BY_NAME:
                names |= {name for name in namespace if name[0] != "_"} - {"In", "Out", "exit", "quit", "get_ipython"}
            for name in sorted(name for name in names - done if not name.startswith("__")):
                found.append((name, _Global(f"{namespace.get('__name__')}.{name}", namespace[name])))
            done |= names
        return found

    def _note(self, *facts: object) -> list[Any]:
        self._hash.update(repr(facts).encode(errors="backslashreplace"))
        return []

    def _parts(self, value: Any) -> list[Any]:
        """Hash what the value is by itself, and return the values that it holds."""
        kind = type(value)
        if kind in _ATOMS or isinstance(value, np.generic):
            if self._rough and isinstance(value, float):
                return self._note(f"{value:.7g}")
            return self._note("path" if self._rough and kind is str and os.sep in value else value)
        if kind is tuple:
            return self._note("tuple") or list(value)
        if kind is types.CodeType:
            return code_parts(value)
        if isinstance(value, np.dtype | np.ufunc) and "vectorized" not in str(value):
            return self._note(repr(value))
        if kind is types.MethodType or (kind is types.BuiltinFunctionType and not isinstance(value.__self__, CODE)):
            return [value.__name__, getattr(value, "__func__", None), value.__self__]
        if id(value) in self._visited:
            return self._note("again", self._visited[id(value)][0])
        self._visited[id(value)] = len(self._visited), value
        return self._parts_of_code(value) if isinstance(value, CODE) else self._parts_of_data(value)

    def _parts_of_code(self, value: Any) -> list[Any]:
        if isinstance(value, types.ModuleType):
            if is_user_module(value):
                self.namespaces.setdefault(id(vars(value)), (vars(value), set()))
                self.modules[value.__name__] = value
            return self._note("module", value.__name__)
        if isinstance(value, type) and is_user_class(value):
            self._meet(value.__module__)
            members = [
                (name, member)
                for name, member in sorted(vars(value).items())
                if name != "_abc_impl" and (not name.startswith("__") or isinstance(member, types.FunctionType))
            ]
            return [value.__name__, value.__bases__, *members]
        if not isinstance(value, types.FunctionType):
            return self._note(value.__module__, value.__qualname__)
        held = [value.__defaults__, value.__kwdefaults__, *map(_contents, value.__closure__ or ())]
        if not is_user_file(value.__code__.co_filename) and id(value) not in self._roots:
            # A library's wrapper, such as a decorator makes, leads on to the user's function.
            return self._note(value.__module__, value.__qualname__) or held[2:]
        self._meet(value.__module__)
        names = names_in(value.__code__)
        self.names |= names
        if names & {"globals", "eval", "exec"}:
            self.namespaces.setdefault(id(value.__globals__), (value.__globals__, set()))
        read = [name for name in sorted(names & value.__globals__.keys()) if not name.startswith("__")]
        named = [_Global(name, value.__globals__[name]) for name in read]
        return [value.__code__, *held, tuple(vars(value).items()), *read, *named, *self._imported(value)]

    def _meet(self, module_name: str | None) -> None:
        if is_user_module(module := sys.modules.get(module_name or "")):
            assert module
            self.modules[module.__name__] = module

    def _imported(self, function: types.FunctionType) -> Iterator[types.ModuleType]:
        """Yield the user's modules that a function imports when it runs. An exact walk imports them at once."""
        steps = (step for code in nested_codes(function.__code__) for step in dis.get_instructions(code))
        for name in (step.argval for step in steps if step.opname == "IMPORT_NAME"):
            if name not in sys.modules and not self._rough:
                try:
                    if (spec := importlib.util.find_spec(name.partition(".")[0])) and is_user_file(spec.origin or "."):
                        importlib.import_module(name)
                except Exception:
                    continue  # The run will meet the same error.
            relative = f"{function.__globals__.get('__package__')}.{name}".rstrip(".")
            for found in (name.partition(".")[0], name, relative):
                if is_user_module(sys.modules.get(found)):
                    yield sys.modules[found]

    def _parts_of_data(self, value: Any) -> list[Any]:
        kind = type(value)
        if isinstance(value, GENERATORS):  # Each run sets a generator's state, so that is no part of the model.
            if value is random._inst or value is np.random.mtrand._rand:
                return self._note("the global", kind.__name__)
            name = self._name
            while name in self.generators:
                name += "'"
            self.generators[name] = value
            return self._note(kind.__name__)
        if kind is np.ndarray and not value.dtype.hasobject:
            return self._array(value)
        if kind is list or kind is dict:
            return self._note(kind.__name__) or list(value.items() if kind is dict else value)
        if kind is set or kind is frozenset:
            return sorted(value, key=_order_in_set)
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, staticmethod | classmethod):
            return [kind, value.__func__]
        if isinstance(value, _INERT):
            return [kind]
        if isinstance(value, io.IOBase):
            return self._note("file") if self._rough else self._file(value)
        state = getattr(value, "__dict__", None)
        state = state if type(state) is dict else {}
        if "py_func" in state:  # This is a function that numba compiles.
            signatures = [] if getattr(value, "_can_compile", True) else list(map(str, value.nopython_signatures))
            options = {key: option for key, option in value.targetoptions.items() if option}
            return [value.py_func, *signatures, repr(sorted(options.items()))]
        if "_dispatcher" in state:  # This is a function from numba.vectorize.
            return [state["_dispatcher"].py_func]
        if "__wrapped__" in state and not is_user_class(kind):  # This is a wrapper such as functools.cache.
            return [kind, value.__wrapped__]
        return self._instance(value, state)

    def _array(self, value: np.ndarray) -> list[Any]:
        self._note(value.shape, value.dtype.descr)
        if self._rough:
            value = value.flat[:: 1 + value.size // _MOST_ROUGH_NUMBERS]
            if value.dtype.kind == "f":  # The last bits depend on the CPU.
                with np.errstate(all="ignore"):
                    value = value.astype(np.float32)
        self._hash.update(value.tobytes())
        return []

    def _file(self, file: Any) -> list[Any]:
        name = getattr(file, "name", None)
        if isinstance(file, io.StringIO | io.BytesIO):
            return [file.getvalue()]
        if isinstance(name, str) and os.path.isfile(name) and not file.closed and not file.writable():
            with open(name, "rb") as source:
                return [hashlib.file_digest(source, "sha256").hexdigest()]
        return self._note("file", name)

    def _instance(self, value: Any, state: dict[str, Any]) -> list[Any]:
        kind = type(value)
        if kind.__module__.startswith("pandas") and hasattr(value, "to_numpy"):  # pandas keeps caches in `state`.
            return [kind, np.asarray(value.to_numpy()), *getattr(value, "axes", ())]
        is_transient = kind.__module__.partition(".")[0] in _TRANSIENT_MODULES
        if self._rough and (isinstance(value, os.PathLike | datetime.date) or is_transient):
            return [kind]
        try:
            reduce = copyreg.dispatch_table.get(kind)
            reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        except Exception:
            if isinstance(value, types.MappingProxyType):
                return list(value.items())
            if not self._rough and not (state and is_user_class(kind)):
                self._note(uuid.uuid4().hex)  # An object that cannot be examined never counts as the same.
            return [kind, tuple(state.items())]
        if isinstance(reduced, str):
            return [kind, reduced]
        parts = [tuple(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
        return [kind, *parts, tuple(state.items()) if is_user_class(kind) else None]


class _Global:
    def __init__(self, name: str, value: Any) -> None:
        self.name, self.value = name, value


def _order_in_set(member: Any) -> str:
    return repr(member) if type(member) in _ATOMS else Fingerprint(member).digest


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has not been assigned yet.
        return None
