"""What summaries and reports show of a Be-CoDiS fit, beside its front."""

import functools
import itertools
from typing import Any

import numpy as np

from hpcopt.analysis.calibration.runs import ByPick, Panel, Runs, View


class OutbreakView(View):
    objective_prefix = "relative error of "
    pick_variables = ("forecast_error",)

    def panels(self, runs: Runs) -> dict[str, list[Panel]]:
        from hpcopt.models.becodis.figures import curves  # matplotlib is slow to load, and a summary does not need it

        title = "Fit and forecast against the reports" if "forecast_error" in runs else "Fit against the reports"
        return {title: [functools.partial(curves, country=k) for k in range(len(runs.labels["country"]))]}

    def by_pick(self, runs: Runs) -> list[ByPick]:
        if "forecast_error" not in runs:
            return []
        end = np.datetime64(runs.study.details["start"]) + runs.study.details["last_fitted_day"]
        names = [" ".join(pair) for pair in itertools.product(runs.labels["country"], runs.labels["measure"])]
        errors = runs["forecast_error"].reshape(*runs["pick_norm"].shape, -1)
        heading = f"Forecast error, on the reports after {end} that the fit did not see"
        return [ByPick(heading, "Forecast error on unseen reports", "series", names, errors)]

    def lines(self, runs: Runs) -> list[str]:
        wrong = _wrong_countries(runs)
        missed = [name for name, verdict, cases, _ in wrong if verdict == "missed" and cases < 1]
        false = [name for name, verdict, cases, _ in wrong if verdict == "false" and cases >= 1]
        lines = [
            f"Missed by the best compromise (reported cases, modelled none): {', '.join(missed) or 'none'}.",
            f"False in the best compromise (modelled cases, reported none): {', '.join(false) or 'none'}.",
        ]
        return lines if "final_cases" in runs else []

    def tables(self, runs: Runs) -> dict[str, tuple[list[str], list[Any]]]:
        columns = ["country", "verdict", "cases in the best run", "runs"]
        return {"Missed and false countries of the compromise": (columns, _wrong_countries(runs))}


def _wrong_countries(runs: Runs) -> list[tuple[str, str, float, int]]:
    """For the compromise: country, verdict, cases in the best run, and number of runs with that verdict."""
    if "final_cases" not in runs:
        return []
    cases, infected = runs["final_cases"][:, -1], runs.study.constants["infected"].data > 0
    wrong = ((cases >= 1) != infected).sum(axis=0)
    return [
        (runs.labels["place"][k], "missed" if infected[k] else "false", cases[runs.best, k], int(wrong[k]))
        for k in np.flatnonzero(wrong)
    ]


view = OutbreakView()
