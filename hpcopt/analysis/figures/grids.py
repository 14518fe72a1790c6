"""A field as a whole figure: its panels, colour bar and legend."""

import itertools
from typing import Any

import numpy as np
from matplotlib.colors import BoundaryNorm
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import StrMethodFormatter

from hpcopt.analysis.figures.fields import Field
from hpcopt.analysis.figures.layout import Arrangement
from hpcopt.analysis.figures.panels import Painter
from hpcopt.analysis.figures.style import literal, new_figure


def draw_field(field: Field, layout: Arrangement, title: str, notes: list[str]) -> Figure:
    dims = field.dims
    panels = list(itertools.product(np.ndindex(*(len(dims[facet]) for facet in layout.facets)), layout.across))
    fastest = len(layout.across) if len(layout.across) > 1 or not layout.facets else len(dims[layout.facets[-1]])
    columns = fastest if 1 < fastest <= 6 and fastest < len(panels) else grid_columns(len(panels))
    rows = -(-len(panels) // columns)
    width, height = (7.4, 5.4 if layout.up else 4.4) if len(panels) == 1 else (1.4 + 3.1 * columns, 0.6 + 2.7 * rows)
    figure = new_figure(width, height, title, [*field.notes, *notes])
    # The legend has a strip of its own, since constrained layout would put it on top of the notes.
    parts = figure.add_gridspec(2)
    body = figure.add_subfigure(parts[0])
    painter, same_scale = Painter(field, layout), all(dims[facet].on_grid for facet in layout.facets)
    for number, (positions, across) in enumerate(panels):
        shared = body.axes[0] if number and same_scale and not layout.up else None
        axes = body.add_subplot(rows, columns, number + 1, sharey=shared)
        fixed = dict(zip(layout.facets, positions, strict=True))
        index = tuple(slice(fixed[at], fixed[at] + 1) if at in fixed else slice(None) for at in range(len(dims)))
        layers = {
            name: np.moveaxis(layer[index], across.dim, 0).reshape(len(dims[across.dim]), -1)
            for name, layer in field.layers.items()
        }
        painter.draw(axes, across, layers)
        axes.set_title(literal(", ".join(dims[at].describe(fixed[at]) for at in fixed), 36), fontsize=9)
        if number % columns:
            axes.set_ylabel("")
    if painter.colour_bar:
        scale, label = painter.colour_bar
        bar = body.colorbar(scale, ax=body.axes, label=literal(label, 50), aspect=20 * min(rows, 2), pad=0.03)
        if layout.up:
            bar.formatter = StrMethodFormatter("{x:,.12g}")
            if isinstance(scale.norm, BoundaryNorm) and np.ptp(steps := np.diff(scale.norm.boundaries)) > steps.min():
                bar.set_ticks(list(scale.norm.boundaries))  # Uneven levels cannot be guessed from their neighbours.
    strip = _legend(figure, parts[1], painter.legend, width) if painter.legend else 0.01
    parts.set_height_ratios([height - strip, strip])
    return figure


def _legend(figure: Figure, place: SubplotSpec, entries: dict[str, Any], width: float) -> float:
    """Draw the legend, and return the height that it needs."""
    names, room = list(entries), int(15 * width)  # The room is in characters, of which a handle takes seven.
    fits = sum(len(name) + 7 for name in names) < room
    columns = len(names) if fits else max(room // (min(max(map(len, names)), 40) + 7), 1)
    strip = figure.add_subfigure(place)
    strip.legend(entries.values(), names, loc="center", ncols=columns, frameon=False, fontsize=8.5)
    return 0.12 + 0.2 * -(-sum(name.count("\n") + 1 for name in names) // columns)


def grid_columns(panels: int) -> int:
    return panels if panels <= 3 else 2 if panels == 4 else 3 if panels in (5, 6, 9) else 4 if panels <= 16 else 5
