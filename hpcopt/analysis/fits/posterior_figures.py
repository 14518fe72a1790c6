"""The figures of a posterior: each prior beside its posterior, the traces of the chains, and the pairs."""

import functools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcopt.analysis.figures.style import ACCENT, COLOURS, literal, new_figure, tidy
from hpcopt.analysis.fits.fitted import Fitted
from hpcopt.analysis.fits.panels import BLUE, Rows, in_rows, laid_out, scale_to, spans_decades

_MOST_TRACES, _MOST_PAIRED, _CHAINS_SHOWN, _DOTS = 24, 8, 6, 3000


def _bulk(draws: np.ndarray) -> np.ndarray:
    """Return the range that a panel shows, which leaves out the furthest draws."""
    finite = draws[np.isfinite(draws)]
    return np.asarray(np.quantile(finite, [0.002, 0.998]) if len(finite) else np.zeros(2))


def _histogram(draws: np.ndarray, axes: Axes) -> tuple[np.ndarray, bool]:
    """Draw the density on the scale of the axis. Return the bulk, and whether that scale is logarithmic."""
    is_log = spans_decades(bulk := _bulk(draws))
    if np.ptp(bulk) > 0:
        edges = (np.geomspace if is_log else np.linspace)(bulk[0], bulk[1], 41)
        widths = np.diff(np.log(edges) if is_log else edges)
        shares = np.histogram(draws, edges)[0] / draws.size
        axes.stairs(shares / widths, edges, fill=True, color=BLUE, alpha=0.55, label="posterior")
    scale_to(axes, bulk)
    axes.set_yticks([])
    return bulk, is_log


def marginal(fit: Fitted, entry: int, axes: Axes) -> None:
    (low, high), is_log = _histogram(fit.draws()[entry], axes)
    values, below = fit["profile_value"][entry], fit["profile_prior"][entry]
    if (is_known := np.isfinite(below) & ((values > 0) | (not is_log))).any():
        values, below, top = values[is_known], below[is_known], axes.get_ylim()[1]
        densities = np.diff(below) / np.diff(np.log(values) if is_log else values)
        axes.plot((values[1:] + values[:-1]) / 2, densities, color=ACCENT, label="prior")
        margin = (high - low) / 3
        limits = (low, high) if is_log else (max(low - margin, values[0]), min(high + margin, values[-1]))
        axes.set(xlim=limits, ylim=(0, max(top, min(1.05 * densities.max(), 2 * top))))
    axes.set_xlabel(literal(fit.names[entry], 30), fontsize=9)
    if not entry:
        axes.legend(fontsize=7, framealpha=0.6)


def _trace(fit: Fitted, entry: int, axes: Axes) -> None:
    draws = fit.draws()[entry]
    # The chains with the lowest and the highest medians are among those shown, so that a stuck one is seen.
    order = np.argsort(np.median(draws, axis=1))[np.linspace(0, len(draws) - 1, _CHAINS_SHOWN).round().astype(int)]
    for colour, chain in zip(COLOURS, order, strict=False):
        axes.plot(draws[chain], color=colour, linewidth=0.6, alpha=0.7)
    scale_to(axes, _bulk(draws), "y")
    r_hat, size = fit.mixing()[:, entry]
    axes.set_title(literal(f"{fit.names[entry]}: R-hat {r_hat:.3f}, ESS {size:,.0f}", 60), fontsize=9)
    axes.set_xlabel("draw", fontsize=9)


def traces(fit: Fitted, title: str) -> Figure:
    panels = [functools.partial(_trace, fit, entry) for entry in range(min(fit.unknowns, _MOST_TRACES))]
    rows: Rows = [(some, 1.9) for some in in_rows(panels, 3)]
    shown = f"Each panel has {_CHAINS_SHOWN} of {fit.draws().shape[1]} chains, from the lowest to the highest."
    return laid_out(rows, title, [f"{shown} Chains that have mixed overlap, and show no trend."])


def pairs(fit: Fitted, title: str) -> Figure:
    draws = fit.draws()[: fit.unknowns].reshape(fit.unknowns, -1)
    with np.errstate(all="ignore"):
        ties = np.nan_to_num(
            np.abs(np.corrcoef(draws.argsort().argsort())).reshape(len(draws), -1) - np.eye(len(draws))
        )
    entries = np.sort(np.argsort(-ties.max(axis=1), kind="stable")[:_MOST_PAIRED])
    notes = [f"Showing the {len(entries)} parameters that are most tied to another."] * (len(entries) < len(draws))
    side = min(11, 2.5 + 1.5 * len(entries))
    figure, dots = new_figure(side, side - 0.5, title, notes), draws[:, :: draws.shape[1] // _DOTS | 1]
    grid = figure.add_gridspec(len(entries), len(entries))
    for row, column in zip(*np.tril_indices(len(entries)), strict=True):
        tidy(axes := figure.add_subplot(grid[int(row), int(column)]))
        across, up = entries[column], entries[row]
        if row == column:
            _histogram(draws[across], axes)
        else:
            axes.plot(
                dots[across], dots[up], ".", color=BLUE, markersize=2, markeredgewidth=0, alpha=0.4, rasterized=True
            )
            scale_to(axes, _bulk(draws[across]))
            scale_to(axes, _bulk(draws[up]), "y")
            axes.set_ylim(*_bulk(draws[up]))
        axes.set_xlim(*_bulk(draws[across]))
        is_lowest = row == len(entries) - 1
        axes.tick_params(labelsize=7, labelbottom=is_lowest, labelleft=not column)
        axes.tick_params("x", labelrotation=45 * (len(entries) > 5))
        axes.set_xlabel(literal(fit.names[across], 20) * bool(is_lowest), fontsize=9)
        axes.set_ylabel(literal(fit.names[up], 20) * bool(row and not column), fontsize=9)
    return figure
