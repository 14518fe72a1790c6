"""What all figures share: colours that the colour-blind can tell apart, literal text, scales, and saving."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.analysis.findings import Line
from hpcopt.analysis.outputs import Output, checked_output, replacing
from hpcopt.analysis.wording import printable, setting

# Okabe and Ito's palette
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":")
ACCENT, GREY = "#D55E00", "#666666"
FORMATS = (".png", ".pdf", ".svg")
DPI = 140


def literal(text: object, width: int = 200) -> str:
    """Wrap a text, and keep matplotlib from reading it as mathtext."""
    return textwrap.fill(printable(text, 600), width).replace("$", r"\$")


def new_figure(width: float, height: float, title: str, notes: Iterable[Line] = ()) -> Figure:
    """Make a figure with a title above and small notes below. `height` is that of the panels alone."""
    heading = literal(title, int(9.5 * width))
    footing = "\n".join(literal(note, int(15.5 * width)) for note in notes if note)
    height += 0.22 * len(heading.splitlines()) + 0.15 * len(footing.splitlines())
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(heading, fontsize=12)
    if footing:
        figure.supxlabel(footing, x=0.01, ha="left", fontsize=8, color="#444444")
    return figure


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8", linewidth=0.6)
    axes.set_axisbelow(True)


def is_log_spaced(values: np.ndarray) -> bool:
    """Whether a logarithmic scale spreads these values more evenly than a linear one."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return False
    even = np.linspace(0, 1, len(values))
    linear, log = (np.abs((v - v[0]) / (v[-1] - v[0]) - even).mean() for v in (values, np.log(values)))
    return bool(log < linear / 2)


def place_along(axes: Axes, side: str, name: str, values: np.ndarray, word: str = "") -> np.ndarray:
    """Label and scale the "x" or "y" side for these values, and give their positions on it. NaN stands for `word`."""
    axis: Any = axes.xaxis if side == "x" else axes.yaxis
    axis.set_label_text(literal(name, 40))
    if word and values.dtype.kind == "f" and np.isnan(values).any():
        return _place_apart(axes, side, values, word)
    if values.dtype.kind in "iuf":
        if is_log_spaced(values):
            axes.set(**{f"{side}scale": "log"})
            if len(ticks := np.unique(values)) <= 8 and ticks[-1] < 100 * ticks[0]:  # Powers of ten would be too few.
                axis.set_ticks(ticks, [f"{tick:.4g}" for tick in ticks])
                axis.set_ticks([], minor=True)
        elif values.dtype.kind != "f":
            axis.get_major_locator().set_params(integer=True)
        return values.astype(float)
    position = {value: index for index, value in enumerate(dict.fromkeys(values.tolist()))}
    shown = list(position)[:: -(-len(position) // 30)]
    names = [literal(printable(setting(value), 28)) for value in shown]
    slanted = {"rotation": 40, "ha": "right"} if side == "x" and sum(map(len, names)) > 36 else {}
    axis.set_ticks([position[value] for value in shown], names, **slanted)
    axes.set(**{f"{side}lim": (-0.5, len(position) - 0.5)})
    return np.array([position[value] for value in values.tolist()], float)


def _place_apart(axes: Axes, side: str, values: np.ndarray, word: str) -> np.ndarray:
    """Give a default that is no number a place of its own before the numbers, behind a dotted line."""
    numbers, is_log = values[~np.isnan(values)], is_log_spaced(values)
    low, high = (numbers.min(), numbers.max()) if len(numbers) else (0.0, 0.0)
    shares = np.array([-0.36, -0.25, -0.12, 1.05])  # These are shares of the numbers' range.
    start, place, line, end = low * (high / low) ** shares if is_log else low + (high - low or 1) * shares
    locator = ticker.LogLocator(subs=(1,) if high > 100 * low else (1, 3)) if is_log else ticker.MaxNLocator(4)
    ticks = [tick for tick in locator.tick_values(low, high) if line < tick < end] if low < high else numbers[:1]
    axes.set(**{f"{side}scale": "log" if is_log else "linear", f"{side}lim": (start, end)})
    axis: Any = axes.xaxis if side == "x" else axes.yaxis
    axis.set_ticks([place, *ticks], [literal(printable(word, 12)), *(f"{tick:z.6g}" for tick in ticks)])
    axis.set_ticks([], minor=True)
    (axes.axvline if side == "x" else axes.axhline)(line, color=GREY, linestyle=":", linewidth=0.8)
    return np.where(np.isnan(values), place, values)


def save(figure: Figure, path: Output) -> Path:
    """Save a figure as PNG, PDF or SVG, by the name's ending. The same figure gives the same bytes."""
    target = checked_output(path, FORMATS)
    kind = target.suffix[1:].lower()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    with replacing(target) as file, matplotlib.rc_context({"svg.hashsalt": "hpcopt"}):
        figure.savefig(file, format=kind, dpi=DPI, metadata=undated)
    return target
