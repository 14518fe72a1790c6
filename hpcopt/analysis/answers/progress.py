"""How much of its job a store holds."""

from typing import NamedTuple

import numpy as np

from hpcopt.analysis.access import blocks
from hpcopt.analysis.statistics.rounds import next_round
from hpcopt.analysis.wording import counted
from hpcopt.store import FAILED, MISSING, Store
from hpcopt.store.searches import allowance_of, findings_of, is_searched


class RunTotals(NamedTuple):
    """Counts over all points, which take no memory for each."""

    finished: int
    failed: int
    begun: int  # So many points have a finished run.
    complete: int  # So many have all their runs.

    @classmethod
    def of(cls, store: Store) -> "RunTotals":
        totals = np.zeros(4, np.int64)
        for status in (block.read("status") for block in blocks(store)):
            is_finished = status != MISSING
            flags = is_finished, status == FAILED, is_finished.any(axis=1), is_finished.all(axis=1)
            totals += list(map(np.count_nonzero, flags))
        return cls(*totals.tolist())


def progress_lines(store: Store, fate: str) -> list[str]:
    """The failed runs and their `fate`, what a race or a search has made, and last whether the job is unfinished."""
    study, totals = store.study, RunTotals.of(store)
    finished, failed, begun, complete = totals
    lines = [f"Failed, and {fate}: {counted(failed, 'run')}."] * bool(failed)
    points = counted(study.kept_points, "point")
    if is_searched(study) and finished:
        lines.append(f"Search: {counted(finished, 'run')}, at {begun:,} of {points}.")
    elif "racing" in study.job and 0 < finished < study.kept_runs:
        survivors = f"{complete:,} of {points} had all {study.count:,} runs"
        lines.append(f"Racing: {survivors}; {finished:,} of the full grid's {study.kept_runs:,} runs were made.")
    return lines + unfinished_lines(store, totals)


def unfinished_lines(store: Store, totals: RunTotals | None = None) -> list[str]:
    study, (finished, failed, begun, _) = store.study, totals or RunTotals.of(store)
    if not finished:
        return []
    if is_searched(study):
        budget = counted(allowance_of(study).budget, "run")
        return [f"Unfinished: the search has not yet spent its budget of {budget}."] * (findings_of(study) is None)
    if finished == study.kept_runs:
        return []
    if "racing" in study.job:
        is_on = finished == failed or next_round(store) is not None
        return ["Unfinished: the race is not over."] * bool(is_on)
    empty = study.kept_points - begun
    without = f", with none at {counted(empty, 'point')}" if empty else ""
    return [f"Unfinished: this rests on {finished:,} of {study.kept_runs:,} runs{without}."]
