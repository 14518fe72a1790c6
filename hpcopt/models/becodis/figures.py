"""The fitted curves of one country, beside its reports."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from hpcopt.analysis.calibration.panels import BEST_RUN, PICK_COLOURS
from hpcopt.analysis.calibration.runs import Runs


def curves(part: Any, runs: Runs, country: int) -> None:
    """The compromise against the reports, and against those that it did not see."""
    axes = part.add_subplot(title=runs.labels["country"][country], ylabel="cumulative count")
    fitted, reported = runs["fitted"][:, -1, country], runs.study.constants["reported"].data[country]
    days, last = np.arange(reported.shape[1]), runs.study.details["last_fitted_day"]
    dates, seen = np.datetime64(runs.study.details["start"]) + days, days <= last
    errors = runs["pick_objectives"][runs.best, -1, 2 * country : 2 * country + 2]
    for k, (measure, colour, marker) in enumerate(zip(runs.labels["measure"], PICK_COLOURS, "os", strict=False)):
        dots = {"linestyle": "", "marker": marker, "markersize": 3, "color": colour, "markeredgewidth": 0.6}
        line = fitted[runs.best, k]
        axes.fill_between(dates, fitted[:, k].min(axis=0), fitted[:, k].max(axis=0), color=colour, alpha=0.2, lw=0)
        axes.plot(dates[seen], reported[k, seen], alpha=0.6, label=f"{measure} reported", **dots)
        axes.plot(dates[seen], line[seen], color=colour, label=f"fit, error {errors[k]:.3g}")
        if "forecast_error" in runs:
            error = runs["forecast_error"][runs.best, -1, country, k]
            axes.plot(dates[~seen], reported[k, ~seen], markerfacecolor="white", label="not seen by the fit", **dots)
            axes.plot(dates[last:], line[last:], "--", color=colour, label=f"forecast, error {error:.3g}")
    if "forecast_error" in runs:
        axes.axvline(dates[last], color=BEST_RUN, linewidth=0.8)
        # A forecast that runs away must not flatten the reports.
        axes.set_ylim(top=min(axes.get_ylim()[1], 3 * np.nanmax(reported)))
    if len(runs) > 1:
        axes.fill_between([], [], color=BEST_RUN, alpha=0.3, lw=0, label=f"range of {len(runs)} runs")
    axes.set_ylim(bottom=0)
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=len(days) < 366))
    axes.legend(fontsize="x-small", framealpha=0.8)
