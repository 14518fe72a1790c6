"""The diagram of a compartment model: a box for each state, and an arrow for each flow."""

import collections
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.analysis.figures.style import COLOURS, GREY, literal, new_figure
from hpcopt.analysis.wording import printable

_ACROSS, _UP, _MOST_COLUMNS = 2.0, 1.9, 8  # The boxes lie so many inches apart.
_OUTWARDS = np.array([0.3, -0.85])  # An arrow to or from the outside spans this.
Arrow = tuple[str, str | None, str | None]  # This has a label, and where it goes from and to.


def diagram(facts: Mapping[str, Any], title: str) -> Figure:
    """`facts` are a store's details, with the model's "compartments" and "flows"."""
    arrows = [arrow for flow in facts["flows"] for arrow in _arrows(*flow)]
    places = _places(facts["compartments"], arrows)
    low, high = np.min(list(places.values()), axis=0) - 1.1, np.max(list(places.values()), axis=0) + 1.1
    width, height = (high - low) * min(1, 30 / (high - low).max())
    figure = new_figure(max(width, 5), height + 0.3, title)
    axes = figure.subplots()
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    box = {"boxstyle": "round,pad=0.6", "facecolor": "#e3f0f8", "edgecolor": COLOURS[0]}
    boxes = {
        name: axes.text(at[0], at[1], literal(printable(name, 24), 12), ha="center", va="center", fontsize=11, bbox=box)
        for name, at in places.items()
    }
    labels = collections.defaultdict(list)
    for label, source, target in arrows:
        labels[source, target].append(label)
    for (source, target), some in labels.items():
        start = places[source] if source else places[str(target)] - _OUTWARDS
        end = places[target] if target else start + _OUTWARDS
        is_curved = source and target and (np.hypot(*(end - start)) > 1.5 * _ACROSS or (target, source) in labels)
        ends = [boxes[name].get_bbox_patch() if name else None for name in (source, target)]
        _arrow(axes, start, end, 0.3 if is_curved else 0.0, "\n".join(literal(one, 16) for one in some[:4]), ends)
    return figure


def _arrows(name: str, source: Mapping[str, int], target: Mapping[str, int]) -> list[Arrow]:
    """A reaction gets an arrow from each state that it uses up to each that it adds to."""
    changes = {state: target.get(state, 0) - source.get(state, 0) for state in (*source, *target)}
    if any(abs(change) > 1 for change in changes.values()):
        name += f" ({sum(source.values())} to {sum(target.values())})"
    losing, gaining = (
        [state.partition("[")[0] for state, change in changes.items() if sign * change > 0] for sign in (-1, 1)
    )
    outside: list[Any] = [None]
    pairs = itertools.product(losing or outside, gaining or outside)
    return [(printable(name, 40), first, second) for first, second in pairs]


def _places(names: list[str], arrows: list[Arrow]) -> dict[str, np.ndarray]:
    """Put each state one column to the right of the furthest earlier state that feeds it."""
    columns, taken, places = dict[str, int](), collections.Counter[int](), {}
    for name in names:
        feeding = [columns[source] + 1 for _, source, target in arrows if target == name and source in columns]
        columns[name] = column = max(feeding, default=0)
        places[name] = np.array([_ACROSS * (column % _MOST_COLUMNS), -_UP * taken[column % _MOST_COLUMNS]])
        taken[column % _MOST_COLUMNS] += 1
    return places


def _arrow(axes: Axes, start: np.ndarray, end: np.ndarray, bend: float, label: str, boxes: list[Any]) -> None:
    (run, rise), middle = end - start, (start + end) / 2
    if not (run or rise):  # The flow goes between the entries of one vector.
        start, end, middle = start + np.array([[0.12, 0.25], [0.42, 0.25], [0.45, 0.62]])
        bend, boxes = -1.6, [None, None]
    elif None in boxes:
        middle = start - 0.15 * _OUTWARDS if boxes[0] is None else end + 0.15 * _OUTWARDS
    else:
        middle += 0.5 * bend * np.array([rise, -run]) + np.array([0, 0 if bend or rise else 0.14])
    style = {"arrowstyle": "-|>", "color": GREY, "connectionstyle": f"arc3,rad={bend}"}
    axes.annotate("", tuple(end), tuple(start), arrowprops=style | {"patchA": boxes[0], "patchB": boxes[1]}, zorder=4)
    paper = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.text(middle[0], middle[1], label, ha="center", va="center", fontsize=8, bbox=paper, zorder=5)
