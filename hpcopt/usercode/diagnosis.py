"""Explaining mistakes in a user's model in terms of its own file and line."""

import contextlib
import dis
import itertools
import linecache
import re
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import is_user_file, locate, quote, wants_whole_number
from hpcopt.kernels.user_code import codes_of, has_handler
from hpcopt.usercode.callables import Adapted

COMPILE_ERRORS = (NumbaError, UnsupportedBytecodeError, NotImplementedError)
WHOLE_NUMBERS = (
    "Parameters and variables arrive as floats. Declare a parameter that is a whole number as in "
    'parameters={"n": hpcopt.Parameter(3, integer=True)}, or write int(...) where it is used'
)
_COMPILABLE = "A model may use arithmetic, if, math and numpy functions of numbers, and helpers that do the same"
_DRAWING = (
    "To draw random numbers, call functions of np.random or random, such as np.random.poisson(2.5), with no keywords. "
    "Each run seeds them"
)


class Returned(NamedTuple):
    value: Any
    place: str  # the return statement, quoted


def call(function: Adapted, *arguments: Any, strict: bool = False) -> Returned:
    """Run a function in the interpreter. If `strict`, the line that first makes a NaN or an infinity raises."""
    code = getattr(function.source, "__code__", None)
    line = code.co_firstlineno if code else 0

    def follow(frame: FrameType, event: str, _: object) -> None:
        nonlocal line
        if event == "return" and frame.f_code is code:
            line = frame.f_lineno

    # A profiler that is at work, such as cProfile, could not be put back. The place is then the function's first line.
    if is_following := sys.getprofile() is None:
        sys.setprofile(follow)
    try:
        with np.errstate(all="raise" if strict else "ignore", under="ignore"):
            value = function.call(*arguments)
    except FloatingPointError as error:
        raise InputError(f"the cost is NaN or infinite: {error}\n{locate(error)}") from None
    except Exception as error:
        advice = f"\n{WHOLE_NUMBERS}" * wants_whole_number(error)
        raise InputError(f"{function.name} raised {type(error).__name__}: {error}\n{locate(error)}{advice}") from None
    finally:
        if is_following:
            sys.setprofile(None)
    return Returned(value, quote(code.co_filename, line) if code else "")


def retraced(error: Exception, retrace: Callable[[np.ndarray], object] | None, candidates: np.ndarray) -> Exception:
    """Compiled code cannot say where it raised. This is the same error from the interpreter, which can."""
    for candidate in candidates if retrace else ():
        try:
            with np.errstate(all="ignore"):
                assert retrace
                retrace(candidate.copy())
        except type(error) as found:
            return found
        except Exception:
            continue
    return error


def likely_causes(function: Adapted) -> list[str]:
    """Why compiled code may differ from Python, judging by what the code holds."""
    codes = codes_of(function.call)
    steps = [step for code in codes for step in dis.get_instructions(code)]
    causes = []
    for code in codes:
        if line := _line_that_adds_truths(code):
            causes.append(
                f"Line {line} adds two truths. The sum of numpy's, such as x[0] > 1, is never more than True: write "
                "int(a > b) + int(c > d) to count them, or use | for either"
            )
    if any(map(has_handler, codes)):
        causes.append("Compiled code may go on with NaN where Python raises: use `if` in place of `try`")
    if not causes or any(step.argrepr in ("**", "**=") for step in steps):
        causes.append(
            "Compiled code has whole numbers that overflow and have no negative powers: write 2.0 for 2. It also keeps "
            "no state between calls"
        )
    return causes


def _line_that_adds_truths(code: CodeType) -> int | None:
    """Find a line that may add two comparisons. A number plus one comparison is the same in numba as in Python."""
    steps = list(dis.get_instructions(code))
    comparisons = sum(step.opname == "COMPARE_OP" for step in steps)
    for before, step in itertools.pairwise(steps):
        if comparisons > 1 and before.opname == "COMPARE_OP" and step.argrepr in ("+", "+=") and step.positions:
            return step.positions.lineno
    return None


def is_number(value: Any) -> bool:
    value = value[()] if isinstance(value, np.ndarray) else value
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


def describe(value: Any) -> str:
    return f"a tuple of {len(value)}" if isinstance(value, tuple) else f"a value of type {type(value).__name__}"


def compile_failure(error: Exception, function: Adapted) -> str:
    """The cause and the place, out of numba's many lines."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    noise = re.compile(r"Failed in \w+ mode|During:|File \"|Pass |\s*$")
    lines = [line for line in map(str.strip, text.splitlines()) if not noise.match(line)]
    while lines and "<intrinsic " in lines[0]:  # That is one of hpcopt's own loops, and the user's mistake is within.
        if not (inner := [at for at, line in enumerate(lines[:-1]) if line.startswith("TypingError: Failed in")]):
            break
        lines = lines[inner[0] + 1 :]
    cause = lines[0] if lines else type(error).__name__
    if cause.endswith(":") and len(lines) > 1:
        cause = f"{cause} {lines[1].removeprefix('>>> ')}"
    places = [(file, int(line)) for file, line in re.findall(r'File "([^"]+)", line (\d+)', text)]
    own = [place for place in places if is_user_file(place[0]) and linecache.getline(*place)]
    return f"{cause[:300]}\n{quote(*own[0]) if own else function.place}".rstrip()


@contextlib.contextmanager
def compiling(function: Adapted) -> Iterator[None]:
    try:
        yield
    except COMPILE_ERRORS as error:
        failure = compile_failure(error, function)
        advice = _DRAWING if re.search(r"(?i)random|rng|generator|rvs|\bstats\b", failure) else _COMPILABLE
        raise InputError(f"numba cannot compile the model: {failure}\n{advice}") from None
