"""Fan charts over time, and histograms of how the runs end. A few points share the panels, each in its colour."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from hpcopt.analysis import trajectories
from hpcopt.analysis.cautions import cautions
from hpcopt.analysis.figures.style import COLOURS, DASHES, GREY, literal, new_figure, tidy
from hpcopt.analysis.findings import Line
from hpcopt.analysis.replicates import outcomes
from hpcopt.analysis.statistics.success import tally
from hpcopt.analysis.wording import left_out, place, settings, title_of
from hpcopt.store import Store

MOST_POINTS, _MOST_PANELS, _MOST_BINS = 4, 11, 60
_BANDS = (0.95, 0.16), (0.5, 0.3)  # Each has its share of the runs, and its opacity.
_AXES = {"final": "at the end", "max": "highest value", "time_of_max": "time of the highest value"}


def spread(store: Store, kind: str, points: list[int], quantities: list[int]) -> Figure:
    """Draw a panel for each quantity: its fan chart if `kind` is "trajectory", and otherwise its histogram."""
    study, labels, shown = store.study, store.study.labels["state"], quantities[:_MOST_PANELS]
    samples = {point: some for point in points if len(some := outcomes.sample(store, kind, point))}
    has_size = kind == "trajectory" and len(shown) > 1 and bool(samples)
    columns = min(len(shown) + has_size, 3 if len(shown) + has_size != 4 else 2)
    rows, counts = math.ceil((len(shown) + has_size) / columns), tally(store)
    notes: list[Line] = [left_out(int(counts.failed[points].sum()), 0), *cautions(store)]
    notes += [f"Showing the first {len(shown)} of {len(quantities):,} quantities."] * (len(quantities) > len(shown))
    if any(len(some) < (counts.runs - counts.failed)[point] for point, some in samples.items()):
        notes.append(f"Showing the first {min(map(len, samples.values())):,} runs of each point.")
    title = title_of(study) + place(study, points[0]) * (len(points) == 1)
    figure = new_figure(max(6.5, 3.8 * columns), 2.7 * rows + 0.7, title, notes)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(len(shown) + has_size)]
    for axes, at in zip(panels, shown, strict=False):
        if kind == "trajectory":
            for number, (point, paths) in enumerate(samples.items()):
                _fan(axes, store, point, paths[:, at], number)
            axes.set(xlabel="time", title=literal(labels[at], 40))
        else:
            _histograms(axes, [some[:, at] for some in samples.values()], _AXES[kind], labels[at])
    if has_size:
        finals = [paths[:, :, trajectories.length(paths) - 1] for paths in samples.values()]
        at = outcomes.final_size(study, finals[0])[0]
        _histograms(panels[-1], [some[:, at] for some in finals], _AXES["final"], f"final size: {labels[at]}")
    for axes in panels:
        tidy(axes)
    legend: dict[str, Any] = {
        literal(settings(study.coordinates(point)), 50): Line2D([], [], color=COLOURS[at], ls=DASHES[at % len(DASHES)])
        for at, point in enumerate(samples if len(points) > 1 else ())
    }
    if kind == "trajectory":
        colour = GREY if len(points) > 1 else COLOURS[0]
        legend["median"] = Line2D([], [], color=colour)
        legend |= {f"{100 * share:g} % of the runs": Patch(color=colour, alpha=a, lw=0) for share, a in _BANDS[::-1]}
    if legend:
        panels[-1].legend(legend.values(), legend, fontsize=7, frameon=False)
    return figure


def _fan(axes: Axes, store: Store, point: int, paths: np.ndarray, number: int) -> None:
    paths, colour = paths[:, : trajectories.length(paths)], COLOURS[number]
    times = trajectories.times(store.study, point, paths.shape[1], "time")
    shares = [0.5, *(0.5 + side * share / 2 for share, _ in _BANDS for side in (-1, 1))]
    median, *ends = np.quantile(paths, shares, axis=0, method="nearest")
    for (_, opacity), low, high in zip(_BANDS, ends[::2], ends[1::2], strict=True):
        axes.fill_between(times, low, high, color=colour, alpha=opacity, linewidth=0)
    axes.plot(times, median, color=colour, linestyle=DASHES[number % len(DASHES)], linewidth=1.5)


def _histograms(axes: Axes, samples: list[np.ndarray], meaning: str, title: str) -> None:
    axes.set(xlabel=meaning, ylabel="share of the runs (%)", title=literal(title, 40))
    values = np.concatenate([np.empty(0), *(some[np.isfinite(some)] for some in samples)])
    if not len(values):
        return
    low, span, bins = values.min(), np.ptp(values), int(np.clip(np.sqrt(len(values) / len(samples)), 8, _MOST_BINS))
    if (values % 1 == 0).all():  # Each bin must hold equally many whole numbers.
        width = max(1, math.ceil(span / bins))
        edges = low - 0.5 + width * np.arange(span // width + 2)
    else:
        edges = np.histogram_bin_edges(values, bins, (low, low + max(span, 1e-6 * abs(low))))
    for number, some in enumerate(samples):
        shares, style = 100 * np.histogram(some, edges)[0] / len(some), DASHES[number % len(DASHES)]
        axes.stairs(shares, edges, fill=len(samples) == 1, color=COLOURS[number], linestyle=style, linewidth=1.4)
