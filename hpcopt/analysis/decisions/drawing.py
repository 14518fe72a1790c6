"""The figures of a decision: differences from a baseline, and the robust policy beside that for the best fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcopt.analysis import trajectories
from hpcopt.analysis.cautions import cautions
from hpcopt.analysis.decisions import policies
from hpcopt.analysis.decisions.contrasts import Contrasts
from hpcopt.analysis.figures.style import ACCENT, COLOURS, GREY, literal, new_figure, tidy
from hpcopt.analysis.findings import Line, warning
from hpcopt.analysis.wording import number, percent, place, settings, title_of
from hpcopt.errors import InputError
from hpcopt.store import Store

_MOST_POINTS, _MOST_CONTROLS, _MOST_CONSTRAINTS = 40, 8, 8
_STYLES: tuple[dict[str, Any], ...] = ({"color": COLOURS[0]}, {"color": ACCENT, "linestyle": "--"})


def contrast_figure(contrasts: Contrasts, points: list[int]) -> Figure:
    """Draw a panel for each number, with a row for each of these points."""
    study, count = contrasts.store.study, len(contrasts.found)
    if len(points) > _MOST_POINTS or any(found.values["value"].ndim > 1 for found in contrasts.found.values()):
        need = f"one number of each run, such as 'max[I]', and at most {_MOST_POINTS} points"
        raise InputError(f"a figure of differences takes {need}. Select fewer, or export them")
    notes: list[Line] = [f"A dot is the mean difference, and a line the {contrasts.interval}."]
    notes += ["Each figure is the chance of being the lowest.", *(warning(f"{one}.") for one in contrasts.doubts)]
    title = f"{title_of(study)}: difference from {contrasts.baseline}"
    figure = new_figure(
        max(6.5, 2 + 2.8 * count), 1.3 + 0.45 * len(points), title, [*notes, *cautions(contrasts.store)]
    )
    panels, rows = figure.subplots(1, count, sharey=True, squeeze=False)[0], np.arange(len(points))
    for axes, (name, (values, _)) in zip(panels, contrasts.found.items(), strict=True):
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(rows, values["lower"][points], values["upper"][points], color=COLOURS[0])
        axes.plot(values["difference"][points], rows, "o", color=COLOURS[0])
        for row, point in enumerate(points if "chance_lowest" in values else ()):
            if not np.isnan(chance := values["chance_lowest"][point]):
                where = values["difference"][point], row
                axes.annotate(percent(chance), where, (0, 6), textcoords="offset points", ha="center", fontsize=8)
        axes.set_title(literal(name, 30), fontsize=10)
        axes.margins(x=0.15)
        tidy(axes)
    panels[0].set_yticks(rows, [literal(settings(study.coordinates(point)), 30) for point in points])
    panels[0].set_ylim(len(points) - 0.5, -0.7)
    return figure


def policy_figure(store: Store, point: int) -> Figure:
    """Draw both policies' controls, and how often each breaks each constraint."""
    study, names, titles = store.study, store.study.labels["control"], policies.titles(store)
    controls, costs = (policies.at(store, f"policy_{name}", point) for name in ("controls", "cost"))
    controls, count = controls[..., : trajectories.length(controls)], min(len(names), _MOST_CONTROLS)
    steps, total = trajectories.times(study, point, controls.shape[-1], "step"), count + ("assured" in store.variables)
    notes: list[Line] = [f"Showing the first {count} of {len(names):,} controls."] * (len(names) > count)
    rows, title = -(-total // 3), f"{title_of(study)}{place(study, point)}"
    figure = new_figure(max(6.5, 4 * min(total, 3)), 0.6 + 2.7 * rows, title, [*notes, *cautions(store)])
    panels = [figure.add_subplot(rows, min(total, 3), one + 1) for one in range(total)]
    drawstyle = "default" if trajectories.timing(study, point).get("linear") else "steps-post"
    for control, axes in enumerate(panels[:count]):
        for policy, style in enumerate(_STYLES):
            label = f"{titles[policy]}: mean cost {number(costs[policy], 4)}"
            axes.plot(steps, controls[policy, control], drawstyle=drawstyle, label=label, **style)
        axes.set(xlabel="time", title=literal(f"control {names[control]}", 30))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", fontsize=8, frameon=False)
    if total > count:
        labels = policies.constraint_names(store)[:_MOST_CONSTRAINTS]
        broken, places = policies.at(store, "policy_broken_each", point)[:, : len(labels)], np.arange(len(labels))
        for shares, shift, style in zip(broken, (-0.2, 0.2), _STYLES, strict=True):
            bars = panels[-1].barh(places + shift, 100 * shares, 0.38, color=style["color"])
            panels[-1].bar_label(bars, list(map(percent, shares)), padding=3, fontsize=8)
        panels[-1].set_yticks(places, [literal(label, 12) for label in labels])
        panels[-1].set(xlabel="unseen trials in which it is broken (%)", xlim=(0, 115), ylim=(len(labels), -1))
    for axes in panels:
        tidy(axes)
    return figure
