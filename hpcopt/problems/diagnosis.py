"""Explaining mistakes in a user's model in terms of its own file and line."""

import contextlib
import inspect
import linecache
import re
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from hpcopt.errors import InputError
from hpcopt.tracebacks import is_user_file, locate, quote

COMPILE_ERRORS = (NumbaError, UnsupportedBytecodeError, NotImplementedError)


class Returned(NamedTuple):
    value: Any
    place: str  # the return statement, quoted


def plain(function: Any) -> Any:
    """The Python function, whether or not the user has put a numba decorator on it."""
    return getattr(function, "py_func", function)


def arity(function: Any, role: str, forms: dict[int, str]) -> int:
    """How many arguments the function takes, which must be one of `forms`."""
    if not inspect.isfunction(plain(function)):
        raise InputError(f"{role} must be a plain function, not {function!r}")
    code = plain(function).__code__
    required = code.co_argcount - len(plain(function).__defaults__ or ())
    if not (fitting := [count for count in forms if required <= count <= code.co_argcount]):
        place = quote(code.co_filename, code.co_firstlineno)
        raise InputError(f"{role} must take {' or '.join(forms.values())}, but takes {code.co_argcount}\n{place}")
    return min(fitting)


def call(function: Any, *arguments: Any, strict: bool = False) -> Returned:
    """Run a function in the interpreter. If `strict`, the line that first makes a NaN or an infinity raises."""
    function = plain(function)
    code, line = function.__code__, function.__code__.co_firstlineno

    def follow(frame: FrameType, event: str, _: object) -> None:
        nonlocal line
        if event == "return" and frame.f_code is code:
            line = frame.f_lineno

    # A profiler that is at work, such as cProfile, could not be put back. The place is then the function's first line.
    if is_following := sys.getprofile() is None:
        sys.setprofile(follow)
    try:
        with np.errstate(all="raise" if strict else "ignore", under="ignore"):
            value = function(*arguments)
    except FloatingPointError as error:
        raise InputError(f"the cost is NaN or infinite: {error}\n{locate(error)}") from None
    except Exception as error:
        raise InputError(f"{function.__name__} raised {type(error).__name__}: {error}\n{locate(error)}") from None
    finally:
        if is_following:
            sys.setprofile(None)
    return Returned(value, quote(code.co_filename, line))


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating)


def describe(value: Any) -> str:
    return f"a tuple of {len(value)}" if isinstance(value, tuple) else f"a value of type {type(value).__name__}"


def compile_failure(error: Exception, function: Callable[..., Any]) -> str:
    """The cause and the place, out of numba's many lines."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    noise = re.compile(r"Failed in \w+ mode|During:|File \"|Pass |\s*$")
    lines = [line.strip() for line in text.splitlines() if not noise.match(line)]
    cause = lines[0] if lines else type(error).__name__
    if cause.endswith(":") and len(lines) > 1:
        cause = f"{cause} {lines[1].removeprefix('>>> ')}"
    code = plain(function).__code__
    places = [(file, int(line)) for file, line in re.findall(r'File "([^"]+)", line (\d+)', text)]
    own = [place for place in places if is_user_file(place[0]) and linecache.getline(*place)]
    return f"{cause[:300]}\n{quote(*(own[0] if own else (code.co_filename, code.co_firstlineno)))}"


@contextlib.contextmanager
def compiling(function: Callable[..., Any]) -> Iterator[None]:
    try:
        yield
    except COMPILE_ERRORS as error:
        raise InputError(
            f"numba cannot compile the model: {compile_failure(error, function)}\n"
            "A model may use arithmetic, if, math and numpy functions of numbers, and helpers that do the same"
        ) from None
