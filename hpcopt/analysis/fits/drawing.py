"""The figures of a fit: the model and its bands beside the data, the residuals, the starts and the profiles."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcopt.analysis.figures.style import ACCENT, COLOURS, GREY, literal, new_figure, tidy
from hpcopt.analysis.findings import Line, warning
from hpcopt.analysis.fits.diagnostics import doubts, failure
from hpcopt.analysis.fits.fitted import AGREEMENT, Fitted, fits_of
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.wording import place, settings
from hpcopt.store import Store
from hpcopt.store.intervals import THRESHOLD

Panel = Callable[[Axes], None]
MOST_PANELS, MOST_FITS, MOST_LABELS, MOST_WARNINGS = 24, 6, 30, 4
_BLUE = COLOURS[0]
_BANDS = ("curve_prediction", "95 % of new observations", 0.15), ("curve", "95 % band of the mean", 0.35)


def overview(store: Store, select: Select = None) -> Figure:
    points = np.unique(points_of(store, dimensions(store, (), select)))
    if len(points) > 1:
        return _of_many(store, points)
    (fit,) = fits_of(store, points, with_figures=True)
    return _of_one(store, fit)


def figures(store: Store) -> dict[str, Figure]:
    study, found = store.study, {}
    if study.points > 1:
        found["Estimates"] = _of_many(store, np.arange(study.points))
    for fit in fits_of(store, np.array(study.kept(range(min(study.kept_points, MOST_FITS)))), with_figures=True):
        found[f"Fit{place(study, fit.point)}"] = _of_one(store, fit)
    return found


def _of_one(store: Store, fit: Fitted) -> Figure:
    title, starts = store.study.title + place(store.study, fit.point), functools.partial(_starts, fit)
    if not fit.is_concluded:
        return _laid_out([([starts], 3.0)], title, ["The fit is not finished. Run the job to go on."])
    columns, notes = range(min(len(fit.about["observe"]), MOST_PANELS // 2)), list[Line]()
    entries = [entry for entry in range(fit.unknowns) if np.isfinite(fit["profile_cost"][entry]).any()][:MOST_PANELS]
    rows: list[tuple[list[Panel], float]] = []
    for some in _in_rows(columns, 3 if len(columns) != 4 else 2):
        rows.append(([functools.partial(_curve, fit, column) for column in some], 3.2))
        rows.append(([functools.partial(_residuals, fit, column) for column in some], 1.6))
    profiles = [functools.partial(_profile, fit, entry) for entry in entries]
    rows += [(some, 2.1) for some in _in_rows([starts, *profiles], 4)]
    if len(columns) < len(fit.about["observe"]):
        notes.append(f"Showing the first {len(columns)} observed columns.")
    if entries:
        notes.append("A profile is the least cost with one parameter held. Its 95 % interval ends at the dashed line.")
    if fit.is_filtered:
        notes.append("Curves follow the filtered states, and residuals are from what the earlier rows predict.")
        notes.append("The starts are those of the deterministic fit.")
    warned = [warning(f"{text}.") for _, text in doubts(fit)]
    if failed := failure(fit):
        title, notes = f"{title}: the fit failed", [warning(failed), *notes]
    more = ["The summary has more warnings."] * (len(warned) > MOST_WARNINGS)
    return _laid_out(rows, title, [*notes, *warned[:MOST_WARNINGS], *more])


def _of_many(store: Store, points: np.ndarray) -> Figure:
    study, tables = store.study, np.array([fit.table() for fit in fits_of(store, points)])
    coordinates = [study.coordinates(point) for point in points.tolist()]
    labels = [settings(one).partition("=")[2] if len(one) == 1 else settings(one) for one in coordinates]
    names = list(enumerate(study.labels["quantity"]))[:MOST_PANELS]
    panels = [functools.partial(_intervals, name, tables[:, :, entry], labels) for entry, name in names]
    height = 1.2 + 0.18 * len(points) if len(points) <= MOST_LABELS else 3.2
    rows: list[tuple[list[Panel], float]] = [(some, height) for some in _in_rows(panels, 3)]
    shown = [fit for fit in fits_of(store, points[:MOST_FITS], with_figures=True) if fit.is_concluded]
    curves = [functools.partial(_curve, fit, 0, name=settings(study.coordinates(fit.point))) for fit in shown]
    notes = [
        "Estimates with 95 % intervals; an arrow marks an undetermined end. Below are the first fits.",
        f"To see one in full, select it, as in {settings(coordinates[0])}.",
    ]
    return _laid_out(rows + [(some, 2.6) for some in _in_rows(curves, 3)], study.title, notes)


def _in_rows(items: Any, most: int) -> list[list[Any]]:
    """Split the items into rows of about equal length."""
    count = -(-len(items) // most)
    edges = [-(-len(items) * row // count) for row in range(count + 1)] if count else []
    return [list(items[start:stop]) for start, stop in itertools.pairwise(edges)]


def _laid_out(rows: list[tuple[list[Panel], float]], title: str, notes: Sequence[Line]) -> Figure:
    heights = [height for _, height in rows]
    figure = new_figure(11, sum(heights) + 0.3, title, notes)
    columns = int(np.lcm.reduce([len(panels) for panels, _ in rows]))
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for row, (panels, _) in enumerate(rows):
        span = columns // len(panels)
        for number, panel in enumerate(panels):
            tidy(axes := figure.add_subplot(grid[row, number * span : (number + 1) * span]))
            axes.tick_params(labelsize=8)
            panel(axes)
    return figure


def _time_axis(fit: Fitted, axes: Axes) -> None:
    """Set up the time axis. Dates are stored as days since 1970, which is also how matplotlib counts them."""
    first, last = np.nanmin(fit["curve_time"]), np.nanmax(fit["curve_time"])
    if first < last:
        axes.set_xlim(first - 0.02 * (last - first), last + 0.02 * (last - first))
    if fit.about["dates"]:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        axes.xaxis.get_offset_text().set_fontsize(8)
    if (fit["observed_is_held_out"] == 1).any():
        last_fitted = np.max(fit["observed_time"][fit["observed_is_held_out"] == 0])
        axes.axvline(last_fitted, color=GREY, linestyle=":", linewidth=1)


def _dots(fit: Fitted, column: int, name: str, axes: Axes) -> None:
    for is_held_out, colour, label in ((False, "black", "data"), (True, ACCENT, "held out")):
        if len(rows := fit.observations(column, is_held_out)):
            size = 3.5 if len(rows) < 200 else 1.5
            axes.plot(fit["observed_time"][rows], fit[name][rows], "o", markersize=size, color=colour, label=label)


def _curve(fit: Fitted, column: int, axes: Axes, name: str = "") -> None:
    times, about = fit["curve_time"][column], fit.about["observe"][column]
    for band, label, alpha in _BANDS:
        lower, upper = fit[f"{band}_lower"][column], fit[f"{band}_upper"][column]
        if (known := ~np.isnan(lower)).any():
            outline = times[known], lower[known], upper[known]
            axes.fill_between(*outline, color=_BLUE, alpha=alpha, linewidth=0, label=label)
    axes.plot(times, fit["curve"][column], color=_BLUE, label="fit")
    _dots(fit, column, "observed", axes)
    _time_axis(fit, axes)
    observed = fit["observed"][fit["observed_column"] == column]
    if about["noise"] == "lognormal" and observed.max() > 100 * observed.min():
        axes.set(yscale="log", ylim=(observed.min() / 10, None))
    axes.set_title(literal(name or about["heading"], 40), fontsize=10)
    quantity = about["heading"] if name else f"{'change in ' * about['change']}{about['of']}"
    axes.set_ylabel(literal(quantity, 30), fontsize=9)
    if not column and not name:
        axes.legend(fontsize=7, framealpha=0.6)


def _residuals(fit: Fitted, column: int, axes: Axes) -> None:
    axes.axhspan(-1.96, 1.96, color=_BLUE, alpha=0.1, linewidth=0)
    axes.axhline(0, color=_BLUE, linewidth=1)
    _dots(fit, column, "observed_residual", axes)
    _time_axis(fit, axes)
    axes.set_xlabel(literal(fit.about["time"], 40), fontsize=9)
    axes.set_ylabel("residual, in sd", fontsize=9)


def _starts(fit: Fitted, axes: Axes) -> None:
    rises = np.sort(fit["cost"][np.isfinite(fit["cost"])] - fit.start_cost).clip(0)
    axes.scatter(np.arange(1, len(rises) + 1), rises, 9, np.where(rises <= AGREEMENT, _BLUE, GREY), clip_on=False)
    axes.set_yscale("symlog", linthresh=AGREEMENT)
    axes.set_ylim(0, max(1.0, 3 * rises.max(initial=0)))
    axes.yaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set_xlabel(f"starts, sorted: {fit.agreeing:,} of {fit.starts:,} agree", fontsize=9)
    axes.set_ylabel("cost above the best", fontsize=9)


def _profile(fit: Fitted, entry: int, axes: Axes) -> None:
    values, rises = fit["profile_value"][entry], fit["profile_cost"][entry] - fit.cost
    axes.plot(values, rises, color=_BLUE, marker=".", markersize=4)
    axes.plot(fit["estimate"][entry], 0, "o", color="black", markersize=4)
    axes.axhline(THRESHOLD, color=ACCENT, linestyle="--", linewidth=1)
    axes.set_ylim(-0.15, 1.5 * THRESHOLD)
    _scale(axes, values)
    axes.set_xlabel(literal(fit.names[entry], 30), fontsize=9)


def _scale(axes: Axes, values: np.ndarray) -> None:
    values = values[np.isfinite(values)]
    if len(values) and 0 < 100 * values.min() < values.max():
        axes.set_xscale("log")
        axes.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
        axes.minorticks_off()
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
        is_far_from_0 = bool(len(values) and np.ptp(values) < 1e-5 * np.abs(values).max())
        axes.ticklabel_format(axis="x", scilimits=(-3, 5), useOffset=is_far_from_0)
        axes.xaxis.get_offset_text().set_fontsize(8)


def _intervals(name: str, table: np.ndarray, labels: list[str], axes: Axes) -> None:
    is_few = len(labels) <= MOST_LABELS
    estimate, lower, upper, _ = (table if is_few else table[np.argsort(table[:, 0])]).T
    rows, ends = np.arange(len(labels)), np.where(np.isinf([lower, upper]), estimate, [lower, upper])
    axes.hlines(rows, *ends, color=_BLUE, alpha=0.6 if is_few else 0.3, linewidth=1.5 if is_few else 0.6)
    axes.plot(estimate, rows, "o", color="black", markersize=3.5 if is_few else 1)
    for end, marker in ((lower, "<"), (upper, ">")):
        axes.plot(estimate[np.isinf(end)], rows[np.isinf(end)], marker, color=ACCENT, markersize=6 if is_few else 2)
    _scale(axes, np.append(estimate, ends))
    if is_few:
        axes.set_yticks(rows, [literal(label, 30) for label in labels])
        axes.set_ylim(len(labels) - 0.5, -0.5)
    else:
        axes.set_ylabel("fits, sorted", fontsize=9)
    axes.set_xlabel(literal(name, 30), fontsize=9)
