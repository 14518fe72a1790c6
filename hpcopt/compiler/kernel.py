"""Kernels: functions that are compiled when first needed, kept in the cache, and called from Python or by address."""

import ctypes
import functools
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.compiler import arguments, backend, cache, functions
from hpcopt.compiler.arrays import WORD
from hpcopt.compiler.builder import Builder, Module
from hpcopt.compiler.functions import Signature
from hpcopt.compiler.sources import sources_of, text_hash
from hpcopt.compiler.values import INT, ArrayType, Type, make_tuple, type_of, words_of

_MOST_CALL_FORMS = 16  # Each new dtype object makes a new form, and unpickled arrays can bring any number of those.
_lock = threading.RLock()
_loaded: dict[str, Signature] = {}
_pending = threading.local()  # This holds the exception of a callback until the kernel that called it has returned.


class _CallForm(NamedTuple):
    """All that a call from Python needs, for arguments of exactly one set of classes."""

    steps: int
    entry: int
    signature: Signature
    new_result: Any
    kept: Any  # This keeps alive the objects whose addresses are in use.


class Kernel:
    def __init__(self, function: Any, key: str = "") -> None:
        """A closure needs a `key` that identifies all that it captures."""
        functools.update_wrapper(self, function)
        self._function, self._key = function, key
        self._signatures: dict[tuple[Type, ...], Signature] = {}
        self._forms: list[_CallForm] = []

    def __call__(self, *given: Any) -> Any:
        for form in self._forms:
            if (words := _call(form, given))[0]:
                return form.signature.result and _result(form.signature, words)
        contiguous = _contiguous(given)
        form = self._form(contiguous)
        words = _call(form, contiguous)
        _copy_back(given, contiguous)
        return form.signature.result and _result(form.signature, words)

    def emit(self, builder: Builder, *given: Any) -> Any:
        """A kernel that another calls is still compiled only once. The two are linked when they are loaded."""
        signature = self._compiled(functions.passed_types(builder, given))
        builder.module.links.add(signature.symbol)
        return functions.call_defined(builder, signature, given, is_linked=True)

    def prepare(self, *given: Any) -> None:
        """Compile or load the kernel for arguments like these, without calling it."""
        self._compiled(tuple(map(type_of, given)))

    def address(self, *kinds: Type) -> int:
        """Return the address at which `call_at` can call the kernel with arguments of these types."""
        with _lock:
            return backend.address_of(self._compiled(kinds).symbol)

    def assembly(self, *kinds: Type) -> str:
        return backend.assembly(str(self._translated(kinds)[0]))

    def symbol(self, *kinds: Type) -> str:
        function, compiler = self._function, sources_of(Kernel.symbol)  # type: ignore[arg-type]
        place = text_hash(Path(function.__code__.co_filename)), function.__code__.co_firstlineno, function.__qualname__
        return "k" + cache.digest(place, self._key, kinds, sources_of(function), compiler, backend.identity())

    def _translated(self, kinds: tuple[Type, ...]) -> tuple[Module, Signature]:
        module = Module()
        signature = functions.define(module, self._function, kinds, self.symbol(*kinds))
        functions.define_entry(module, signature, kinds)
        return module, signature

    def _compiled(self, kinds: tuple[Type, ...]) -> Signature:
        with _lock:
            if kinds not in self._signatures:
                if not _load(symbol := self.symbol(*kinds)):
                    cache.announce(True)
                    module, signature = self._translated(kinds)
                    code = backend.machine_code(str(module))
                    cache.announce(False)
                    cache.write(symbol, pickle.dumps((signature, module.links, code)))
                    backend.load(code)
                    _loaded[symbol] = signature
                self._signatures[kinds] = _loaded[symbol]
            return self._signatures[kinds]

    def _form(self, given: tuple[Any, ...]) -> _CallForm:
        steps, kept = arguments.steps_for(given)
        for form in self._forms:
            if np.array_equal(form.kept[0], steps):
                return form
        with _lock:
            signature = self._compiled(tuple(map(type_of, given)))
            entry = backend.address_of(f"{signature.symbol}.entry")
        size = 2 + len(words_of(signature.result)) if signature.result else 1
        form = _CallForm(steps.ctypes.data, entry, signature, ctypes.c_uint64 * size, (steps, kept))
        self._forms = [form, *self._forms[: _MOST_CALL_FORMS - 1]]
        return form


def kernel(function: Callable[..., Any], key: str = "") -> Kernel:
    return Kernel(function, key)


def _load(symbol: str) -> bool:
    """Load a kernel from the cache, after those that it calls. Return whether it is now in the process."""
    if symbol not in _loaded and (payload := cache.read(symbol)):
        signature, links, code = pickle.loads(payload)
        if all(map(_load, links)):
            backend.load(code)
            _loaded[symbol] = signature
    return symbol in _loaded


@functools.cache
def _enter() -> Any:
    words, pointer = ArrayType(WORD), ctypes.c_void_p
    prototype = ctypes.PYFUNCTYPE(ctypes.c_int32, ctypes.py_object, pointer, pointer, pointer)
    return prototype(Kernel(arguments.enter).address(INT, words, INT, words))


def _call(form: _CallForm, given: tuple[Any, ...]) -> Any:
    """ctypes raises any exception that the kernel has set. A failure without one comes from a callback."""
    if _enter()(given, form.steps, form.entry, words := form.new_result()):
        raise vars(_pending).pop("error")
    return words


def _result(signature: Signature, words: Any) -> Any:
    assert signature.result
    result = arguments.unpacked(signature.result, iter(words[1:]))
    if signature.hands_over:
        _release(words[-1])
    return result


_release = Kernel(functions.release)


def _contiguous(value: Any) -> Any:
    if isinstance(value, tuple):
        return make_tuple(type(value), map(_contiguous, value))
    return value.copy() if isinstance(value, np.ndarray) and not value.flags.c_contiguous else value


def _copy_back(given: Any, contiguous: Any) -> None:
    if isinstance(given, tuple):
        for pair in zip(given, contiguous, strict=True):
            _copy_back(*pair)
    elif given is not contiguous and given.flags.writeable:
        given[...] = contiguous


class Callback:
    """A Python function behind an address, which kernels call with `call_at`. Its exceptions pass through them."""

    def __init__(self, function: Callable[..., object], *kinds: Any) -> None:
        """`kinds` are the ctypes of its arguments."""

        @ctypes.CFUNCTYPE(ctypes.c_int32, *kinds)
        def call(*given: Any) -> int:
            try:
                function(*given)
            except BaseException as error:
                _pending.error = error
                return -1
            return 0

        self._call = call
        self.address = int(ctypes.cast(call, ctypes.c_void_p).value or 0)
