"""Summaries and figures of a calibration. Each works on an unfinished store; of a sweep, it shows the best point."""

from typing import TYPE_CHECKING

from hpcopt.analysis.calibration.runs import picks
from hpcopt.analysis.calibration.summary import summary_lines, summary_tables
from hpcopt.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["figures", "overview", "picks", "summary_lines", "summary_tables"]


def figures(store: Store) -> dict[str, "Figure"]:
    """Separate figures by title; none until a run has finished."""
    from hpcopt.analysis.calibration import layout  # matplotlib is slow to load, and a summary does not need it

    return layout.figures(store)


def overview(store: Store) -> "Figure":
    """The front, the fitted curves and the forecast in one figure."""
    from hpcopt.analysis.calibration import layout

    return layout.overview(store)
