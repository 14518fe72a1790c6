"""Carries values between Python and kernels.

Looking at each array of a named tuple from Python would take longer than many kernels run. So Python describes the
arguments once, as a list of steps. Compiled code follows those to check and unpack later arguments of the same types.
"""

import ctypes
import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcopt.compiler.arrays import WORD
from hpcopt.compiler.builder import Builder
from hpcopt.compiler.functions import fails, pointer_at
from hpcopt.compiler.library import intrinsic, offset
from hpcopt.compiler.values import (
    FLOAT,
    INT,
    Array,
    ArrayType,
    Kind,
    NumberType,
    TupleType,
    Type,
    Value,
    make_tuple,
    type_of,
    words_of,
)

_TUPLE, _ARRAY = len(Kind), len(Kind) + 1  # A step's action is one of these, or the kind of a number.
_PARENT, _PLACE, _ACTION, _CLASS, _SIZE, _DTYPE = range(_STEP := 6)
# These are places in words: that of an object's class, and those of the fields of numpy's PyArrayObject.
_CLASS_FIELD = object.__basicsize__ // 8 - 1
_DATA, _DIMENSIONS, _SHAPE, _, _, _DESCRIPTOR, _FLAGS = range(_CLASS_FIELD + 1, _CLASS_FIELD + 8)
_C_CONTIGUOUS = 1
_FLOAT, _BOOL = int(Kind.FLOAT), int(Kind.BOOL)
_copied_bytes = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)


def steps_for(arguments: tuple[Any, ...]) -> tuple[np.ndarray, list[Any]]:
    """Return the steps for `enter`, one for each object, and the classes and dtypes whose addresses they hold."""
    steps, kept = list[list[int]](), list[Any]()

    def visit(value: Any, parent: int, place: int) -> None:
        kind, own, dtype = type_of(value), len(steps), getattr(value, "dtype", None)
        action = int(kind.kind) if isinstance(kind, NumberType) else _ARRAY if isinstance(kind, ArrayType) else _TUPLE
        size = len(value) if action == _TUPLE else np.ndim(value)
        steps.append([parent, place, action, id(type(value)), size, id(dtype)])
        kept.extend([type(value), dtype])
        for number, part in enumerate(value if action == _TUPLE else ()):
            visit(part, own, number)

    visit(arguments, -1, 0)
    return np.append([len(steps), len(words_of(type_of(arguments)))], steps), kept


@intrinsic
def _python(builder: Builder, result: str, name: str, *arguments: Any) -> Any:
    """Call a function of Python's C interface. Addresses are passed as whole numbers, as 64-bit platforms allow."""
    code = builder.external(result, name, *arguments)
    if result == "i32":
        return builder.value(INT, f"sext i32 {code} to i64")
    return code and Value(FLOAT if result == "double" else INT, code)


@intrinsic
def _stack_words(builder: Builder, count: Value) -> Array:
    return Array(WORD, builder.emit(f"alloca i64, {count}"))


@intrinsic
def _as_floats(builder: Builder, words: Array) -> Array:
    return Array(np.dtype(float), words.code)


def _low_half(fields: Any, field: int) -> int:
    """Read a field that is a C int, which on the little-endian CPUs that hpcopt runs on is the low half of its word."""
    return int(np.int32(fields[field]))


def enter(arguments: int, steps: Any, entry: int, result: Any) -> None:
    """Unpack a Python tuple into words, and call a kernel's entry on them with Python's global lock released.

    `steps` begins with the number of steps and of words. If the arguments do not fit them, nothing is called, and the
    first word of `result` stays 0. Otherwise it becomes 1, and the kernel's result follows it.
    """
    objects, words, used = _stack_words(steps[0]), _stack_words(steps[1]), 0
    for number in range(steps[0]):
        at = 2 + number * _STEP
        action, size = steps[at + _ACTION], steps[at + _SIZE]
        value = (
            _python("i64", "PyTuple_GetItem", objects[steps[at + _PARENT]], steps[at + _PLACE]) if number else arguments
        )
        objects[number], fields = value, pointer_at(value)
        if fields[_CLASS_FIELD] != steps[at + _CLASS]:
            return
        if action == _TUPLE:
            if _python("i64", "PyTuple_Size", value) != size:
                return
            continue
        if action == _ARRAY:
            is_alike = fields[_DESCRIPTOR] == steps[at + _DTYPE] and _low_half(fields, _DIMENSIONS) == size
            if not (is_alike and _low_half(fields, _FLAGS) & _C_CONTIGUOUS):
                return
            words[used] = fields[_DATA]
            for axis in range(size):
                words[used + 1 + axis] = pointer_at(fields[_SHAPE])[axis]
        elif action == _FLOAT:
            _as_floats(words)[used] = _python("double", "PyFloat_AsDouble", value)
        elif action == _BOOL:
            words[used] = _python("i32", "PyObject_IsTrue", value)
        else:
            words[used] = _python("i64", "PyLong_AsUnsignedLongLongMask", value)
        used += 1 + size
    thread = _python("i64", "PyEval_SaveThread")
    has_failed = fails(entry, words, offset(result, 1))
    _python("void", "PyEval_RestoreThread", thread)
    if has_failed:
        raise
    result[0] = 1


def packed(value: Any) -> np.ndarray:
    """Lay out a tuple as a kernel reads it from an address. The caller keeps the tuple's arrays alive."""

    def words(part: Any) -> list[bytes]:
        if isinstance(part, tuple):
            return [word for inner in part for word in words(inner)]
        if isinstance(part, np.ndarray):
            if not part.flags.c_contiguous:
                raise ValueError("a kernel needs contiguous arrays")
            return [struct.pack(f"{1 + part.ndim}Q", part.ctypes.data, *part.shape)]
        return [struct.pack("d", part) if type_of(part) == FLOAT else struct.pack("Q", int(part) % 2**64)]

    return np.frombuffer(bytearray(b"".join(words(value))))


def unpacked(kind: Type, words: Iterator[int]) -> Any:
    """Return a kernel's result as Python's objects. Arrays are copied."""
    if isinstance(kind, TupleType):
        return make_tuple(kind.cls, [unpacked(part, words) for part in kind.parts])
    word = next(words)
    if isinstance(kind, NumberType):
        return struct.unpack("?qQd"[kind.kind], struct.pack("Q", word)[: 8 if kind.kind else 1])[0]
    shape = [next(words) for _ in range(kind.dimensions)]
    return np.ndarray(shape, kind.dtype, _copied_bytes(word, math.prod(shape) * kind.dtype.itemsize))
