"""Figures of one point, which show how its runs are spread."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from hpcopt.analysis.access import Block, is_number
from hpcopt.analysis.figures.fields import Field
from hpcopt.analysis.figures.style import ACCENT, COLOURS, DASHES, literal, new_figure, tidy
from hpcopt.analysis.statistics import run_lengths
from hpcopt.analysis.statistics.success import Success
from hpcopt.analysis.wording import number
from hpcopt.store import MISSING


def draw_runs(block: Block, success: Success, field: Field, title: str) -> Figure:
    """Draw how close a point's runs came to the reference, and how soon."""
    store, threshold = block.store, success.threshold(block.points)
    timed = is_number(store, "evaluations")
    notes = [*field.notes, run_lengths.whole_runs_note(store, success, block.points) if timed else ""]
    figure = new_figure(10 if timed else 7.4, 4.7, f"{title}: {_reading(field)}", dict.fromkeys(notes))
    panels = figure.subplots(1, 1 + timed, sharey=True, squeeze=False)[0]
    runs = max(1, int((block.read("status") != MISSING).sum()))
    excess = block.read("cost")[0] - (threshold[0] - success.tolerance)
    _cumulative(panels[0], excess, runs, color=COLOURS[0])
    panels[0].axvline(success.tolerance, color=ACCENT, linestyle="--", label="tolerance")
    linear = 10 ** np.floor(np.log10(success.tolerance or 1e-9))
    panels[0].set_xscale("symlog", linthresh=linear)
    panels[0].set(xlabel="cost above the reference", ylabel="runs at or below (%)", ylim=(-4, 104))
    # With no margin, the axis would hide the curve of runs that all reach the reference.
    panels[0].set_xlim(left=1.5 * np.fmin.reduce(excess, initial=0) - 0.1 * linear)
    if timed:
        targets = store.study.labels.get("target", []) if "evaluations_to_target" in store.variables else []
        others = [target for target in targets if not np.isclose(target, threshold[0], rtol=1e-14, atol=0)]
        # A store has targets for each of its problem's best known costs; those just above this one are of use here.
        easier = sorted(target for target in others if target > threshold[0])[:3]
        for index, target in enumerate([threshold[0], *easier]):
            lengths = run_lengths.lengths(block, np.array([target]))
            label = f"cost ≤ {target:.9g}" + ("" if index else " (a hit)")
            style = {"color": COLOURS[index], "linestyle": DASHES[index % len(DASHES)], "label": label}
            _cumulative(panels[1], lengths.spent[lengths.hit], runs, **style)
        panels[1].set(xlabel="evaluations", title="Time to reach each target")
        panels[1].xaxis.set_major_formatter(EngFormatter(sep=""))
        panels[0].set_title("Final cost")
    for axes in panels:
        tidy(axes)
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False)
    return figure


def draw_value(field: Field, samples: np.ndarray, name: str, title: str) -> Figure:
    """A histogram of the runs behind one number, or the number alone."""
    samples = samples[np.isfinite(samples)]
    figure = new_figure(7.4, 4 if len(samples) > 1 else 1.2, title, field.notes)
    axes = figure.subplots()
    if len(samples) > 1:
        low, high = samples.min(), samples.max()
        pad = 0 if high - low > 1e-9 * abs(high) else abs(high) / 100 or 0.5
        bins = int(np.clip(np.sqrt(len(samples)), 5, 60))
        axes.hist(samples, bins, range=(low - pad, high + pad), color=COLOURS[0])
        axes.set(xlabel=literal(name), ylabel="runs")
        axes.set_title(literal(_reading(field), 80), fontsize=10)
        tidy(axes)
    else:
        axes.text(0.5, 0.5, literal(_reading(field), 60), ha="center", va="center", fontsize=14)
        axes.set_axis_off()
    return figure


def _reading(field: Field) -> str:
    digits, text = 3 if field.is_rate else 7, ""
    if "lower" in field.layers and field.layers["lower"].item() < field.layers["upper"].item():
        lower, upper = (number(field.layers[name].item(), digits) for name in ("lower", "upper"))
        text = f" ({field.band} {lower} to {upper})"
    value = number(field.values.item(), digits)
    return f"{field.label.removesuffix(' (%)')} {value}{' %' * field.is_rate}{text}"


def _cumulative(axes: Axes, values: np.ndarray, runs: int, **style: object) -> None:
    values = np.sort(values[np.isfinite(values)])
    ranks = np.unique(np.linspace(0, len(values) - 1, min(len(values), 2000)).astype(int))
    x, y = np.r_[values[:1], values[ranks]], np.r_[np.zeros(min(1, len(values))), 100 * (ranks + 1) / runs]
    axes.plot(x, y, drawstyle="steps-post")[0].set(**style)
