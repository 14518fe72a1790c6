"""Drawing one panel of a field: curves, a map, or scattered points."""

import contextlib
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.tri import Triangulation

from hpcopt.analysis.figures import fields, scales
from hpcopt.analysis.figures.layout import Arrangement, Side
from hpcopt.analysis.figures.style import ACCENT, COLOURS, DASHES, GREY, is_log_spaced, literal, place_along, tidy

MOST_CONTOURED, MOST_ANNOTATED, MOST_VECTOR_DOTS = 40_000, 80, 5000
MISSING_STYLE: dict[str, Any] = {"facecolor": "#f2f2f2", "edgecolor": "#b5b5b5", "hatch": "////", "linewidth": 0}
INFINITE_COLOUR = "#bdbdbd"
RINGS: dict[str, Any] = {fields.CONTENDER: {"marker": "o", "ms": 6.5, "mfc": "none", "mec": ACCENT, "mew": 0.9}}
MARKERS: dict[str, dict[str, Any]] = {
    fields.RECOMMENDED: {"marker": "D", "ms": 10, "mfc": ACCENT, "mec": "white"},
    fields.BEST: {"marker": "*", "ms": 12, "mfc": "white", "mec": "black"},
    fields.LOWEST: {"marker": "v", "ms": 9, "mfc": "white", "mec": "black"},
    fields.HIGHEST: {"marker": "^", "ms": 9, "mfc": "white", "mec": "black"},
}
SERIES_MARKERS = "os^vDPXh"

Layers = dict[str, np.ndarray]


