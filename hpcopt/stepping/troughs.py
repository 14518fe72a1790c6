"""Looks after states near 0: one that cannot go negative must not, and one that regrows must keep its digits.

A state is UNSEEN until it has once been large, and SEEN afterwards. If it then falls under its absolute tolerance and
begins to multiply itself there, all that follows would be the growth of an error. So the solve begins again, and this
time the state is AWAITED and then FOLLOWED, with a relative tolerance alone. To follow every state would cost
thousands of steps for each that only dies away. A state that has truly passed through 0 is SIGNED, and is left alone.
One that regrows from below the range of floats has UNDERFLOWED, and the solve fails if it ever gets large again.
"""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import clip, fill, fma, larger, no_lane, smaller, where
from hpcopt.stepping import layout
from hpcopt.stepping.evaluation import TINY, stage_row, trial_rates
from hpcopt.stepping.layout import (
    ATOL,
    AWAITED,
    FOLLOWED,
    NOW,
    PHASE,
    SEEN,
    SIGNED,
    SMALL,
    STEP,
    UNDERFLOWED,
    UNSEEN,
    SolveOptions,
)
from hpcopt.stepping.tsitouras import LAST

_SEED = 1e-300  # No state dies away to less, or it could never show that it would regrow.
_FEWEST_LOOKS = 32  # A small state shows no error, so it is looked at at least so often in a solve.
_PROBE = 1e-280  # The rates at this value of a state tell how it meets 0.


def survey(options: SolveOptions, lanes: Any) -> tuple[Any, Any]:
    """Tell in which lanes the new state is finite, and in which it needs none of the care below."""
    keep_loops_rolled()
    rows, total, is_plain = options.rows, 0.0 * lanes[NOW], lanes[NOW] >= 0.0
    for state in range(options.counts.states):
        new, mark = lanes[rows.state + state], lanes[rows.marks + state]
        total += new
        is_large = (new > lanes[SMALL]) & (lanes[rows.y + state] > lanes[SMALL])
        is_plain &= (mark == SIGNED) | ((mark < SIGNED) & is_large)
    return abs(total) < np.inf, is_plain


def _leeway(options: SolveOptions, lanes: Any, size: Any) -> Any:
    """A step's error is a mean over the states, so one of them may have more than its tolerance."""
    return 2 * np.sqrt(float(options.counts.states)) * fma(lanes[layout.RTOL], size, lanes[ATOL])


def lift_interpolated(options: SolveOptions, lanes: Any, first: int) -> None:
    """Take away a dip below 0 that is within the interpolant's error."""
    keep_loops_rolled()
    for state in range(options.counts.states):
        value = lanes[first + state]
        if as_bits(value < 0.0):
            old, new = lanes[options.rows.y + state], lanes[options.rows.state + state]
            is_error = (
                (old >= 0.0) & (new >= 0.0) & (value < 0.0) & (-value < _leeway(options, lanes, larger(old, new)))
            )
            lanes[first + state] = where(is_error, 0.0, value)


def _blink(options: SolveOptions, lanes: Any, state: int) -> Any:
    """Return how far a state moves in a time so short that steps could hardly resolve it."""
    return 1e-11 * lanes[NOW] * abs(lanes[options.rows.slope + state])


def _meets_zero(options: SolveOptions, lanes: Any, state: int, is_used: Any) -> Any:
    """In a step that was refused, a state counts if it is as good as 0 and falls, as under a square root."""
    rows, is_good = options.rows, lanes[layout.IS_GOOD] > 0.0
    old, is_unsigned = lanes[rows.y + state], lanes[rows.marks + state] != SIGNED
    has_crossed = is_good & (old >= 0.0) & (lanes[rows.state + state] < 0.0)
    would_cross = (
        ~is_good
        & (old > 0.0)
        & (old <= lanes[ATOL] + _blink(options, lanes, state))
        & (fma(lanes[STEP], lanes[rows.slope + state], old) < 0.0)
    )
    return is_used & is_unsigned & (has_crossed | would_cross)


@internal
def keep_signs(options: SolveOptions, first: int, is_used: Any) -> None:
    """Ask the rates whether each state that has met 0 can pass through it. If not, lift it or refuse the step."""
    keep_loops_rolled()
    rows, lanes, is_met = options.rows, layout.lanes_from(options, first), no_lane()
    is_good = lanes[layout.IS_GOOD] > 0.0
    for state in range(options.counts.states):
        meets = _meets_zero(options, lanes, state, is_used)
        lanes[rows.trial + state] = where(
            meets, _PROBE, where(is_good, lanes[rows.state + state], lanes[rows.y + state])
        )
        is_met |= meets
    if not as_bits(is_met):
        return
    lanes[layout.TIME] = where(is_good, lanes[layout.END], lanes[NOW])
    trial_rates(options, first, rows.trial, rows.spare)
    share, is_lifted, has_signed = fill(1.0), no_lane(), no_lane()
    for state in range(options.counts.states):
        meets, fall = _meets_zero(options, lanes, state, is_used), -lanes[rows.spare + state]
        old, new = lanes[rows.y + state], lanes[rows.state + state]
        can_pass = fall > larger(1e-12 * abs(lanes[rows.slope + state]), 1e-100)
        # A solve that follows a plan has about the errors of the one that wrote it, and is to judge them no worse.
        is_near = -new <= _leeway(options, lanes, old) * where(lanes[layout.MESH] > 0.0, 10.0, 1.0)
        is_near |= larger(old, -new) < _blink(options, lanes, state)
        is_held, is_instant = meets & ~can_pass, 1e-10 * fall * lanes[layout.END] > _PROBE
        is_signed = meets & can_pass & is_good
        lanes[rows.marks + state] = where(is_signed, SIGNED, lanes[rows.marks + state])
        lanes[rows.state + state] = where(
            is_held & is_good, where(is_instant | (old == 0.0), 0.0, larger(1e-3 * old, _SEED)), new
        )
        lanes[rows.y + state] = where(is_held & ~is_good & is_instant, 0.0, old)
        has_signed |= is_signed
        is_lifted |= is_held & (is_good | is_instant)
        reach = clip(0.99 * old / (old - new), 0.05, 0.9)
        share = where(is_held & is_good & ~is_near & (reach < share), reach, share)
    # One state may have taken another below 0 with it, which shows only when the first is left where it is.
    share = where(has_signed & is_lifted & (share > 0.9), 0.9, share)
    is_refused = share < 1.0
    lanes[layout.IS_UNSETTLED] = where(is_refused, 0.0, where(is_lifted, 1.0, lanes[layout.IS_UNSETTLED]))
    lanes[layout.PROPOSAL] = where(is_refused, share * (lanes[layout.END] - lanes[NOW]), lanes[layout.PROPOSAL])
    lanes[layout.IS_GOOD] = where(is_refused, 0.0, lanes[layout.IS_GOOD])


