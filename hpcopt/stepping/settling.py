"""Begins a smooth piece of a solve: lets the events happen that are due, sets the modes, and takes the rates afresh."""

from typing import Any

import numpy as np

from hpcopt.compiler.functions import internal
from hpcopt.kernels.hints import keep_loops_rolled
from hpcopt.kernels.memory import VECTOR
from hpcopt.kernels.reductions import as_bits
from hpcopt.kernels.vectors import fill, larger, no_lane, smaller, where
from hpcopt.stepping import layout
from hpcopt.stepping.evaluation import trial_rates
from hpcopt.stepping.layout import (
    AHEAD,
    ATOL,
    CHATTER,
    CULPRIT,
    CUT,
    DUE,
    EVENTS,
    FINISH,
    NOW,
    PHASE,
    PROPOSAL,
    SIGNED,
    SMALL,
    STOP,
    SolveOptions,
)
from hpcopt.system import events

MOST_STOPS = 1_000_000  # One solve may meet so many switches whose times are known.
MOST_CUTS = 3 * events.MOST_EVENTS  # It may meet so many others. The level of an event both rises and falls.
_STEPS_FOR_EACH = 50  # Each event or switch adds so many steps to the limit.
_ABSOLUTE_BELOW = 1e-5  # Errors are absolute in a state below this share of the smallest initial value that is not 0.
_CHATTER, _REPEAT = 800, 100  # Switches that follow at once count 1 each, and more if they are the same.


def moment(lanes: Any, time: Any) -> Any:
    """Return the span within which two times count as one, since rounding may have parted them."""
    return 1e-13 * larger(time, 1e-3 * lanes[FINISH])


def _fail(lanes: Any, has_failed: Any, phase: int) -> None:
    lanes[PHASE] = where(has_failed, float(phase), lanes[PHASE])


def _count_cuts(lanes: Any, is_cut: Any) -> None:
    """A switch chatters if the rates on both its sides push the state back onto it."""
    since = lanes[NOW] - lanes[layout.CUT_AT]
    is_at_once = (since < 1e-6 * lanes[layout.STEP]) | (since < 1e-8 * lanes[NOW])
    chatter = where(is_at_once, lanes[CHATTER] + where(lanes[CUT] - 1.0 == lanes[CULPRIT], 0.0 + _REPEAT, 1.0), 0.0)
    lanes[CHATTER] = where(is_cut, chatter, lanes[CHATTER])
    lanes[CULPRIT] = where(is_cut, lanes[CUT] - 1.0, lanes[CULPRIT])
    lanes[layout.CUT_AT] = where(is_cut, lanes[NOW], lanes[layout.CUT_AT])
    lanes[layout.CUTS] += where(is_cut, 1.0, 0.0)
    _fail(lanes, is_cut & ((chatter >= float(_CHATTER)) | (lanes[layout.CUTS] > float(MOST_CUTS))), layout.CHATTERS)


def _jump(options: SolveOptions, first: int, is_due: Any) -> Any:
    """Let events happen until none is due, and return the lanes in which any has."""
    keep_loops_rolled()
    rows, lanes, has_jumped = options.rows, layout.lanes_from(options, first), no_lane()
    count, guards = rows.slope - rows.held, options.counts.guards
    while as_bits(is_due):
        layout.call(options, first, VECTOR, layout.SETTLE, rows.y, rows.result)
        stop, happened, mistimed = (lanes[rows.result + count + report] for report in range(events.REPORTS))
        for state in range(options.counts.states if options.counts.memory else 0):
            is_moved = is_due & (lanes[rows.result + options.counts.held + state] != lanes[rows.y + state])
            mark = lanes[rows.marks + state]
            lanes[rows.marks + state] = where(is_moved & (mark == layout.UNDERFLOWED), layout.FOLLOWED, mark)
        for row in range(count):
            lanes[rows.held + row] = where(is_due, lanes[rows.result + row], lanes[rows.held + row])
        # If rounding has kept a mode from changing, it is read again twice as far after its time.
        lanes[STOP] = where(is_due, larger(stop, 2.0 * (lanes[NOW] + lanes[AHEAD]) - stop), lanes[STOP])
        is_mistimed = is_due & (mistimed > 0.0)
        is_due &= (happened > 0.0) & ~is_mistimed
        lanes[EVENTS] += where(is_due, 1.0, 0.0)
        is_endless = is_due & (lanes[EVENTS] > float(events.MOST_EVENTS))
        culprit = where(is_mistimed, mistimed, happened) + (guards - 1.0)
        lanes[CULPRIT] = where(is_mistimed | is_endless, culprit, lanes[CULPRIT])
        _fail(lanes, is_mistimed, layout.MISTIMED)
        _fail(lanes, is_endless, layout.ENDLESS)
        has_jumped, is_due = has_jumped | is_due, is_due & ~is_endless
    return has_jumped


