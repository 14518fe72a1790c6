"""Explains mistakes in a user's model in terms of its own file and line."""

import dis
import itertools
import sys
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import locate, quote, wants_whole_number
from hpcopt.usercode.bytecode import codes_of, has_handler
from hpcopt.usercode.callables import Adapted

WHOLE_NUMBERS = (
    "Parameters and variables arrive as floats. Declare a parameter that is a whole number as in "
    'parameters={"n": hpcopt.Parameter(3, integer=True)}, or write int(...) where it is used'
)


class Returned(NamedTuple):
    value: Any
    place: str  # This quotes the return statement.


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
    except InputError:
        raise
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
    """Return the same error as the interpreter raises it, since compiled code cannot say on which line it raised."""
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
    """List why compiled code may differ from Python, judging by what the code holds."""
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
