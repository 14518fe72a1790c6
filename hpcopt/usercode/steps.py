"""The check of a compiled model at every step of a trajectory.

The interpreter begins each step from the compiled state. So rounding errors cannot grow, even in a chaotic model.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcopt.usercode.readings import Reading, perturbed

_OF_THE_VALUE, _OF_ITS_LARGEST, _OF_ALL_AT_THE_STEP = 1e-7, 1e-10, 1e-13  # Rounding may come to these shares.
_JUMP = 1e-4  # A value jumps if it changes by this share of its largest size.
_BLOWN_UP = 1e12  # A step with such numbers may overflow in one arithmetic and not in another.
_CHUNK, _MOST_SIZED = 256, 10_000  # Both count steps.


class Steps(NamedTuple):
    names: Sequence[str]  # These name the values that a step gives.
    times: np.ndarray  # The time is NaN for a sum over all times.
    states: np.ndarray  # Each step begins from its row of these.
    compiled: np.ndarray  # This has a row of values for each step.
    interpreter: Callable[[Reading], Callable[[int], Any]]
    is_carried_on: bool = False  # If this is set, the values are the next states.


class Difference(NamedTuple):
    name: str
    time: float
    compiled: float
    interpreted: float
    is_rounding: bool  # If this is set, rounding has tipped the model over a threshold.


def differences(steps: Steps, deadline: float) -> Iterator[Difference | Exception]:
    """Yield each difference and each error of the interpreter. Steps are shuffled, in case time runs out."""
    interpreter, compiled = functools.cache(steps.interpreter), steps.compiled
    some = compiled[:: 1 + len(compiled) // _MOST_SIZED]
    largest = np.where(np.isfinite(some), np.abs(some), 0).max(axis=0, initial=0)
    order = np.random.default_rng(0).permutation(len(compiled))

    def values(reading: Reading, step: int) -> Any:
        with contextlib.suppress(Exception):
            return np.array(interpreter(reading)(step), float)
        return None

    # The first chunks are short, since one step may be slow in the interpreter.
    ends = [end for end in (4, 16, 64, *range(_CHUNK, len(order), _CHUNK)) if end < len(order)]
    for chunk in map(np.sort, np.split(order, ends)):
        errors, rows, interpret = {}, [], interpreter(Reading())
        for step in chunk.tolist():
            try:
                rows.append(interpret(step) if np.isfinite(steps.states[step]).all() else compiled[step])
            except Exception as error:
                rows.append(compiled[step])
                errors[step] = error
        yield from (error for step, error in errors.items() if np.isfinite(compiled[step]).all())
        theirs = np.array(rows, float).reshape(compiled[chunk].shape)
        allowed = _OF_THE_VALUE * np.abs(compiled[chunk]) + _OF_ITS_LARGEST * largest
        for row in np.flatnonzero(~_agree(compiled[chunk], theirs, allowed).all(axis=1)).tolist():
            step = int(chunk[row])
            if found := _judged(steps, step, theirs[row], allowed[row], largest, values):
                yield found
            if time.monotonic() > deadline:
                return
        if time.monotonic() > deadline:
            return


def _agree(ours: np.ndarray, theirs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    return np.asarray(np.where(np.isfinite(ours), np.abs(ours - theirs) <= allowed, ~np.isfinite(theirs)))


def _judged(
    steps: Steps, step: int, theirs: np.ndarray, allowed: np.ndarray, largest: np.ndarray, values: Callable[..., Any]
) -> Difference | None:
    """Judge a step at which compiled and interpreted values differ. Return None if the difference is harmless."""
    ours, everything = steps.compiled[step], np.abs(np.append(steps.states[step], theirs))
    size = everything[np.isfinite(everything)].max(initial=0)
    allowed, is_plain = allowed + _OF_ALL_AT_THE_STEP * size, False
    is_wrong = ~_agree(ours, theirs, allowed) & ((size < _BLOWN_UP) | np.isfinite(ours + theirs))
    if is_wrong.any() and (plain := values(Reading(is_plain=True), step)) is not None:
        is_wrong &= ~_agree(ours, plain, allowed)
        is_plain = not _agree(theirs, plain, allowed).all()
    if not is_wrong.any():
        return None
    readings = [*perturbed(False), *perturbed(True) * is_plain]
    near = np.array([theirs, *(found for one in readings if (found := values(one, step)) is not None)])
    low, high = np.fmin.reduce(near), np.fmax.reduce(near)
    # In a sum over time, each term may be rounded another way.
    allowed = allowed + 10 * (high - low) * np.isnan(steps.times[step])
    is_near = np.where(np.isfinite(ours), (low - allowed <= ours) & (ours <= high + allowed), ~np.isfinite(near).all(0))
    is_jump = is_wrong & steps.is_carried_on & (np.abs(ours - theirs) > _JUMP * largest)
    for is_rounding, marks in ((False, is_wrong & ~is_near), (True, is_jump)):
        for at in np.flatnonzero(marks)[:1].tolist():
            return Difference(steps.names[at], steps.times[step], ours[at], theirs[at], is_rounding)
    return None