def _note_signs(options: SolveOptions, lanes: Any, is_due: Any, is_cut: Any) -> None:
    """A switch at 0 is found just beyond it. The state is put back there, with the mode that lies beyond.

    A state may have been marked as SIGNED for a part of the step that the switch has cut off.
    """
    keep_loops_rolled()
    rows = options.rows
    for state in range(options.counts.states - options.counts.rises):
        y, mark = lanes[rows.y + state], lanes[rows.marks + state]
        y = where(is_cut & (y < 0.0) & (-y < 1e3 * lanes[ATOL]), 0.0, y)
        mark = where(is_cut & (mark == SIGNED), layout.UNSEEN, mark)
        lanes[rows.y + state], lanes[rows.marks + state] = y, where(is_due & (y < 0.0), SIGNED, mark)


def _set_scale(options: SolveOptions, lanes: Any, is_due: Any) -> None:
    """Choose the absolute tolerance and a first step. While all is 0, SMALL stays 0 too, and this is done again."""
    keep_loops_rolled()
    rows, finish, smallest, gained = options.rows, lanes[FINISH], fill(np.inf), fill(np.inf)
    span, until_stop = finish * (1 / options.time_count), lanes[STOP] - lanes[NOW]
    span = smaller(until_stop, span)
    for state in range(options.counts.states):
        size, gain = abs(lanes[rows.y + state]), abs(lanes[rows.slope + state]) * span
        smallest = where((size > 0.0) & (size < smallest), size, smallest)
        gained = where((gain > 0.0) & (gain < gained), gain, gained)
    smallest = where(smallest < np.inf, smallest, gained)
    is_known = smallest < np.inf
    smallest = smaller(smallest, options.observed_size)
    smallest, pace = where(smallest < np.inf, smallest, 1e-12 * options.output_size), fill(0.0)
    for state in range(options.counts.states):
        pace = larger(abs(lanes[rows.slope + state]) / (abs(lanes[rows.y + state]) + smallest), pace)
    atol = fill(options.atol) if options.atol else larger(lanes[layout.RTOL] * _ABSOLUTE_BELOW * smallest, 1e-290)
    lanes[ATOL] = where(is_due, atol, lanes[ATOL])
    lanes[SMALL] = where(is_due & is_known, atol / lanes[layout.RTOL], lanes[SMALL])
    proposal = where(pace > 0.0, where(pace * finish > 0.05, 0.05 / pace, finish), 1e-3 * finish)
    lanes[PROPOSAL] = where(is_due, proposal, lanes[PROPOSAL])


@internal
def settle(options: SolveOptions, first: int, is_due: Any) -> None:
    """Settle these lanes of one vector, which are at the time NOW."""
    keep_loops_rolled()
    rows, lanes = options.rows, layout.lanes_from(options, first)
    is_cut = is_due & (lanes[CUT] > 0.0)
    is_stop = is_cut | (is_due & (lanes[NOW] + moment(lanes, lanes[NOW]) >= lanes[STOP]))
    # After a guard has fallen, the modes are read just where it was seen to.
    lanes[layout.TIME], lanes[AHEAD] = lanes[NOW], where(is_cut | options.is_discrete, 0.0, moment(lanes, lanes[NOW]))
    lanes[layout.STOPS] += where(is_stop & ~is_cut, 1.0, 0.0)
    lanes[layout.LIMIT] += where(is_stop, float(_STEPS_FOR_EACH), 0.0)
    _fail(lanes, is_stop & (lanes[layout.STOPS] > float(MOST_STOPS)), layout.RESTLESS)
    if as_bits(is_cut):
        _count_cuts(lanes, is_cut)
    has_bounced = _jump(options, first, is_due) & is_cut
    if options.is_discrete:
        return
    # Events that come ever faster, like the bounces of a ball, would otherwise be passed over and not found endless.
    since = larger(lanes[NOW] - lanes[layout.EVENT_AT], 1e-10 * lanes[NOW])
    lanes[PROPOSAL] = where(has_bounced & (since < lanes[PROPOSAL]), since, lanes[PROPOSAL])
    lanes[layout.EVENT_AT] = where(has_bounced, lanes[NOW], lanes[layout.EVENT_AT])
    lanes[CHATTER] = where(has_bounced & options.may_accumulate, 0.0, lanes[CHATTER])
    # Wanted times that lie close together and far from 0 would lose their digits within one long step from there.
    is_far = (
        is_due & (lanes[layout.NEXT] == 0.0) & (lanes[DUE] > larger(0.99 * lanes[FINISH], lanes[NOW] + lanes[AHEAD]))
    )
    lanes[STOP] = where(is_far & (lanes[DUE] < lanes[STOP]) & (lanes[DUE] < lanes[FINISH]), lanes[DUE], lanes[STOP])
    _note_signs(options, lanes, is_due, is_cut)
    trial_rates(options, first, rows.y, rows.spare)
    for state in range(options.counts.states):
        lanes[rows.slope + state] = where(is_due, lanes[rows.spare + state], lanes[rows.slope + state])
    if as_bits(is_due & (lanes[SMALL] == 0.0)):
        _set_scale(options, lanes, is_due & (lanes[SMALL] == 0.0))
