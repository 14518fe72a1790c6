"""The answer for one set of problem parameters, and the phrases that all ways of finding it share."""

import math
from typing import NamedTuple

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.statistics.confirmation import Measurement, measured
from hpcopt.analysis.statistics.goals import Goal, values_of
from hpcopt.analysis.statistics.success import Groups, Success
from hpcopt.analysis.wording import counted, percent, settings, whole
from hpcopt.store import Store

NO_HIT = "No run hit, so no setting can be recommended. Check the reference and the tolerance."


class Answer(NamedTuple):
    """The recommended setting `pick`, or -1, with its hit rate, mean or evaluations to a hit."""

    lines: list[str]
    pick: int = -1
    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    advising: int = 0  # This many of the first lines tell the user to use the pick.


def name_of(groups: Groups, setting: int) -> str:
    return settings(groups.split(setting)[1])


def effort(evaluations: float, about: str = "") -> str:
    return "" if np.isnan(evaluations) else f", at {about}{whole(evaluations)} evaluations a run"


def runs_at(
    store: Store, goal: Goal, success: Success | None, points: np.ndarray, runs: slice
) -> dict[str, np.ndarray]:
    """Return `values_of` for some runs of one setting, whose `points` are sorted."""
    parts = [values_of(block, goal, success) for block in blocks(store, points)]
    return {name: np.concatenate([part[name][:, runs] for part in parts]) for name in parts[0]}


def record(found: Measurement, goal: Goal, noun: str, is_one_sided: bool = False) -> str:
    """Describe a measurement, as in '62.5 % of 80 fresh runs hit (95 % interval 51 % to 73.1 %)'."""
    runs, lost = counted(found.runs, noun), f"; {found.lost:,} failed or gave no value" * bool(found.lost)
    if np.isnan(found.value):
        return f"too few of the {runs} gave a value"
    if goal.kind == "fastest":
        interval = f"95 % interval {whole(found.lower)} to {whole(found.upper)}{lost}"
        if np.isinf(found.value):
            return f"none of the {runs} hit"
        return f"{runs} took {whole(found.value)} evaluations for each hit ({interval})"
    digits = digits_for(found.value, found.upper - found.lower)
    lower = goal.show(found.lower, digits) if goal.variable else percent(found.lower, down=True)
    interval = f"at least {lower}" if is_one_sided else f"95 % interval {lower} to {goal.show(found.upper, digits)}"
    if not goal.variable:
        return f"{percent(found.value)} of {runs} hit ({interval}{lost})"
    interval = "all gave the same" if found.lower == found.upper else interval
    return f"the {goal.subject} of {runs} is {goal.show(found.value, digits)} ({interval}{lost})"


def digits_for(value: float, width: float) -> int:
    """Return enough significant digits to tell the ends of an interval apart."""
    if not (0 < width < math.inf and value):
        return 6 if width else 10
    return int(np.clip(math.log10(abs(value) / width) + 3, 3, 12))


def held_out_line(store: Store, goal: Goal, success: Success | None, points: np.ndarray, is_rate: bool) -> str:
    """Say how a pick does at the `points` where it meets the held-out instances."""
    found = measured(runs_at(store, goal, success, points, slice(None)), goal, is_rate)
    where = f"On the {counted(len(points), 'held-out instance')}"
    if not found.runs or (np.isnan(found.value) and not found.lost):
        return f"{where}, the runs are still to come."
    remark = f", which is below {goal.shown_level}" if goal.kind == "cheapest" and found.upper < goal.level else ""
    return f"{where}, {record(found, goal, 'run')}{remark}."
