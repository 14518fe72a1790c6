"""The figure of one run: its controls, its trajectory beside that with no control, and its convergence."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from hpcopt.analysis import trajectories
from hpcopt.analysis.drawing.style import ACCENT, COLOURS, literal, new_figure, save, tidy
from hpcopt.analysis.wording import number, printable
from hpcopt.store import Store

__all__ = ["best_run", "replay_figure", "save"]

MOST_PANELS = 24  # of controls, and of states
_MOST_LINES = 11
_LINES: dict[str, dict[str, Any]] = {
    "baseline_trajectory": {"color": ACCENT, "linestyle": "--", "label": "no control"},
    "trajectory": {"color": COLOURS[0], "label": "controlled"},
}


def replay_figure(dataset: xr.Dataset, title: str) -> Figure:
    """Draws those present of `controls` (control, step), `trajectory` and `baseline_trajectory` (state, time) and
    `convergence` (evaluation). Controls are piecewise linear if attrs["continuous"], and else held over each step."""
    paths = [name for name in _LINES if name in dataset]
    controls = dataset["control"].values[:MOST_PANELS] if "controls" in dataset else np.empty(0)
    states = dataset["state"].values[:MOST_PANELS] if paths else np.empty(0)
    counts = [count for count in (len(controls) + ("convergence" in dataset), len(states)) if count]
    rows = [-(-count // 4) for count in counts]
    notes = [
        f"Showing the first {MOST_PANELS} of {dataset.sizes[dim]:,} values of {dim}."
        for dim in ("control", "state")
        if dataset.sizes.get(dim, 0) > MOST_PANELS
    ]
    for name in paths:
        negative = trajectories.negative_states(dataset[name].transpose("state", "time").values)
        notes += trajectories.negative_warning(name, negative, dataset["state"].values)
    figure = new_figure(10.5 if max(counts) > 2 else 8, 0.4 + 2.4 * sum(rows), title, notes)
    sections = figure.add_gridspec(len(rows), height_ratios=rows)
    panels = []
    for section, (count, depth) in enumerate(zip(counts, rows, strict=True)):
        grid = sections[section].subgridspec(depth, -(-count // depth))
        panels += [figure.add_subplot(grid[index]) for index in range(count)]
    continuous = bool(dataset.attrs.get("continuous"))
    for index in range(len(controls)):
        if "parameters" in dataset:
            _named_values(panels[index], dataset["parameters"])
        else:
            _control(panels[index], dataset["controls"].isel(control=index), continuous)
    if "convergence" in dataset:
        _convergence(panels[len(controls)], dataset["convergence"])
    for index, axes in enumerate(panels[len(panels) - len(states) :]):
        for name in paths:
            axes.plot(dataset["time"], dataset[name].isel(state=index), **_LINES[name])
        _label(axes, f"state {states[index]}", continuous)
        if index == 0 and len(paths) > 1:
            axes.legend(fontsize=8)
    for axes in panels:
        tidy(axes)
    return figure


def best_run(store: Store, point: int) -> xr.Dataset:
    """The best run of a point as `replay_figure` takes it, without padding."""
    arrays: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name, stored, (label, time) in (
        ("controls", "best_controls", ("control", "step")),
        ("trajectory", "best_trajectory", ("state", "time")),
        ("baseline_trajectory", "baseline_trajectory", ("state", "time")),
    ):
        if stored in store.variables:
            series = store.read(stored, point, point + 1)[0]
            coords.setdefault(time, trajectories.times(store.study, point, trajectories.length(series)))
            coords[label] = trajectories.labels(store, label)
            arrays[name] = (label, time), series[:, : len(coords[time])]
    return xr.Dataset(arrays, coords, {"continuous": bool(store.study.details.get("continuous"))})


def _control(axes: Axes, control: xr.DataArray, continuous: bool) -> None:
    steps, values = control["step"].values, control.values
    if continuous:
        axes.plot(steps, values, marker="o", markersize=3, color=COLOURS[2])
    elif len(steps):
        axes.stairs(values, np.append(steps, steps[-1] + 1), baseline=None, color=COLOURS[2], linewidth=1.5)
        axes.use_sticky_edges = False
    _label(axes, f"control {control['control'].item()}", continuous)


def _named_values(axes: Axes, values: xr.DataArray) -> None:
    """As text, since they share no scale."""
    pairs = zip(values["parameter"].values, values.values, strict=True)
    lines = [f"{literal(printable(name, 24))} = {number(value, 7)}" for name, value in pairs]
    lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more"] * (len(lines) > _MOST_LINES)
    axes.text(0.1, 0.97, "\n".join(lines), va="top", fontsize=9, transform=axes.transAxes)
    axes.set_title("best values", fontsize=10)
    axes.set_axis_off()


def _convergence(axes: Axes, best: xr.DataArray) -> None:
    axes.plot(best["evaluation"], best, drawstyle="steps-post", color="black")
    finite = best.values[np.isfinite(best.values)]
    if len(finite) and 0 < 20 * finite.min() < finite.max():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.set_xlabel("evaluations")
    axes.set_title("best cost so far", fontsize=10)


def _label(axes: Axes, title: str, continuous: bool) -> None:
    axes.set_title(literal(title, 30), fontsize=10)
    axes.set_xlabel("time" if continuous else "step")
    if not continuous:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
