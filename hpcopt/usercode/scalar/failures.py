"""Says why numba could not compile a user's function, in terms of that function's own file and line."""

import linecache
import re

from hpcopt.errors import InputError
from hpcopt.introspection.tracebacks import is_user_file, quote
from hpcopt.usercode.callables import Adapted

_COMPILABLE = "A model may use arithmetic, if, math and numpy functions of numbers, and helpers that do the same"
_DRAWING = (
    "To draw random numbers, call functions of np.random or random, such as np.random.poisson(2.5), with no keywords. "
    "Each run seeds them"
)


def compile_failure(error: Exception, function: Adapted) -> str:
    """Pick the cause and the place out of numba's many lines."""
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


def model_failure(error: Exception, function: Adapted) -> InputError:
    failure = compile_failure(error, function)
    advice = _DRAWING if re.search(r"(?i)random|rng|generator|rvs|\bstats\b", failure) else _COMPILABLE
    return InputError(f"numba cannot compile the model: {failure}\n{advice}")
