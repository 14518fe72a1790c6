"""Measuring a pick by fresh runs. They had no part in choosing it, so their result is free of selection bias."""

from typing import NamedTuple

import numpy as np

from hpcopt.analysis.statistics import RISK, binomial, run_lengths
from hpcopt.analysis.statistics.goals import LOST, RESPONSE, SPENT, Goal
from hpcopt.analysis.statistics.reductions import student

# Each end of an interval is wrong with this probability. A search looks at fresh runs at most twice.
TAIL_RISK = RISK / 2


class Measurement(NamedTuple):
    """The goal's quantity: a hit rate, a mean, or the expected evaluations to a hit."""

    runs: int
    lost: int  # So many runs failed or have no value.
    value: float
    lower: float
    upper: float


def measured(values: dict[str, np.ndarray], goal: Goal, is_binary: bool) -> Measurement:
    """Measure one setting from its `goals.values_of`, which have a row for each instance. All count equally."""
    response, runs, lost = values[RESPONSE], int(np.isfinite(values[LOST]).sum()), int(np.nansum(values[LOST]))
    has_value = np.isfinite(response)
    counts = has_value.sum(axis=1)
    if not counts.all():
        return Measurement(runs, lost, np.nan, np.nan, np.nan)
    if goal.kind == "fastest":
        spent = values[SPENT][has_value]
        spent = np.nan_to_num(spent, nan=np.nanmean(spent) if np.isfinite(spent).any() else 0)
        lengths = run_lengths.Lengths(np.ones((1, len(spent)), bool), response[has_value][None] == 1, spent[None])
        return Measurement(runs, lost, run_lengths.expected(lengths)[0], *run_lengths.interval(lengths, RISK)[:, 0])
    mean = float((np.where(has_value, response, 0).sum(axis=1) / counts).mean())
    effective = len(counts) ** 2 / (1 / counts).sum()
    if is_binary and np.isin(response[has_value], (0, 1)).all():
        size = np.array([int(effective + 1e-9)])
        lower = binomial.lower_bound(np.floor(mean * size + 1e-9).astype(np.int64), size, TAIL_RISK)
        upper = binomial.upper_bound(np.ceil(mean * size - 1e-9).astype(np.int64), size, TAIL_RISK)
        return Measurement(runs, lost, mean, lower[0], upper[0])
    # With one run on each instance, the differences between instances cannot be told from chance.
    rows = [row[np.isfinite(row)] for row in response] if counts.min() > 1 else [response[has_value]]
    freedom = sum(len(row) - 1 for row in rows)
    variance = sum(len(row) * np.var(row - row[0]) for row in rows) / max(freedom, 1)
    half = float(student(freedom, RISK) * np.sqrt(variance / effective)) if freedom else np.inf
    return Measurement(runs, lost, mean, mean - half, mean + half)
