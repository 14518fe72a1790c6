"""Checks an adaptive solve by more exact ones and, if they disagree, tries out which settings would do."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcopt.stepping import layout
from hpcopt.stepping.layout import SolveOptions

_FINEST_RTOL, _MOST_STEPS = 1e-13, 10_000_000
# The first check takes at least so many steps. It needs more where the solver cannot see the model's switches.
_STEPS, _STEPS_IF_UNTRACED = 200, 20_000
_RTOL = layout.RTOL - layout.FIRST


class SolveSettings(NamedTuple):
    rtol: float
    atol: float
    max_step: float
    step_limit: int


class Verdict(NamedTuple):
    errors: np.ndarray  # Each entry of a result differs by so much from that of a more exact solve.
    needed: dict[str, float]  # Each setting must be changed to this, unless it is NaN. If all are, none was found.


def judge(
    options: SolveOptions,
    record: np.ndarray,
    solve: Callable[[SolveOptions, np.ndarray], np.ndarray],
    gaps: Callable[[np.ndarray, np.ndarray], np.ndarray],
    allowed: float,
    found: np.ndarray,
) -> Verdict:
    """`solve` takes options and a record, and has given the result `found`. `gaps` compares one with a better one."""
    given = SolveSettings(record[_RTOL], options.atol, options.max_step, options.step_limit)
    span = float(options.times.max() + record[layout.LEAD - layout.FIRST])

    def finer(level: int, atol: float) -> SolveSettings:
        steps = (_STEPS if options.is_traced else _STEPS_IF_UNTRACED) * 5 ** (level - 1)
        longest = _rounded(min(span / steps, given.max_step / 2**level)) if span > 0 else given.max_step
        rtol = max(_rounded(given.rtol / 100**level), _FINEST_RTOL)
        return SolveSettings(rtol, _rounded(atol / 100**level), longest, min(given.step_limit * 10**level, _MOST_STEPS))

    @functools.cache
    def result(settings: SolveSettings) -> np.ndarray:
        changed = record.copy()
        changed[_RTOL :: options.rows.record_size] = settings.rtol
        return solve(options._replace(**{name: getattr(settings, name) for name in settings._fields[1:]}), changed)

    def agree(settings: SolveSettings, better: SolveSettings) -> bool:
        return bool((abs(gaps(result(settings), result(better))) <= allowed).all())

    errors, needed = gaps(found, result(finer(1, given.atol))), dict.fromkeys(given._fields, np.nan)
    if (abs(errors) <= allowed).all():
        return Verdict(errors, needed)
    # A given atol keeps the solver from following a state through a trough, so to go without is tried first.
    for level, atol in dict.fromkeys((level, atol) for atol in (0.0, given.atol) for level in (1, 2)):
        if agree(advice := finer(level, atol), best := finer(level + 1, atol)):
            for name in ("step_limit", "max_step", "rtol", "atol"):
                if agree(plainer := advice._replace(**{name: getattr(given, name)}), best):
                    advice = plainer
            changes = {name: new for name, new, old in zip(given._fields, advice, given, strict=True) if new != old}
            # If the given settings agree with the best, it was the first check that erred.
            return Verdict(gaps(found, result(best)), needed | changes)
    return Verdict(errors, needed)


def _rounded(number: float) -> float:
    """Advice is tried with just the digits that a message shows."""
    return float(f"{number:.2g}")
