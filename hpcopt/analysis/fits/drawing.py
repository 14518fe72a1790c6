"""The figures of a fit: the model and its bands beside the data, the residuals, the starts and the profiles."""

import functools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcopt.analysis.figures.style import ACCENT, GREY, literal
from hpcopt.analysis.findings import Line, warning
from hpcopt.analysis.fits import curve_panels, posterior_figures
from hpcopt.analysis.fits.diagnostics import doubts, failure
from hpcopt.analysis.fits.fitted import AGREEMENT, FOR_FIGURES, Fitted, fits_of, require_fits
from hpcopt.analysis.fits.panels import BLUE, Rows, in_rows, laid_out, scale_to
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.wording import listed, place, settings
from hpcopt.errors import InputError
from hpcopt.store import Store
from hpcopt.store.intervals import THRESHOLD

MOST_PANELS, MOST_FITS, MOST_LABELS, MOST_WARNINGS = 24, 6, 30, 4
_OF_CHAINS = {"pairs": posterior_figures.pairs, "traces": posterior_figures.traces}


def overview(store: Store, select: Select = None) -> Figure:
    points = np.unique(points_of(store, dimensions(store, (), select)))
    return _of_many(store, points) if len(points) > 1 else _of_one(store, next(fits_of(store, points, FOR_FIGURES)))


def of_chains(store: Store, statistic: str, select: Select) -> Figure:
    """Draw the pairs or the traces of one posterior."""
    study, points = require_fits(store, statistic), np.unique(points_of(store, dimensions(store, (), select)))
    if len(points) > 1:
        raise InputError(
            f"{statistic} are drawn for one fit: select it, as in {settings(study.coordinates(points[0]))}"
        )
    if not (fit := next(fits_of(store, points, FOR_FIGURES))).is_sampled:
        raise InputError(
            f'{store.path} has no {statistic}: those come from a finished fit with intervals = "posterior"'
        )
    return _OF_CHAINS[statistic](fit, study.title + place(study, fit.point))


def figures(store: Store) -> Iterator[tuple[str, Figure]]:
    study = store.study
    if study.points > 1:
        yield "Estimates", _of_many(store, np.arange(study.points))
    points = np.array(study.kept(range(min(study.kept_points, MOST_FITS))))
    for fit in fits_of(store, points, FOR_FIGURES):
        yield f"Fit{(where := place(study, fit.point))}", _of_one(store, fit)
        for name, draw in _OF_CHAINS.items() if fit.is_sampled and fit.point == points[0] else ():
            yield f"{name.capitalize()}{where}", draw(fit, study.title + where)


