"""The last net under the compiler: a result is computed again by the interpreter, and must come out the same."""

import contextlib
import itertools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcopt.errors import Halt
from hpcopt.introspection.tracebacks import locate, quote
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.diagnosis import likely_causes
from hpcopt.usercode.readings import Reading
from hpcopt.usercode.steps import Steps, differences
from hpcopt.usercode.whole_numbers import WatchedInt

_ALLOWANCE_SECONDS, _SHARE = 2.0, 0.03  # Checks may take this long, plus this share of the time since the first.
_MOST_SECONDS = 1.0  # The steps of one trajectory may take this long.
_MOST_WATCHED = 2000  # So many steps of a model that draws are searched for faults of whole numbers.
# Relative changes of a candidate, and the multiple of their effect that rounding may have. The large one shows the
# size of terms that cancel at a minimum of 0.
_PERTURBATIONS = ((1e-13, 10), (1e-10, 10), (1e-2, 1e-7))


class Disagreement(Halt):
    """Compiled code has given another result than the interpreter."""


class Checker:
    def __init__(self, function: Adapted) -> None:
        self._function, self._doubts = function, list[str]()
        self._began, self._spent, self._has_warned = time.monotonic(), 0.0, False

    def check(
        self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], interpreted: Callable[[np.ndarray], Any]
    ) -> list[str]:
        """Return any warnings, and raise Disagreement if the two results differ by more than rounding explains."""
        return self._if_cheap(lambda: self._compare(candidate, compiled, interpreted))

    def follow(self, trajectory: Callable[[], list[Steps]]) -> list[str]:
        """Check each step of a model's trajectory, as `check` does one result."""
        return self._if_cheap(lambda: self._compare_steps(trajectory))

    def whole_number_fault(self, parts: list[Steps]) -> Disagreement | None:
        """Look along a trajectory for a power of whole numbers that numba gets wrong, without comparing any results."""
        WatchedInt.faults.clear()
        for steps in parts:
            interpret, deadline = steps.interpreter(Reading(whole=WatchedInt)), time.monotonic() + _MOST_SECONDS
            for step in np.random.default_rng(0).permutation(len(steps.times))[:_MOST_WATCHED].tolist():
                with contextlib.suppress(Exception), np.errstate(all="ignore"):
                    interpret(step)
                if time.monotonic() > deadline:
                    break
        for place, what in WatchedInt.faults.items():
            name = self._function.name
            return Disagreement(f"{name} computes {what}. Make the base a float, such as 2.0\n{quote(*place)}")
        return None

    def _if_cheap(self, compare: Callable[[], None]) -> list[str]:
        began, self._doubts = time.monotonic(), []
        if self._spent <= _ALLOWANCE_SECONDS + _SHARE * (began - self._began):
            with np.errstate(all="ignore"):
                compare()
            self._spent += time.monotonic() - began
        return list(dict.fromkeys(self._doubts))

    def _compare_steps(self, trajectory: Callable[[], list[Steps]]) -> None:
        try:
            parts = trajectory()
        except Halt:
            raise
        except Exception:
            return  # A run that meets this error will fail.
        name = self._function.name
        for steps in parts:
            for found in differences(steps, time.monotonic() + _MOST_SECONDS):
                if isinstance(found, Exception):
                    self._report(found, "a value")
                    continue
                when = "" if np.isnan(found.time) else f"at t = {found.time:.6g}, "
                text = f"{when}{name} gives {found.compiled:.9g} when compiled, but {found.interpreted:.9g} in Python"
                if not found.is_rounding:
                    raise self._disagreement(f"{text}, for {found.name}")
                if not self._has_warned:
                    self._has_warned = True
                    self._doubts.append(
                        f"{text}, for {found.name}. The model is within rounding of one of its thresholds there, so "
                        f"either could be meant. Move the threshold a little\n{self._function.place}"
                    )

    def _report(self, error: Exception, compiled: object) -> None:
        name = self._function.name
        if not isinstance(error, ArithmeticError | ValueError):
            raise Disagreement(
                f"{name} gives {compiled} when compiled, but raises {error!r} in Python\n{locate(error)}"
            )
        self._doubts.append(
            f"at a result, Python raises {type(error).__name__} in {name}, where compiled code goes on with "
            f"infinity or NaN. Check that this is what you mean\n{locate(error)}"
        )

    def _disagreement(self, text: str) -> Disagreement:
        causes = "".join(f". {cause}" for cause in likely_causes(self._function))
        return Disagreement(f"{text}, so its results cannot be trusted{causes}\n{self._function.place}")

    def _compare(
        self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], interpreted: Callable[[np.ndarray], Any]
    ) -> None:
        try:
            ours, name = np.asarray(compiled(candidate), float), self._function.name
        except Exception:
            return  # A run that meets this error will fail.
        if not np.isfinite(ours).all():
            return
        try:
            theirs = np.asarray(interpreted(candidate.copy()), float)
        except Exception as error:
            self._report(error, ours)
            return
        gap = np.abs(ours - theirs)
        if (gap <= 1e-7 * np.abs(ours)).all() or (gap <= self._noise(candidate, compiled, ours)).all():
            return
        raise self._disagreement(f"{name} gives {ours} when compiled, but {theirs} in Python")

    def _noise(self, candidate: np.ndarray, compiled: Callable[[np.ndarray], Any], ours: np.ndarray) -> np.ndarray:
        """Estimate the effect of rounding, which is large where terms cancel, at the edge of a jump, and in chaos."""
        signs = np.where(np.arange(len(candidate)) % 2, 1.0, -1.0)
        size = np.where(candidate == 0, np.abs(candidate).max(initial=0) or 1.0, np.abs(candidate))
        noise = 1e-7 * np.abs(ours)
        for (change_size, share), direction in itertools.product(
            _PERTURBATIONS, (signs, -signs, np.abs(signs), -np.abs(signs))
        ):
            with contextlib.suppress(Exception):  # The changed candidate may lie outside the bounds.
                change = np.abs(np.asarray(compiled(candidate + change_size * direction * size), float) - ours)
                noise = np.fmax(noise, share * np.where(np.isfinite(change), change, 0))
        return np.asarray(noise)
