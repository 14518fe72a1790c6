"""What the best compromise says of the outbreak, as lines of a summary and as tables."""

from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis.fronts.runs import Runs, Sheet
from hpcopt.analysis.wording import in_columns
from hpcopt.becodis import indicators
from hpcopt.becodis.meanings import meaning_of, plain_name
from hpcopt.becodis.stored import CountryFit, date_of, fixed_values


class Indicator(NamedTuple):
    name: str
    value: float
    date: str
    text: str  # This has the value and the date, as the summary shows them.


def _reproduction(fit: CountryFit) -> list[Indicator]:
    basic, numbers, end = fit.basic_reproduction_number, fit.reproduction_numbers[: fit.last + 1], fit.dates[fit.last]
    name = "reproduction number" + " without immunity" * (fit.inhabitants is None)
    found = [
        Indicator("R0, with no control or immunity", basic, "", f"{basic:.3g}"),
        Indicator(f"{name} at the end", numbers[-1], str(end), f"{numbers[-1]:.3g} on {end}"),
    ]
    if numbers[-1] < 1:
        day = np.flatnonzero(numbers >= 1).max(initial=-1) + 1
        found.append(Indicator(f"{name} under 1 from", np.nan, str(fit.dates[day]), str(fit.dates[day])))
    return found


def _dying(fit: CountryFit) -> list[Indicator]:
    if "deaths" not in fit.errors:
        return []
    p, end = fit.disease, str(fit.dates[fit.last])
    overall = indicators.overall_share_dying(p, fit.fitted["cases"][: fit.last + 1])
    first, last = indicators.share_dying(p, indicators.contacts_left(p, np.array([0, fit.last])))
    shares = [
        ("over the whole fit", overall, ""),
        ("at the start", first, str(fit.dates[0])),
        ("at the end", last, end),
    ]
    return [
        Indicator(f"share of cases who die, {when}", share, date, f"{100 * share:.3g} %" + f" on {date}" * bool(date))
        for when, share, date in shares
        if not np.isnan(share)
    ]


def _weeks(fit: CountryFit) -> list[Indicator]:
    found, ends = [], fit.week_ends[fit.week_ends <= fit.last]
    for source, counts in zip(("reported", "fitted"), fit.weekly("cases"), strict=True):
        if len(known := np.flatnonzero(~np.isnan(counts[: len(ends)]))):
            for which, week in (("highest", known[counts[known].argmax()]), ("last", known[-1])):
                date, name = str(fit.dates[ends[week]]), f"new cases in the {which} week, {source}"
                found.append(Indicator(name, counts[week], date, f"{round(counts[week]):,} in the week to {date}"))
    return sorted(found)


def _residuals(fit: CountryFit) -> list[Indicator]:
    found = []
    for measure in fit.errors:
        if not np.isnan(gaps := fit.residuals(measure)[: fit.last + 1]).all():
            day = int(np.nanargmax(np.abs(gaps)))
            date, name = str(fit.dates[day]), f"largest residual of {measure}, reported less fitted"
            found.append(Indicator(name, gaps[day], date, f"{gaps[day]:+,.0f} on {date}"))
    return found


def findings(fit: CountryFit) -> list[Indicator]:
    return [*_reproduction(fit), *_dying(fit), *_weeks(fit), *_residuals(fit)]


def _limits(fit: CountryFit) -> list[str]:
    """Say what the reports cannot have told the fit."""
    lines = []
    if "deaths" not in fit.errors:
        lines.append("  Deaths were not fitted, so fatality_early and fatality_late say nothing of how many die.")
    if fit.setting["control_day"] >= fit.last and fit.setting["kappa"] > 0:
        lines.append(
            "  Control begins after the last fitted report, so the reports do not determine control_day, kappa or "
            "fatality_late, nor a forecast that rests on them."
        )
    return lines


def finding_lines(fits: list[CountryFit]) -> list[str]:
    lines = []
    for fit in fits:
        source = "a fit that failed, so not to be used" if fit.misses() else "the best compromise"
        lines.append(f"{fit.name}, {fit.dates[0]} to {fit.dates[fit.last]}, from {source}")
        lines += [*in_columns([[f"  {found.name}", found.text] for found in findings(fit)]), *_limits(fit), ""]
    return lines


def _parameter_sheet(runs: Runs) -> Sheet:
    stored = zip(runs.labels["parameter"], runs["pick_parameters"][runs.best, -1], runs["bounds"][0], strict=True)
    values = [(name, value, "fitted" if low < high else "assumed") for name, value, (low, high) in stored]
    values += [(name, value, "assumed") for name, value in fixed_values(runs).items()]
    rows = []
    for name, value, source in values:
        (unit, meaning), date = meaning_of(name), date_of(runs, value) if plain_name(name) == "control_day" else ""
        rows.append((name, value, unit, date, source, meaning))
    return ["parameter", "value", "unit", "date", "source", "meaning"], rows


def _sheet(fit: CountryFit, heading: str, days: np.ndarray, columns: dict[str, Any]) -> Sheet:
    columns = {heading: fit.dates[days].astype(str).tolist()} | columns
    if "forecast_error" in fit.runs:
        columns["part"] = np.where(days <= fit.last, "fit", "forecast").tolist()
    return list(columns), list(zip(*columns.values(), strict=True))


def _week_sheet(fit: CountryFit) -> Sheet:
    columns = {}
    for measure in fit.errors:
        columns[f"new {measure} reported"], columns[f"new {measure} fitted"] = fit.weekly(measure)
    columns["reproduction number" + " without immunity" * (fit.inhabitants is None)] = fit.reproduction_numbers[7::7]
    return _sheet(fit, "week to", fit.week_ends, columns)


def _residual_sheet(fit: CountryFit) -> Sheet:
    days = np.flatnonzero(~np.isnan([fit.reported[measure] for measure in fit.errors]).all(axis=0))
    columns: dict[str, np.ndarray] = {}
    for measure in fit.errors:
        series = {"reported": fit.reported[measure], "fitted": fit.fitted[measure], "residual": fit.residuals(measure)}
        columns |= {f"{measure} {kind}": values[days] for kind, values in series.items()}
    return _sheet(fit, "date", days, columns)


def finding_sheets(runs: Runs, fits: list[CountryFit]) -> dict[str, Sheet]:
    rows = [(fit.name, *found[:3], "the fit failed" if fit.misses() else "") for fit in fits for found in findings(fit)]
    return {
        "The outbreak in the best compromise": (["country", "quantity", "value", "date", "warning"], rows),
        "Parameters of the best compromise": _parameter_sheet(runs),
        **{f"Week by week in {fit.name}": _week_sheet(fit) for fit in fits},
        **{f"Residuals in {fit.name}": _residual_sheet(fit) for fit in fits},
    }