def _multiplies(options: SolveOptions, lanes: Any, state: int) -> tuple[Any, Any]:
    """Tell whether a state grows at a steady rate for each unit of it, and not from a source. Return that rate too."""
    rows = options.rows
    before = lanes[rows.slope + state] / lanes[rows.y + state]
    after = lanes[stage_row(options, LAST) + state] / lanes[rows.state + state]
    is_steady = (before > 0.0) & (before < 2.0 * after) & (after < 2.0 * before)
    # A state that was seeded is out of balance with those that it feeds, so its rate at the start says nothing.
    was_seeded = (lanes[rows.y + state] == _SEED) & (abs(lanes[rows.state + state]) < TINY)
    return is_steady | (was_seeded & (after * lanes[STEP] > 0.5)), after


@internal
def update_marks(options: SolveOptions, first: int, is_used: Any) -> None:
    """Mark the states after a good step, and have the solve begin again if one has to be followed."""
    keep_loops_rolled()
    rows, lanes = options.rows, layout.lanes_from(options, first)
    is_good, small = is_used & (lanes[layout.IS_GOOD] > 0.0), lanes[SMALL]
    may_restart = is_good & (lanes[layout.MESH] == 0.0) & (options.atol == 0.0)
    must_restart = is_watched = no_lane()
    for state in range(options.counts.states):
        old, new, mark = lanes[rows.y + state], lanes[rows.state + state], lanes[rows.marks + state]
        is_large, is_followed = is_good & (new > small), mark < SEEN
        following = where(is_large & (mark >= UNSEEN), where(mark == AWAITED, FOLLOWED, SEEN), mark)
        if options.may_regrow[state]:
            multiplies, rate = _multiplies(options, lanes, state)
            is_lost = may_restart & multiplies & (mark == SEEN) & (old <= small)
            must_restart |= is_lost & (is_large | (rate * lanes[STEP] > 0.5))
            is_beyond_floats = may_restart & is_followed & (old < 1e5 * TINY)
            following = where(is_beyond_floats, where(multiplies, UNDERFLOWED, FOLLOWED), following)
            is_watched |= may_restart & (mark < SIGNED) & (old <= small)
            has_failed = is_large & (mark == UNDERFLOWED)
            lanes[PHASE] = where(has_failed, float(layout.UNDERFLOWS), lanes[PHASE])
            lanes[layout.CULPRIT] = where(has_failed, float(state), lanes[layout.CULPRIT])
            is_seeded = is_good & (old > 0.0) & (old < small) & (new >= 0.0) & (new < _SEED) & (mark < SIGNED)
            lanes[rows.state + state] = where(is_seeded, _SEED, new)
            lanes[layout.IS_UNSETTLED] = where(is_seeded, 1.0, lanes[layout.IS_UNSETTLED])
        is_gone = is_good & (lanes[rows.state + state] == 0.0) & (mark < SIGNED)
        lanes[rows.marks + state] = where(is_gone, where(is_followed, AWAITED, UNSEEN), following)
    longest = smaller(lanes[layout.PROPOSAL], lanes[layout.FINISH] * (1 / _FEWEST_LOOKS))
    lanes[layout.PROPOSAL] = where(is_watched, longest, lanes[layout.PROPOSAL])
    if as_bits(must_restart):
        _restart(options, lanes, must_restart)


def _restart(options: SolveOptions, lanes: Any, must_restart: Any) -> None:
    """Follow the small states that grow or, if that was not enough, all that might."""
    keep_loops_rolled()
    rows = options.rows
    for state in range(options.counts.states):
        mark, is_growing = lanes[rows.marks + state], _multiplies(options, lanes, state)[1] > 0.0
        is_chosen = (lanes[layout.RESTARTS] > 0.0) | (is_growing & (lanes[rows.y + state] <= lanes[SMALL]))
        is_chosen = (is_chosen & (options.may_regrow[state] > 0)) | (mark < SEEN) | (mark == AWAITED)
        following = where(is_chosen, AWAITED, UNSEEN)
        lanes[rows.marks + state] = where(must_restart & (mark != SIGNED), following, mark)
    lanes[layout.RESTARTS] += where(must_restart, 1.0, 0.0)
    lanes[PHASE] = where(must_restart, float(layout.NEW), lanes[PHASE])
    lanes[layout.IS_GOOD] = where(must_restart, 0.0, lanes[layout.IS_GOOD])
