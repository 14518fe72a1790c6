"""The layout of a fit's figures, which are rows of small panels."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcopt.analysis.figures.style import COLOURS, new_figure, tidy
from hpcopt.analysis.findings import Line

Panel = Callable[[Axes], None]
Rows = list[tuple[list[Panel], float]]  # Each row of panels comes with its height.
BLUE = COLOURS[0]


def in_rows(items: Any, most: int) -> list[list[Any]]:
    """Split the items into rows of about equal length."""
    count = -(-len(items) // most)
    edges = [-(-len(items) * row // count) for row in range(count + 1)] if count else []
    return [list(items[start:stop]) for start, stop in itertools.pairwise(edges)]


def laid_out(rows: Rows, title: str, notes: Sequence[Line]) -> Figure:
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


def spans_decades(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(len(values) and 0 < 100 * values.min() < values.max())


def scale_to(axes: Axes, values: np.ndarray, side: str = "x") -> None:
    """Give one side a few ticks, and a log scale if the values need one."""
    values, axis = values[np.isfinite(values)], getattr(axes, f"{side}axis")
    if spans_decades(values):
        axes.set(**{f"{side}scale": "log"})
        axis.get_major_locator().set_params(numticks=5)
        axes.minorticks_off()
    else:
        axis.set_major_locator(MaxNLocator(4))
        is_far_from_0 = bool(len(values) and np.ptp(values) < 1e-5 * np.abs(values).max())
        axis.get_major_formatter().set_powerlimits((-3, 5))
        axis.get_major_formatter().set_useOffset(is_far_from_0)
        axis.get_offset_text().set_fontsize(8)