class Painter:
    """A painter draws one figure's panels on a common colour scale, and collects the entries of its legend."""

    def __init__(self, field: fields.Field, layout: Arrangement) -> None:
        self.field, self.layout = field, layout
        self.legend: dict[str, Any] = {}
        self.colour_bar: tuple[ScalarMappable, str] | None = None
        self._finite = field.values[np.isfinite(field.values)]
        self._stretch = None if field.is_rate else scales.stretch_of(self._finite)
        self._label = field.label + " (uneven scale)" * bool(self._stretch)
        self._level_name = "" if field.level is None else f"{field.level:.12g}{' %' * field.is_rate}"

    def draw(self, axes: Axes, across: Side, layers: Layers) -> None:
        """Draw one panel from `layers` that are shaped (across, up or series)."""
        dims, up = self.field.dims, self.layout.up
        name = "time" if "times" in layers and not up else across.name
        x = place_along(axes, "x", name, across.values(dims), across.word(dims))
        if up is None:
            self._curves(axes, across, x, layers)
            return
        y = place_along(axes, "y", up.name, up.values(dims), up.word(dims))
        if dims[across.dim].is_sampled or dims[up.dim].is_sampled:
            x, y = np.broadcast_arrays(x[:, None], y[:, None] if up.dim == across.dim else y)
            self._scatter(axes, x, y, layers, {across.dim, up.dim})
        else:
            self._map(axes, x, y, layers, dims[across.dim].is_numeric and dims[up.dim].is_numeric)
            x, y = np.broadcast_arrays(x[:, None], y)
        self._runs(axes, x, y, layers)
        self._mark(axes, x, y, layers)

    def _curves(self, axes: Axes, across: Side, x: np.ndarray, layers: Layers) -> None:
        field, dim = self.field, self.field.dims[across.dim]
        count = layers["value"].shape[1]
        styles = [self._series_style(series, dim.is_numeric) for series in range(count)]
        finite_layers = {name: np.where(np.isinf(layer), np.nan, layer) for name, layer in layers.items()}
        for series, style in enumerate(styles):
            line = {name: layer[:, series] for name, layer in finite_layers.items()}
            at = line["times"] if "times" in line and across.dim == len(field.dims) - 1 else x
            if dim.is_numeric:
                style |= {"marker": "o" if dim.on_grid and len(x) <= 120 else "", "drawstyle": field.drawstyle}
                axes.plot(at, line["value"], markersize=3, linewidth=1.5, **style)
            else:
                at = x if dim.is_sampled else x + 0.5 * ((series + 0.5) / count - 0.5)
                style = {"linestyle": "", "marker": "o", "rasterized": len(x) > MOST_VECTOR_DOTS, **style}
                style["alpha"] = 0.15 if fields.RUNS in line and len(x) > 120 else None  # The runs must show through.
                axes.plot(at, line["value"], markersize=6 if len(x) <= 40 else 2.5, **style)
            if "lower" in line and count <= len(COLOURS):
                unbounded = np.isinf(layers["upper"][:, series]) & ~np.isnan(line["value"])
                line["upper"] = np.where(unbounded, 3 * self._finite.max(initial=0), line["upper"])
                self._band(axes, at, line, style["color"], dim.is_numeric)
            self._runs(axes, at, line["value"], line)
            self._mark(axes, at, line["value"], line, ring=True)
            if dim.on_grid:
                self._rug(axes, at[_missing(layers)[:, series]], 0.02, "x", "missing")
                self._rug(axes, at[_skipped(layers)[:, series]], 0.02, "_", fields.SKIPPED)
                self._rug(axes, at[np.isinf(layers["value"][:, series])], 0.98, "^", field.infinite)
        level, finite = field.level, self._finite
        if level is not None and finite.size and (field.is_rate or finite.min() < level < finite.max()):
            self.legend[self._level_name] = axes.axhline(level, color="black", linewidth=0.9)
        tidy(axes)
        axes.set_ylabel(literal(field.label, 36))
        if field.is_rate:
            axes.set_ylim(-4, 104)
        elif dim.on_grid and self._stretch:
            axes.set_yscale("function", functions=(self._stretch.forward, self._stretch.inverse))
            ticks = scales.round_ticks(self._finite, self._stretch)
            axes.set_yticks(ticks, [f"{tick:,.12g}" for tick in ticks])
            axes.set_ylabel(literal(self._label, 36))
        elif dim.on_grid and scales.is_wide(self._finite):
            axes.set_yscale("log")

    def _series_style(self, series: int, joined: bool) -> dict[str, Any]:
        if self.layout.series is None:
            return {"color": COLOURS[0]}
        dim = self.field.dims[self.layout.series]
        if len(dim) <= len(COLOURS):
            style: dict[str, Any] = {"color": COLOURS[series], "linestyle": DASHES[series % len(DASHES)]}
            style |= {} if joined else {"linestyle": "", "marker": SERIES_MARKERS[series]}
            self.legend[literal(dim.describe(series), 40)] = Line2D([], [], **style)
            return style
        norm = (colors.LogNorm if is_log_spaced(dim.values) else colors.Normalize)(dim.values.min(), dim.values.max())
        self.colour_bar = ScalarMappable(norm, "viridis"), dim.leader or dim.name
        return {"color": self.colour_bar[0].to_rgba(dim.values[series])}

    def _band(self, axes: Axes, x: np.ndarray, line: Layers, colour: Any, joined: bool) -> None:
        if not (line["upper"] > line["lower"]).any():
            return
        if joined:
            axes.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.2, linewidth=0)
            self.legend[self.field.band] = Patch(color=COLOURS[0], alpha=0.2, linewidth=0)
        elif len(x) <= 300:
            axes.vlines(x, line["lower"], line["upper"], color=colour, alpha=0.6, linewidth=1.2)
            self.legend[self.field.band] = Line2D([], [], color=COLOURS[0], marker="|", markersize=11, linestyle="")

    def _rug(self, axes: Axes, x: np.ndarray, height: float, marker: str, meaning: str) -> None:
        if len(x):
            where: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "rasterized": len(x) > MOST_VECTOR_DOTS}
            self.legend[meaning] = axes.plot(x, np.full(len(x), height), marker, color=GREY, markersize=5, **where)[0]

    def _scale(self) -> tuple[np.ndarray, Any]:
        """Return the levels and their colours, which all panels share."""
        levels = np.linspace(0, 100, 11) if self.field.is_rate else scales.colour_levels(self._finite)
        shades = colors.ListedColormap(matplotlib.colormaps["viridis"](np.linspace(0, 1, len(levels) - 1)))
        self.colour_bar = ScalarMappable(colors.BoundaryNorm(levels, shades.N, clip=True), shades), self._label
        return levels, self.colour_bar[0]

    def _map(self, axes: Axes, x: np.ndarray, y: np.ndarray, layers: Layers, numeric: bool) -> None:
        values, (levels, scale) = layers["value"], self._scale()
        x_edges, y_edges = _edges(x, axes.get_xscale()), _edges(y, axes.get_yscale())
        # Contours would paint over a lone missing cell and drop a lone finished one, so gaps call for cells.
        if numeric and np.isfinite(values).all() and min(values.shape) > 1 and values.size <= MOST_CONTOURED:
            bands = np.arange(len(levels))  # Numbering spreads uneven levels evenly between two points.
            axes.contourf(x, y, np.interp(values.T, levels, bands), bands, colors=scale.cmap(bands[:-1]))
            axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
        else:
            if _skipped(layers).any():
                flat, blank = colors.ListedColormap(["white"]), np.where(_skipped(layers), 1, np.nan)
                axes.pcolormesh(x_edges, y_edges, blank.T, cmap=flat, rasterized=True)
                self.legend[fields.SKIPPED] = Patch(facecolor="white", edgecolor=GREY)
            if _missing(layers).any():
                axes.patch.set(**MISSING_STYLE)
                self.legend["missing"] = Patch(**MISSING_STYLE)
            if np.isinf(values).any():
                flat = colors.ListedColormap([INFINITE_COLOUR])
                axes.pcolormesh(x_edges, y_edges, np.where(np.isinf(values), 1, np.nan).T, cmap=flat, rasterized=True)
                self.legend[self.field.infinite] = Patch(color=INFINITE_COLOUR)
            cells = np.ma.masked_invalid(values.T)
            axes.pcolormesh(x_edges, y_edges, cells, cmap=scale.cmap, norm=scale.norm, rasterized=True)
            if not numeric and values.size <= MOST_ANNOTATED:
                _annotate(axes, x, y, values, levels[len(levels) // 2])
        if numeric and min(values.shape) > 1 and values.size <= MOST_CONTOURED:
            self._level_lines(layers, lambda layer, **style: axes.contour(x, y, layer.T, **style))
        if fields.CONTENDER in layers and layers[fields.CONTENDER].any():
            x_edges, y_edges = np.clip(x_edges, *axes.get_xlim()), np.clip(y_edges, *axes.get_ylim())
            border = _border(layers[fields.CONTENDER], x_edges, y_edges)
            style: dict[str, Any] = {"clip_on": False, "zorder": 3, "capstyle": "projecting", "in_layout": False}
            axes.add_collection(LineCollection(border, colors="white", linewidths=3, **style), autolim=False)
            axes.add_collection(LineCollection(border, colors=ACCENT, linewidths=1.5, **style), autolim=False)
            self.legend[fields.CONTENDER] = Patch(facecolor="none", edgecolor=ACCENT, linewidth=1.5)

    def _level_lines(self, layers: Layers, contour: Callable[..., object]) -> None:
        """Draw the contours on which the surface, and each end of its intervals, cross the level."""
        for name in ("value", "lower", "upper") if (level := self.field.level) is not None else ():
            if (layers[name] < level).any() and (layers[name] > level).any():
                dashes: Any = "solid" if name == "value" else "dashed"
                width = 1.6 if name == "value" else 0.9
                contour(layers[name], levels=[level], colors="black", linestyles=dashes, linewidths=width)
                meaning = self._level_name if name == "value" else f"its {self.field.band}"
                self.legend[meaning] = Line2D([], [], color="black", linestyle=dashes, linewidth=width)

    def _runs(self, axes: Axes, x: np.ndarray, y: np.ndarray, layers: Layers) -> None:
        """Draw a circle wherever a search made runs."""
        if fields.RUNS not in layers or not (at := layers[fields.RUNS] > 0).any():
            return
        most, size = self.field.layers[fields.RUNS].max(), axes.get_position().width
        areas = layers[fields.RUNS][at] * min(330 * size / most, 25)
        style: dict[str, Any] = {"facecolors": (1, 1, 1, 0.45), "edgecolors": "#222222", "linewidths": 0.4, "zorder": 3}
        axes.scatter(x[at], y[at], areas, clip_on=False, rasterized=bool(at.sum() > MOST_VECTOR_DOTS), **style)
        meaning = f"runs, by area (up to {most:,})"
        self.legend[meaning] = Line2D([], [], linestyle="", marker="o", mfc="white", mec="#222222", mew=0.5)

    def _scatter(self, axes: Axes, x: np.ndarray, y: np.ndarray, layers: Layers, sides: set[int]) -> None:
        values, scale = layers["value"], self._scale()[1]
        shown, size = np.isfinite(values), float(np.clip(12_000 / values.size, 1, 60))
        style: dict[str, Any] = {"s": size, "rasterized": values.size > MOST_VECTOR_DOTS}
        axes.scatter(x[shown], y[shown], c=values[shown], cmap=scale.cmap, norm=scale.norm, linewidths=0, **style)
        for absent, marker, meaning in (
            (_missing(layers), "x", "missing"),
            (_skipped(layers), "_", fields.SKIPPED),
            (np.isinf(values), "+", self.field.infinite),
        ):
            if absent.any():
                self.legend[meaning] = axes.scatter(x[absent], y[absent], color=GREY, marker=marker, lw=0.7, **style)
        # A contour through a cloud of points means something only if no other parameter varies among them.
        is_plane = sum(len(self.field.dims[at].columns) for at in sides) == 2
        if self.field.level is not None and is_plane and min(len(np.unique(one[shown])) for one in (x, y)) > 2:
            with contextlib.suppress(RuntimeError):  # Points on one line have no triangles.
                mesh = Triangulation(*(_ranks(one[shown]) for one in (x, y)))
                mesh = Triangulation(x[shown], y[shown], mesh.triangles)
                self._level_lines(layers, lambda layer, **style: axes.tricontour(mesh, layer[shown], **style))
        self._mark(axes, x, y, {name: layers[name] for name in layers if name == fields.CONTENDER}, ring=True)

    def _mark(self, axes: Axes, x: np.ndarray, y: np.ndarray, layers: Layers, ring: bool = False) -> None:
        for name, style in (RINGS | MARKERS if ring else MARKERS).items():
            if name in layers and (at := layers[name] > 0).any():
                many = bool(at.sum() > MOST_VECTOR_DOTS)
                self.legend[name] = axes.plot(x[at], y[at], ls="", clip_on=False, zorder=4, rasterized=many, **style)[0]


def _ranks(values: np.ndarray) -> np.ndarray:
    ranks = np.unique(values, return_inverse=True)[1]
    return np.asarray(ranks / ranks.max())


def _skipped(layers: Layers) -> np.ndarray:
    return layers.get(fields.SKIPPED, np.zeros(layers["value"].shape, bool))


def _missing(layers: Layers) -> np.ndarray:
    return np.isnan(layers["value"]) & ~_skipped(layers)


def _edges(centres: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.exp(_edges(np.log(centres), "linear"))
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _border(inside: np.ndarray, x: np.ndarray, y: np.ndarray) -> Any:
    """The cell edges that part the inside from the outside, shaped (segment, end, coordinate)."""
    padded = np.pad(inside, 1)
    i, j = np.nonzero(padded[1:, 1:-1] != padded[:-1, 1:-1])
    k, m = np.nonzero(padded[1:-1, 1:] != padded[1:-1, :-1])
    upright, level = np.c_[x[i], y[j], x[i], y[j + 1]], np.c_[x[k], y[m], x[k + 1], y[m]]
    return np.vstack([upright, level]).reshape(-1, 2, 2)


def _annotate(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, middle: float) -> None:
    for i, j in np.argwhere(np.isfinite(values)):
        colour = "black" if values[i, j] >= middle else "white"
        where: dict[str, Any] = {"xytext": (0, -9), "textcoords": "offset points", "ha": "center", "va": "top"}
        text = f"{values[i, j]:,.0f}" if 1e3 <= abs(values[i, j]) < 1e9 else f"{values[i, j]:.4g}"
        axes.annotate(text, (x[i], y[j]), color=colour, fontsize=8, **where)
