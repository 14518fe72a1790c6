"""What summaries and reports show of a Be-CoDiS fit, beside its front."""

import functools

import numpy as np

from hpcopt.analysis.findings import Finding, warning
from hpcopt.analysis.fronts.runs import ByPick, Panel, ProblemView, Runs, Sheet
from hpcopt.analysis.wording import in_columns
from hpcopt.becodis import findings
from hpcopt.becodis.meanings import IF_FAILED, meaning_of, plain_name
from hpcopt.becodis.stored import MOST_ERROR, country_fits, date_of, fixed_values

_MOST_NAMED = 4


class OutbreakView(ProblemView):
    objective_prefix = "relative error of "
    pick_variables = ("forecast_error",)

    def warnings(self, runs: Runs) -> list[Finding]:
        missed = [
            f"the {measure} in {fit.name} by " + (f"{100 * error:.0f} %" if error < 10 else "over 1000 %")
            for fit in country_fits(runs)
            for measure, error in fit.misses().items()
        ]
        more = [f"{len(missed) - _MOST_NAMED} more series"] * (len(missed) > _MOST_NAMED)
        text = (
            f"the fit failed, so do not use its numbers. It misses {' and '.join(missed[:_MOST_NAMED] + more)} "
            f"(the limit is {100 * MOST_ERROR:.0f} % of what was reported after the start). {IF_FAILED}"
        )
        return [warning(text)] if missed else []

    def shown(self, runs: Runs, parameter: str, value: float) -> str:
        return date_of(runs, value) if plain_name(parameter) == "control_day" else f"{value:.4g}"

    def meaning(self, parameter: str) -> str:
        unit, meaning = meaning_of(parameter)
        return meaning if plain_name(parameter) == "control_day" else f"{meaning} ({unit})"

    def panels(self, runs: Runs) -> dict[str, list[Panel]]:
        from hpcopt.becodis import figures  # matplotlib is slow to load, and a summary does not need it.

        title = "Fit and forecast against the reports" if "forecast_error" in runs else "Fit against the reports"
        kinds = {
            title: figures.curves,
            "New counts per week": figures.weekly,
            "Residuals": figures.residuals,
            "Reproduction number over time": figures.reproduction,
        }
        countries = range(len(runs.labels["country"]))
        return {title: [functools.partial(draw, country=k) for k in countries] for title, draw in kinds.items()}

    def by_pick(self, runs: Runs) -> list[ByPick]:
        if "forecast_error" not in runs:
            return []
        series = {
            f"{fit.name} {measure}": runs["forecast_error"][:, :, fit.number, runs.labels["measure"].index(measure)]
            for fit in country_fits(runs)
            for measure in fit.errors
        }
        end, errors = date_of(runs, runs.study.details["last_fitted_day"]), np.stack(list(series.values()), axis=2)
        heading = f"Forecast error, on the reports after {end} that the fit did not see"
        return [ByPick(heading, "Forecast error on unseen reports", "series", list(series), errors)]

    def findings(self, runs: Runs) -> list[str]:
        return findings.finding_lines(country_fits(runs))

    def assumptions(self, runs: Runs) -> list[str]:
        fixed = fixed_values(runs)
        rows = [[f"  {name}", self.shown(runs, name, value), self.meaning(name)] for name, value in fixed.items()]
        heading = "Assumed, not fitted (the defaults are for Ebola, and the reproduction numbers rest on these)"
        return [heading, *in_columns(rows), ""] if rows else []

    def lines(self, runs: Runs) -> list[str]:
        wrong = _wrong_countries(runs)
        missed = [name for name, verdict, cases, _ in wrong if verdict == "missed" and cases < 1]
        false = [name for name, verdict, cases, _ in wrong if verdict == "false" and cases >= 1]
        lines = [
            f"Missed by the best compromise (reported cases, modelled none): {', '.join(missed) or 'none'}.",
            f"False in the best compromise (modelled cases, reported none): {', '.join(false) or 'none'}.",
        ]
        return lines if "final_cases" in runs else []

    def tables(self, runs: Runs) -> dict[str, Sheet]:
        columns = ["country", "verdict", "cases in the best run", "runs"]
        wrong: dict[str, Sheet] = {"Missed and false countries of the compromise": (columns, _wrong_countries(runs))}
        return wrong | findings.finding_sheets(runs, country_fits(runs))


def _wrong_countries(runs: Runs) -> list[tuple[str, str, float, int]]:
    """List the countries that the compromise gets wrong: name, verdict, cases in the best run, and runs."""
    if "final_cases" not in runs:
        return []
    cases, infected = runs["final_cases"][:, -1], runs.study.constants["infected"].data > 0
    wrong = ((cases >= 1) != infected).sum(axis=0)
    return [
        (runs.labels["place"][k], "missed" if infected[k] else "false", cases[runs.best, k], int(wrong[k]))
        for k in np.flatnonzero(wrong)
    ]


view = OutbreakView()
