"""Figures of sensitivities: bars for a number, and curves along an array or a numeric axis."""

import contextlib
import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.analysis.figures.layout import Arrangement, Side, named_side, thinned, thinning_notes
from hpcopt.analysis.figures.style import COLOURS, GREY, literal, new_figure, place_along, tidy
from hpcopt.analysis.findings import Line, warning
from hpcopt.analysis.selection import Dimension, Select
from hpcopt.analysis.sensitivities.design import SampledDesign
from hpcopt.analysis.sensitivities.estimation import Sensitivities, warning_texts
from hpcopt.analysis.sensitivities.responses import SUFFIXES
from hpcopt.analysis.sensitivities.subjects import Subject, headline_subjects, numeric_results, subject_of
from hpcopt.errors import InputError
from hpcopt.store import Store

MOST_BARS, MOST_FIGURES = 30, 8
FEWEST_ALONG, MOST_ALONG = 5, 500  # A curve goes through at least and at most this many values.
_LABELS = {
    "first": "first index (alone)",
    "total": "total index (with interactions)",
    "prcc": "partial rank correlation",
}


def figure(store: Store, variable: str | None, select: Select, x: str | None) -> Figure:
    design = SampledDesign(store.study)
    return _draw(store, design, subject_of(store, variable, select), x)


def report_figures(store: Store) -> dict[str, Figure]:
    design, subjects, drawn = SampledDesign(store.study), headline_subjects(store), {}
    for name in numeric_results(store):
        with contextlib.suppress(InputError):  # An array's times may differ from point to point.
            subjects += [subject_of(store, name, None)] if store.variables[name].dims else []
    for subject in subjects[:MOST_FIGURES]:
        with contextlib.suppress(InputError):  # A subject may have no indices.
            drawn[f"Sensitivity of {subject.name}"] = _draw(store, design, subject, None)
    return drawn


def _draw(store: Store, design: SampledDesign, subject: Subject, x: str | None) -> Figure:
    along = _along(subject.dims, x)
    facets = [at for at, dim in enumerate(subject.dims) if at != along and len(dim) > 1]
    columns = 1 if along is None else len(design.statistics)
    kept = thinned(subject.dims, Arrangement([Side(0, "")] * columns, None, None, facets))
    if along is not None and len(kept[along]) > MOST_ALONG:
        kept[along] = kept[along][np.linspace(0, len(kept[along]) - 1, MOST_ALONG).round().astype(int)]
    dims = [dim.take(positions) for dim, positions in zip(subject.dims, kept, strict=True)]
    estimates = Sensitivities(store, design, replace(subject, dims=dims))
    doubts = warning_texts([estimates])
    if estimates.is_empty:
        advice = "The statistic 'mean' draws the results"
        raise InputError(f"there are no sensitivities to draw: {' '.join(doubts)} {advice}")

    arrays = estimates.arrays()
    sizes = np.nan_to_num(np.abs(arrays[design.statistics[-1]])).reshape(-1, len(design.names)).mean(axis=0)
    shown = np.argsort(-sizes, kind="stable")[: MOST_BARS if along is None else len(COLOURS)]
    samples = max(found.samples for found in estimates.indices.values())
    marks = "Lines" if along is None else "Bands"
    notes: list[Line] = [f"From {samples:,} {design.unit}s. {marks} are 95 % intervals."]
    notes += thinning_notes(subject.dims, dims)
    if len(shown) < len(sizes):
        notes.append(f"Showing the {len(shown)} of {len(sizes)} parameters that matter most.")
    notes += map(warning, doubts)
    fixed = ", ".join(dim.describe(0) for at, dim in enumerate(dims) if at != along and at not in facets)
    title = f"Sensitivity of {subject.name}" + (f" ({fixed})" if fixed else "")

    cells = list(np.ndindex(*(1 if at == along else len(dim) for at, dim in enumerate(dims))))
    across = columns if columns > 1 else min(len(cells), 2 if len(cells) == 4 else 3)
    down = math.ceil(len(cells) * columns / across)
    height = 0.9 + 0.2 * len(shown) * len(design.statistics) if along is None else 2.7
    drawn = new_figure(max(6.4, 4.2 * across), down * height + 0.4, title, notes)
    names = [literal(design.names[parameter], 30) for parameter in shown]
    for number, cell in enumerate(cells):
        heading = literal(", ".join(dims[at].describe(cell[at]) for at in facets), 45)
        index = tuple(slice(None) if at == along else position for at, position in enumerate(cell))
        values = {
            statistic: np.array([arrays[statistic + end][index][..., shown] for end in SUFFIXES])
            for statistic in design.statistics
        }
        for column in range(columns):
            axes = drawn.add_subplot(down, across, number * columns + column + 1)
            axes.set_title(heading, fontsize=10)
            tidy(axes)
            if along is None:
                _bars(axes, names, values)
            else:
                places = place_along(axes, "x", next(iter(dims[along].columns)), dims[along].values)
                _curves(axes, places, names, design.statistics[column], values[design.statistics[column]])
    if along is not None:
        drawn.legend(*drawn.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    elif design.is_saltelli:
        drawn.axes[0].legend(loc="best", frameon=False, fontsize=9)
    return drawn


def _along(dims: list[Dimension], x: str | None) -> int | None:
    """The dimension that goes across, if curves suit better than bars."""
    if x:
        return named_side(dims, "x", x).dim
    ordered = [at for at, dim in enumerate(dims) if dim.is_numeric or "sample" in dim.columns]
    return max((at for at in ordered if len(dims[at]) >= FEWEST_ALONG), default=None)


def _bars(axes: Axes, names: list[str], values: dict[str, np.ndarray]) -> None:
    thickness = 0.8 / len(values)
    for place, (statistic, (estimate, lower, upper)) in enumerate(reversed(values.items())):
        rows = np.arange(len(names)) - 0.4 + (place + 0.5) * thickness
        axes.barh(rows, estimate, thickness, color=COLOURS[place], label=_LABELS[statistic])
        axes.hlines(rows, lower, upper, color="black", linewidth=1)
    if np.isnan(estimate).all():
        axes.text(0.5, 0.5, "no indices", transform=axes.transAxes, ha="center", color=GREY)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(names)), names)
    axes.grid(axis="y", visible=False)
    label = _LABELS["prcc"] if "prcc" in values else "share of the variance"
    axes.set(xlabel=label, xlim=_limits(statistic, np.array(list(values.values()))), ylim=(len(names) - 0.5, -0.5))


def _curves(axes: Axes, places: np.ndarray, names: list[str], statistic: str, values: np.ndarray) -> None:
    for name, colour, (estimate, lower, upper) in zip(names, COLOURS, np.moveaxis(values, -1, 0), strict=False):
        # A legend would pass over a name that begins with an underscore.
        axes.plot(places, estimate, color=colour, label=f" {name}", marker="o" if len(places) < 20 else "", ms=4)
        axes.fill_between(places, lower, upper, color=colour, alpha=0.18, linewidth=0)
    axes.set(ylabel=_LABELS[statistic], ylim=_limits(statistic, values))


def _limits(statistic: str, values: np.ndarray) -> tuple[float, float]:
    """The whole scale, so that panels can be compared, and a little more if the intervals need it."""
    if statistic == "prcc":
        return -1.05, 1.05
    values = np.clip(np.nan_to_num(values), -0.25, 1.25)
    return min(values.min(), 0) - 0.02, max(values.max(), 1) + 0.02
