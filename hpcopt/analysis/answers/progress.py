"""How much of its job a store holds."""

import numpy as np

from hpcopt.analysis.statistics.rounds import next_round
from hpcopt.analysis.statistics.success import Tally
from hpcopt.analysis.wording import counted
from hpcopt.store import Store
from hpcopt.store.searches import allowance_of, findings_of, is_searched


def progress_lines(store: Store, counts: Tally, fate: str) -> list[str]:
    """The failed runs and their `fate`, what a race or a search has made, and last whether the job is unfinished."""
    study, finished, failed = store.study, int(counts.runs.sum()), int(counts.failed.sum())
    lines = [f"Failed, and {fate}: {counted(failed, 'run')}."] * bool(failed)
    points = counted(study.kept_points, "point")
    if is_searched(study) and finished:
        lines.append(f"Search: {counted(finished, 'run')}, at {np.count_nonzero(counts.runs):,} of {points}.")
    elif "racing" in study.job and 0 < finished < study.kept_runs:
        complete = f"{(counts.runs == study.count).sum():,} of {points} had all {study.count:,} runs"
        lines.append(f"Racing: {complete}; {finished:,} of the full grid's {study.kept_runs:,} runs were made.")
    return lines + unfinished_lines(store, counts)


def unfinished_lines(store: Store, counts: Tally) -> list[str]:
    study, finished = store.study, int(counts.runs.sum())
    if not finished:
        return []
    if is_searched(study):
        budget = counted(allowance_of(study).budget, "run")
        return [f"Unfinished: the search has not yet spent its budget of {budget}."] * (findings_of(study) is None)
    if finished == study.kept_runs:
        return []
    if "racing" in study.job:
        is_on = finished == counts.failed.sum() or next_round(store) is not None
        return ["Unfinished: the race is not over."] * bool(is_on)
    empty = study.kept_points - int(np.count_nonzero(counts.runs))
    without = f", with none at {counted(empty, 'point')}" if empty else ""
    return [f"Unfinished: this rests on {finished:,} of {study.kept_runs:,} runs{without}."]
