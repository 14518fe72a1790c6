"""The answer of a fit: its estimates, doubts and figures. Each works on an unfinished store."""

from typing import TYPE_CHECKING

from hpcopt.analysis.fits.summary import summary_lines, summary_tables
from hpcopt.analysis.selection import Select
from hpcopt.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["figures", "overview", "summary_lines", "summary_tables"]


def figures(store: Store) -> dict[str, "Figure"]:
    from hpcopt.analysis.fits import drawing  # matplotlib is slow to load, and a summary does not need it

    return drawing.figures(store)


def overview(store: Store, select: Select = None) -> "Figure":
    from hpcopt.analysis.fits import drawing

    return drawing.overview(store, select)
