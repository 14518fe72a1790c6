"""The panels of a fit that go along time: a curve with its bands beside the data, and the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from hpcopt.analysis.figures.style import ACCENT, GREY, is_log_spaced, literal
from hpcopt.analysis.fits.fitted import Fitted
from hpcopt.analysis.fits.panels import BLUE

_BANDS = ("_prediction", "95 % of new observations", 0.15), ("", "95 % band of the mean", 0.35)
_SQUASHED = 40  # A side is logarithmic if half of its values would lie within one part in so many of its height.
_FAR_OFF = 30  # A residual beyond this would squash the others on a linear scale.
_MARKERS = {0: "o", -1: "v", 1: "^"}


def _time_axis(fit: Fitted, column: int, axes: Axes) -> None:
    """Set up the time axis. Dates are stored as days since 1970, which is also how matplotlib counts them."""
    times = fit.curve(column, "_time") if fit.about.get("conditions") else fit["curve_time"]
    first, last = np.nanmin(times), np.nanmax(times)
    if fit.about.get("is_curve") and not fit.about["dates"] and first > 0 and is_log_spaced(fit["observed_time"]):
        axes.set_xscale("log")
    elif first < last:
        axes.set_xlim(first - 0.02 * (last - first), last + 0.02 * (last - first))
    elif fit.about.get("conditions"):
        axes.set_xticks([])
    if fit.about["dates"]:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.xaxis.get_offset_text().set_fontsize(8)
    if last > (last_fitted := np.max(fit["observed_time"][fit["observed_is_held_out"] == 0])):
        axes.axvline(last_fitted, color=GREY, linestyle=":", linewidth=1)


def _dots(fit: Fitted, column: int, heights: np.ndarray, axes: Axes) -> None:
    for is_held_out, colour, label in ((False, "black", "data"), (True, ACCENT, "held out")):
        rows = fit.observations(column, is_held_out)
        size = 3.5 if len(rows) < 200 else 1.5
        for side, marker in _MARKERS.items():
            if len(some := rows[fit.sides[rows] == side]):
                style = {"markerfacecolor": "none", "markersize": 1.5 * size} if side else {"markersize": size}
                name = f"{'below' if side < 0 else 'above'} this limit" if side else label
                axes.plot(fit["observed_time"][some], heights[some], marker, color=colour, label=name, **style)


def _value_axis(axes: Axes, values: np.ndarray, highest: float, is_relative: bool) -> None:
    """Take a log scale if most values would be squashed, as by a forecast that grows. Zeros get a linear strip."""
    if not len(positive := values[values > 0]) or values.min() < 0:
        return
    if highest > _SQUASHED * np.median(positive) or (is_relative and positive.max() > 100 * positive.min()):
        if len(positive) == len(values):
            axes.set(yscale="log", ylim=(max(positive.min() / 3, 1e-12 * positive.max()), None))
        else:
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.4)
            axes.set_ylim(-0.3 * positive.min(), 2 * highest)


def curve(fit: Fitted, column: int, axes: Axes, name: str = "") -> None:
    times, highest = fit.curve(column, "_time"), 0.0
    # The rows of a steady state have one time, where no line would show.
    is_level = np.nanmin(times) == np.nanmax(times)

    def part(name: str) -> np.ndarray:
        return fit.curve(column, name)[[0, 0]] if is_level else fit.curve(column, name)

    times, means = times[0] + np.array([-0.5, 0.5]) if is_level else times, part("")
    for band, label, alpha in _BANDS:
        lower, upper = part(f"{band}_lower"), part(f"{band}_upper")
        if (known := ~np.isnan(lower)).any():
            axes.fill_between(
                times[known], lower[known], upper[known], color=BLUE, alpha=alpha, linewidth=0, label=label
            )
            highest = max(highest, np.max(upper[np.isfinite(upper)], initial=0))
    axes.plot(times, means, color=BLUE, label="median" if fit.is_sampled and not fit.is_filtered else "fit")
    _time_axis(fit, column, axes)
    heading = fit.column_names[column]
    axes.set_title(literal(name or heading, 40), fontsize=10)
    if column >= len(fit.about["observe"]):
        fitted = means[times <= np.max(fit["observed_time"][fit["observed_is_held_out"] == 0])]
        # A state that dies away is no reason for a log scale, but one that outgrows its fitted values is.
        _value_axis(axes, fitted[fitted >= np.max(fitted, initial=0) / 10], highest, False)
        axes.set_xlabel(literal(fit.about["time"], 40), fontsize=9)
        return
    about, shown, own = fit.about["observe"][column], fit["observed"] / fit.trials, fit["observed_column"] == column
    _dots(fit, column, shown, axes)
    _value_axis(axes, shown[own], shown[own].max(initial=highest), about["noise"].startswith("log"))
    quantity = f"{'change in ' * about['change']}{about['of']}"
    is_count_of_it = about["noise"] == "thinned" or (about["noise"] == "binomial" and (fit.trials[own] == 1).all())
    axes.set_ylabel(literal(heading if name or is_count_of_it else quantity, 30), fontsize=9)
    if not column and not name:
        axes.legend(fontsize=7, framealpha=0.6)


def residuals(fit: Fitted, column: int, axes: Axes) -> None:
    axes.axhspan(-1.96, 1.96, color=BLUE, alpha=0.1, linewidth=0)
    axes.axhline(0, color=BLUE, linewidth=1)
    _dots(fit, column, fit["observed_residual"], axes)
    if (np.abs(fit["observed_residual"][fit["observed_column"] == column]) > _FAR_OFF).any():
        axes.set_yscale("symlog", linthresh=1, linscale=0.5)
        axes.yaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    _time_axis(fit, column, axes)
    axes.set_xlabel(literal(fit.about["time"], 40), fontsize=9)
    axes.set_ylabel("residual, in sd", fontsize=9)
