"""Chooses the length of each step and the method for it, and judges the step by its error.

A solve can write down the ends of its steps as a plan, which others then follow. Differences between those are smooth
in the parameters, where independent solves would differ by their errors. A follower stops at its own events and
switches, so the plan leaves those out. An entry is negated if the steps after it are stiff, and the last is infinite.
A follower that meets trouble, or an entry of 0, leaves the plan and chooses its own steps.
"""

from typing import Any

import numpy as np

from hpcopt.kernels.memory import LANES
from hpcopt.kernels.vectors import floating, larger, smaller, unsigned, where
from hpcopt.stepping import layout
from hpcopt.stepping.layout import (
    AIM,
    CURSOR,
    END,
    EXPLICIT,
    FINISH,
    IS_GOOD,
    MESH,
    NOW,
    PHASE,
    PROPOSAL,
    STEP,
    STIFF,
    STOP,
    VOTES,
    SolveOptions,
)
from hpcopt.stepping.settling import moment

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 5.0, 0.2
_FOLLOWERS_ERROR = 1e3  # Where a switch can move, a follower's step may have so many times the tolerance.
_TO_STIFF, _TO_EXPLICIT = 8, 4  # A solve changes its method once so many more steps have voted for that than against.


def _goal(lanes: Any) -> Any:
    return smaller(lanes[STOP], lanes[FINISH])


def choose(options: SolveOptions, lanes: Any, is_used: Any) -> None:
    """Aim at the plan's next point, or else as proposed. The last two steps before a goal share the way to it."""
    longest = where(lanes[layout.GOAL] == float(layout.STEADY), np.inf, options.max_step)
    now, goal, length = lanes[NOW], _goal(lanes), smaller(lanes[PROPOSAL], longest)
    left = goal - now
    aim = where(left <= 1.05 * length, goal, now + smaller(length, 0.5 * left))
    aim = where(is_used, where(lanes[MESH] > 0.0, smaller(lanes[MESH], goal), aim), now)
    lanes[AIM], lanes[END], lanes[STEP], lanes[layout.AHEAD] = aim, aim, aim - now, moment(lanes, aim)
    lanes[layout.CUT], lanes[layout.IS_UNSETTLED] = 0.0, 0.0


def _root_bits(values: Any) -> Any:
    """Divide a float's bits by about 10. That takes the same root of the float, to within a few per cent."""
    bits = unsigned(values)
    return (bits >> np.uint64(3)) - (bits >> np.uint64(5)) + (bits >> np.uint64(7))


def accept(lanes: Any, is_used: Any) -> None:
    """Do all that `judge` and `conclude` would, if every lane follows a plan without trouble and has no switch."""
    lanes[IS_GOOD], lanes[PROPOSAL] = where(is_used, 1.0, 0.0), lanes[STEP]


def judge(options: SolveOptions, lanes: Any, is_used: Any, is_finite: Any) -> None:
    """Set IS_GOOD, and propose the next step."""
    length, is_planned, one = lanes[STEP], lanes[MESH] > 0.0, np.float64(1)
    is_trusted = is_planned & is_finite & (not options.has_switches)
    error = where(is_trusted, 1.0, lanes[layout.ERROR] * (1 / options.counts.states))
    error = where(is_finite, error, np.inf)
    factor = where(error < np.inf, _SAFETY * floating(unsigned(one) + _root_bits(one) - _root_bits(error)), 0.0)
    # A step that the goal has cut short says nothing against a longer one.
    longest = larger(lanes[PROPOSAL], _MOST_GROWTH * length)
    proposal = where(factor > _MOST_GROWTH, longest, larger(factor, _MOST_SHRINKING) * length)
    lanes[PROPOSAL] = where(is_trusted, length, proposal)
    lanes[IS_GOOD] = where(is_used & (error <= where(is_planned, _FOLLOWERS_ERROR**2, 1.0)), 1.0, 0.0)


def conclude(lanes: Any, phase: int) -> None:
    """Count the step, and change the method or give up where that is called for."""
    is_good, is_alone, length, now = lanes[IS_GOOD] > 0.0, lanes[MESH] == 0.0, lanes[STEP], lanes[NOW]
    if phase == EXPLICIT:
        votes = larger(lanes[VOTES] + lanes[layout.VOTE], 0.0)
        # A stiff step is dear, and the method may have yet to be compiled.
        is_far = (lanes[FINISH] - now > 100.0 * length) & (lanes[STOP] - now > 10.0 * length)
        is_won = (votes >= float(_TO_STIFF)) & is_far
    else:
        votes = where(lanes[layout.VOTE] * lanes[PROPOSAL] < length, lanes[VOTES] + 1.0, 0.0)
        is_won = votes >= float(_TO_EXPLICIT)
    is_won &= is_good & is_alone & (lanes[END] < _goal(lanes))
    lanes[VOTES] = where(is_won, 0.0, where(is_good & is_alone, votes, lanes[VOTES]))
    following, tries = (
        where(is_won, float(STIFF - phase), float(phase)),
        lanes[layout.TRIES] + where(is_alone, 1.0, 0.0),
    )
    following = where(tries >= lanes[layout.LIMIT], float(layout.TOO_LONG), following)
    is_stuck = (lanes[PROPOSAL] <= larger(2e-15 * now, 1e-100)) & (~is_good | (is_alone & (lanes[END] < _goal(lanes))))
    following = where(is_stuck, float(layout.BLEW_UP), following)
    lanes[PHASE] = where(lanes[PHASE] == float(phase), following, lanes[PHASE])
    lanes[layout.TRIES], lanes[MESH] = tries, where(lanes[IS_GOOD] == 0.0, 0.0, lanes[MESH])


def begin_plan(lane: Any, plans: Any, planning: int) -> None:
    """`lane` points to one lane of a block, here and below."""
    cursor = int(lane[layout.PLAN * LANES])
    if planning == layout.PLANNING:
        plans[cursor] = np.inf
    is_following = planning == layout.FOLLOWING and not lane[layout.RESTARTS * LANES]
    lane[CURSOR * LANES], lane[MESH * LANES] = cursor, abs(plans[cursor]) if is_following else 0.0


def write_plan(options: SolveOptions, lane: Any, plans: Any) -> None:
    """Note a good step, unless it has ended on a goal."""
    aim, cursor = lane[AIM * LANES], int(lane[CURSOR * LANES])
    if aim < min(lane[STOP * LANES], lane[FINISH * LANES]) or lane[layout.CUT * LANES]:
        if cursor - lane[layout.PLAN * LANES] + 1 < options.plan_size:
            plans[cursor], plans[cursor + 1] = -aim if lane[PHASE * LANES] == STIFF else aim, np.inf
            lane[CURSOR * LANES] = cursor + 1
        else:
            plans[cursor] = 0.0


def read_plan(lane: Any, plans: Any) -> None:
    """Move on past the points that a good step has reached. One that was cut has used its point up too."""
    is_used_up = lane[layout.CUT * LANES] > 0.0
    while 0.0 < lane[MESH * LANES] < np.inf and (is_used_up or lane[MESH * LANES] <= lane[END * LANES]):
        cursor, is_used_up = int(lane[CURSOR * LANES]), False
        if lane[PHASE * LANES] <= STIFF:
            lane[PHASE * LANES] = STIFF if plans[cursor] < 0.0 else EXPLICIT
        lane[CURSOR * LANES], lane[MESH * LANES] = cursor + 1, abs(plans[cursor + 1])
