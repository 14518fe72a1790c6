"""The ranks as a table of the report, with a row for each setting."""

import numpy as np
import pandas

from hpcopt.analysis.benchmarking.ranking import Rankings


def report_tables(rankings: Rankings) -> dict[str, pandas.DataFrame]:
    benchmark, rows = rankings.benchmark, []
    for outcome in rankings.outcomes:
        for at in outcome.order.tolist():
            behind, ahead, p_value = (column[at] for column in outcome.signs)
            is_best = np.isnan(p_value)
            verdict = "trails the first" if outcome.is_worse[at] else "not shown to trail"
            rows.append(
                ({"problem": outcome.contest.problem} if outcome.contest.problem else {})
                | {
                    "setting": benchmark.name(outcome.contest.settings[at]),
                    "mean rank": f"{outcome.means[at]:.2f}",
                    "instances": len(outcome.ranks),
                    "behind the first on": "" if is_best else behind,
                    "ahead of it on": "" if is_best else ahead,
                    "adjusted p": "" if is_best else f"{p_value:.2g}",
                    "verdict": "ranks first" if is_best else verdict,
                }
            )
    return {"Ranks over the instances": pandas.DataFrame(rows)} if rows else {}