def _of_one(store: Store, fit: Fitted) -> Figure:
    title, starts = store.study.title + place(store.study, fit.point), functools.partial(_starts, fit)
    if not fit.is_concluded:
        return laid_out([([starts], 3.0)], title, ["The fit is not finished. Run the job to go on."])
    columns, notes = range(min(len(fit.about["observe"]), MOST_PANELS // 2)), list[Line]()
    entries = np.flatnonzero(np.isfinite(fit.optional("profile_cost", [[]])).sum(axis=1) > 1)
    entries = (np.arange(len(fit.names)) if fit.is_sampled else entries)[:MOST_PANELS].tolist()
    rows: Rows = []
    for some in in_rows(columns, 3 if len(columns) != 4 else 2):
        rows.append(([functools.partial(curve_panels.curve, fit, column) for column in some], 3.2))
        rows.append(([functools.partial(curve_panels.residuals, fit, column) for column in some], 1.6))
    predicted = range(len(fit.about["observe"]), len(fit.column_names))[: MOST_PANELS // 2]
    rows += [
        ([functools.partial(curve_panels.curve, fit, column) for column in some], 2.4) for some in in_rows(predicted, 3)
    ]
    profiles = [
        functools.partial(posterior_figures.marginal if fit.is_sampled else _profile, fit, entry) for entry in entries
    ]
    rows += [(some, 2.1) for some in in_rows([starts, *profiles], 4)]
    if len(columns) < len(fit.about["observe"]):
        notes.append(f"Showing the first {len(columns)} observed columns.")
    if entries and not fit.is_sampled:
        notes.append("A profile is the least cost with one parameter held. Its 95 % interval ends at the dashed line.")
    if fit.is_filtered:
        notes.append("Curves follow the filtered states, and residuals are from what the earlier rows predict.")
        notes.append("The starts are those of the deterministic fit.")
    if fit.shared:
        notes.append(f"This is one group of a joint fit, which shares {listed(fit.shared)}.")
    warned = [warning(f"{text}.") for _, text in doubts(fit)]
    if failed := failure(fit):
        title, notes = f"{title}: the fit failed", [warning(failed), *notes]
    more = ["The summary has more warnings."] * (len(warned) > MOST_WARNINGS)
    return laid_out(rows, title, [*notes, *warned[:MOST_WARNINGS], *more])


def _of_many(store: Store, points: np.ndarray) -> Figure:
    study, tables = store.study, np.array([fit.table() for fit in fits_of(store, points)])
    coordinates = [study.coordinates(point) for point in points.tolist()]
    labels = [settings(one).partition("=")[2] if len(one) == 1 else settings(one) for one in coordinates]
    names = list(enumerate(study.labels["quantity"]))[:MOST_PANELS]
    panels = [functools.partial(_intervals, name, tables[:, :, entry], labels) for entry, name in names]
    height = 1.2 + 0.18 * len(points) if len(points) <= MOST_LABELS else 3.2
    rows: Rows = [(some, height) for some in in_rows(panels, 3)]
    shown = [fit for fit in fits_of(store, points[:MOST_FITS], ("curve",)) if fit.is_concluded]
    curves = [
        functools.partial(curve_panels.curve, fit, 0, name=settings(study.coordinates(fit.point))) for fit in shown
    ]
    notes = [
        "Estimates with 95 % intervals; an arrow marks an undetermined end. Below are the first fits.",
        f"To see one in full, select it, as in {settings(coordinates[0])}.",
    ]
    return laid_out(rows + [(some, 2.6) for some in in_rows(curves, 3)], study.title, notes)


def _starts(fit: Fitted, axes: Axes) -> None:
    rises = np.sort(fit.start_costs[np.isfinite(fit.start_costs)] - fit.start_cost).clip(0)
    axes.scatter(np.arange(1, len(rises) + 1), rises, 9, np.where(rises <= AGREEMENT, BLUE, GREY), clip_on=False)
    axes.set_yscale("symlog", linthresh=AGREEMENT)
    axes.set_ylim(0, max(1.0, 3 * rises.max(initial=0)))
    axes.yaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.set_xlabel(f"starts, sorted: {fit.agreeing:,} of {fit.starts:,} agree", fontsize=9)
    axes.set_ylabel("cost above the best", fontsize=9)


def _profile(fit: Fitted, entry: int, axes: Axes) -> None:
    values, rises = fit["profile_value"][entry], fit["profile_cost"][entry] - fit.cost
    axes.plot(values, rises, color=BLUE, marker=".", markersize=4)
    axes.plot(fit["estimate"][entry], 0, "o", color="black", markersize=4)
    axes.axhline(THRESHOLD, color=ACCENT, linestyle="--", linewidth=1)
    axes.set_ylim(-0.15, 1.5 * THRESHOLD)
    scale_to(axes, values)
    axes.set_xlabel(literal(fit.names[entry], 30), fontsize=9)


def _intervals(name: str, table: np.ndarray, labels: list[str], axes: Axes) -> None:
    is_few = len(labels) <= MOST_LABELS
    estimate, lower, upper, _ = (table if is_few else table[np.argsort(table[:, 0])]).T
    rows, ends = np.arange(len(labels)), np.where(np.isinf([lower, upper]), estimate, [lower, upper])
    axes.hlines(rows, *ends, color=BLUE, alpha=0.6 if is_few else 0.3, linewidth=1.5 if is_few else 0.6)
    axes.plot(estimate, rows, "o", color="black", markersize=3.5 if is_few else 1)
    for end, marker in ((lower, "<"), (upper, ">")):
        axes.plot(estimate[np.isinf(end)], rows[np.isinf(end)], marker, color=ACCENT, markersize=6 if is_few else 2)
    scale_to(axes, np.append(estimate, ends))
    if is_few:
        axes.set_yticks(rows, [literal(label, 30) for label in labels])
        axes.set_ylim(len(labels) - 0.5, -0.5)
    else:
        axes.set_ylabel("fits, sorted", fontsize=9)
    axes.set_xlabel(literal(name, 30), fontsize=9)
