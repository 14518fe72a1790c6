"""The panels of one country: the best compromise beside the reports, and its reproduction number."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from hpcopt.analysis.fronts.drawing import BEST_RUN, PICK_COLOURS, WARNING
from hpcopt.analysis.fronts.runs import Runs
from hpcopt.becodis.stored import CountryFit


def _axes(part: Any, fit: CountryFit, ylabel: str) -> Any:
    axes = part.add_subplot(title=fit.name, ylabel=ylabel)
    if fit.misses():
        axes.set_title(f"{fit.name}: the fit failed", color=WARNING)
    if "forecast_error" in fit.runs:
        axes.axvline(fit.dates[fit.last], color=BEST_RUN, linewidth=0.8)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=len(fit.days) < 366))
    return axes


def _styled_measures(fit: CountryFit) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield each fitted measure, its colour, and the style of its reports."""
    for measure, colour, marker in zip(fit.fitted, PICK_COLOURS, "os", strict=False):
        if measure in fit.errors:
            yield measure, colour, {"ls": "", "marker": marker, "markersize": 3, "color": colour, "mew": 0.6}


def _finish(axes: Any, fit: CountryFit, reported: list[np.ndarray]) -> None:
    if "forecast_error" in fit.runs and (highest := np.nan_to_num(reported).max(initial=0)):
        # A forecast that runs away must not flatten the reports.
        axes.set_ylim(top=min(axes.get_ylim()[1], 3 * highest))
    axes.set_ylim(bottom=1.15 * np.nan_to_num(reported).min(initial=0))  # A downward revision makes a week negative.
    axes.legend(fontsize="x-small", framealpha=0.8)


def curves(part: Any, runs: Runs, country: int) -> None:
    """Draw the compromise against the reports, including those that it did not see."""
    fit = CountryFit(runs, country)
    axes, dates, last, seen = _axes(part, fit, "cumulative count"), fit.dates, fit.last, fit.days <= fit.last
    for measure, colour, dots in _styled_measures(fit):
        line, reported = fit.fitted[measure], fit.reported[measure]
        axes.plot(dates[seen], reported[seen], alpha=0.6, label=f"{measure} reported", **dots)
        axes.plot(dates[seen], line[seen], color=colour, label=f"fit, error {fit.errors[measure]:.3g}")
        if "forecast_error" in runs:
            error = runs["forecast_error"][runs.best, -1, country, runs.labels["measure"].index(measure)]
            axes.plot(dates[~seen], reported[~seen], markerfacecolor="white", label="not seen by the fit", **dots)
            axes.plot(dates[last:], line[last:], "--", color=colour, label=f"forecast, error {error:.3g}")
    _finish(axes, fit, [fit.reported[measure] for measure in fit.errors])


def _dots(axes: Any, fit: CountryFit, days: np.ndarray, values: np.ndarray, label: str, style: dict[str, Any]) -> None:
    """Draw dots, which are hollow where the fit did not see the reports."""
    seen = days <= fit.last
    axes.plot(fit.dates[days[seen]], values[seen], alpha=0.6, label=label, **style)
    axes.plot(fit.dates[days[~seen]], values[~seen], markerfacecolor="white", **style)


def _line(axes: Any, fit: CountryFit, days: np.ndarray, values: np.ndarray, label: str, colour: str) -> None:
    """Draw a line, which is dashed where it is a forecast."""
    seen = int(np.sum(days <= fit.last))
    axes.plot(fit.dates[days[:seen]], values[:seen], color=colour, label=label)
    axes.plot(fit.dates[days[max(seen - 1, 0) :]], values[max(seen - 1, 0) :], "--", color=colour)


def weekly(part: Any, runs: Runs, country: int) -> None:
    fit = CountryFit(runs, country)
    axes = _axes(part, fit, "new in the week to that date")
    for measure, colour, dots in _styled_measures(fit):
        reported, fitted = fit.weekly(measure)
        _dots(axes, fit, fit.week_ends, reported, f"{measure} reported", dots)
        _line(axes, fit, fit.week_ends, fitted, f"{measure} fitted", colour)
    _finish(axes, fit, [fit.weekly(measure)[0] for measure in fit.errors])


def residuals(part: Any, runs: Runs, country: int) -> None:
    fit = CountryFit(runs, country)
    axes = _axes(part, fit, "residual: cumulative reported less fitted")
    axes.axhline(0, color="black", linewidth=0.8)
    for measure, _, dots in _styled_measures(fit):
        _dots(axes, fit, fit.days, fit.residuals(measure), measure, dots)
    axes.legend(fontsize="x-small", framealpha=0.8)


def reproduction(part: Any, runs: Runs, country: int) -> None:
    fit = CountryFit(runs, country)
    axes = _axes(part, fit, "reproduction number" + " without immunity" * (fit.inhabitants is None))
    axes.axhline(1, color=BEST_RUN, linewidth=0.8, linestyle=":")
    _line(axes, fit, fit.days, fit.reproduction_numbers, f"R0 = {fit.basic_reproduction_number:.3g}", "black")
    if 0 <= (day := fit.setting["control_day"]) < len(fit.days) and fit.setting["kappa"] > 0:
        date = fit.dates[int(day)]
        axes.plot(date, fit.reproduction_numbers[int(day)], "v", color=PICK_COLOURS[2], label=f"control from {date}")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="x-small", framealpha=0.8)
