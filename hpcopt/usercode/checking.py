"""The last net under the compiler: a result is computed again by the interpreter, and must come out the same."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.errors import Halt
from hpcopt.tracebacks import locate
from hpcopt.usercode.callables import Adapted

_ALLOWANCE_SECONDS, _SHARE = 2.0, 0.03  # checks may take this long, and this share of the time since the first
# Relative changes of a candidate, and the multiple of their effect that rounding may have. The large one shows the
# size of terms that cancel at a minimum of 0.
_NUDGES = ((1e-13, 10), (1e-10, 10), (1e-2, 1e-7))


class Checker:
    def __init__(self, function: Adapted, warn: Callable[[str], None]) -> None:
        self._function, self._warn = function, warn
        self._began, self._spent = time.monotonic(), 0.0

    def check(
        self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], interpreted: Callable[[np.ndarray], Any]
    ) -> None:
        """Raises Halt if the two differ by more than rounding explains. Does nothing while checks are too costly."""
        began = time.monotonic()
        if self._spent <= _ALLOWANCE_SECONDS + _SHARE * (began - self._began):
            with np.errstate(all="ignore"):
                self._compare(candidate, compiled, interpreted)
            self._spent += time.monotonic() - began

    def _compare(
        self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], interpreted: Callable[[np.ndarray], Any]
    ) -> None:
        try:
            ours, name = np.asarray(compiled(candidate), float), self._function.name
        except Exception:
            return  # a run that meets this will fail
        if not np.isfinite(ours).all():
            return
        try:
            theirs = np.asarray(interpreted(candidate.copy()), float)
        except (ArithmeticError, ValueError) as error:
            self._warn(
                f"at a result, Python raises {type(error).__name__} in {name}, where compiled code goes on with "
                f"infinity or NaN. Check that this is what you mean\n{locate(error)}"
            )
            return
        except Exception as error:
            raise Halt(f"{name} gives {ours} when compiled, but raises {error!r} in Python\n{locate(error)}") from None
        gap = np.abs(ours - theirs)
        if (gap <= 1e-7 * np.abs(ours)).all() or (gap <= self._noise(candidate, compiled, ours)).all():
            return
        raise Halt(
            f"{name} gives {ours} when compiled, but {theirs} in Python, so its results cannot be trusted. Compiled "
            "code has 64-bit whole numbers, which overflow and have no negative powers: write 2.0 for 2. It also "
            f"keeps no state between calls\n{self._function.place}"
        )

    def _noise(self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], ours: np.ndarray) -> np.ndarray:
        """What rounding can do, which is much where terms cancel, at the edge of a jump, and in chaos."""
        signs = np.where(np.arange(len(candidate)) % 2, 1.0, -1.0)
        size = np.where(candidate == 0, np.abs(candidate).max(initial=0) or 1.0, np.abs(candidate))
        noise = 1e-7 * np.abs(ours)
        for (nudge, share), direction in itertools.product(_NUDGES, (signs, -signs, np.abs(signs), -np.abs(signs))):
            with contextlib.suppress(Exception):  # it may lie outside the bounds
                change = np.abs(np.asarray(compiled(candidate + nudge * direction * size), float) - ours)
                noise = np.fmax(noise, share * np.where(np.isfinite(change), change, 0))
        return np.asarray(noise)
