"""What the ranks show, in words and as a table."""

from typing import Any

import numpy as np

from hpcopt.analysis.benchmarking import significance
from hpcopt.analysis.benchmarking.contests import Benchmark
from hpcopt.analysis.benchmarking.ranking import MeanRanks, Rankings
from hpcopt.analysis.statistics import RISK
from hpcopt.analysis.wording import counted

MOST_CONTESTS, MOST_NAMED = 4, 6


def lines_of(rankings: Rankings, most: int | None = None) -> list[str]:
    if not rankings.outcomes:
        return ["There are no ranks yet: no instance has the same runs of all the settings."]
    lines = []
    for outcome in rankings.outcomes[:most]:
        where = f" at {outcome.contest.problem}" if outcome.contest.problem else ""
        names = _names(rankings.benchmark, outcome, outcome.order.tolist(), with_ranks=True)
        lines.append(f"Mean ranks{where} over {counted(len(outcome.ranks), 'instance')}: {names}.")
        lines.append(verdict(rankings.benchmark, outcome))
    if most and (more := len(rankings.outcomes[most:])):
        lines.append(f"hpcopt.analysis.ranks has the ranks of {counted(more, 'more set')} of problem parameters.")
    return [*lines, " ".join([rankings.rule, *rankings.notes])]


def verdict(benchmark: Benchmark, outcome: MeanRanks) -> str:
    (count, size), (best, *others) = outcome.ranks.shape, outcome.order.tolist()
    needed, test = significance.instances_for_a_pair(size), f"Friedman's test, {p_text(outcome.friedman.p_value)}"
    too_few = f"with {size:,} settings, it takes at least {needed} to show that one trails the best"
    if not outcome.differ and count < significance.instances_for_any_difference(size):
        return f"These instances are too few to show any difference: {too_few}."
    if not outcome.differ:
        return f"No difference is shown ({test})." + f" The instances are few: {too_few}." * (count < needed)
    if count < needed:
        return f"The settings differ ({test}), but the instances are too few to say which: {too_few}."
    leader, close = benchmark.name(outcome.contest.settings[best]), [at for at in others if not outcome.is_worse[at]]
    start, confidence = f"The settings differ ({test})", f"{100 * (1 - RISK):g} % confidence"
    if len(close) == len(others):
        return f"{start}, but none is shown to trail {leader}, which ranks first."
    worse = _names(benchmark, outcome, [at for at in others if outcome.is_worse[at]])
    beaten = worse if close or size == 2 else "each of the others"
    rivals = f" It cannot be told apart from {_names(benchmark, outcome, close)}." if close else ""
    return f"{start}. With {confidence}, on most instances {leader} beats {beaten}.{rivals}"


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _names(benchmark: Benchmark, outcome: MeanRanks, places: list[int], with_ranks: bool = False) -> str:
    names = [
        benchmark.name(outcome.contest.settings[at]) + f" ({outcome.means[at]:.2f})" * with_ranks
        for at in places[:MOST_NAMED]
    ]
    *first, last = names + [f"{len(places) - MOST_NAMED:,} more"] * (len(places) > MOST_NAMED)
    between, before_last = ("; ", "; and ") if any("," in name for name in names) else (", ", " and ")
    return between.join(first) + before_last * bool(first) + last


def report_tables(rankings: Rankings) -> dict[str, Any]:
    import pandas

    benchmark, rows = rankings.benchmark, []
    for outcome in rankings.outcomes:
        for at in outcome.order.tolist():
            behind, ahead, p_value = (column[at] for column in outcome.signs)
            is_best = np.isnan(p_value)
            verdict = "trails the first" if outcome.is_worse[at] else "not shown to trail"
            row = {
                "setting": benchmark.name(outcome.contest.settings[at]),
                "mean rank": f"{outcome.means[at]:.2f}",
                "instances": len(outcome.ranks),
                "behind the first on": "" if is_best else behind,
                "ahead of it on": "" if is_best else ahead,
                "adjusted p": "" if is_best else f"{p_value:.2g}",
                "verdict": "ranks first" if is_best else verdict,
            }
            rows.append({"problem": outcome.contest.problem, **row} if outcome.contest.problem else row)
    return {"Ranks over the instances": pandas.DataFrame(rows)} if rows else {}
