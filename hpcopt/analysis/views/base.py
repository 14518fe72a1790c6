"""What every view answers, and the answers that suit any kind of result."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

from hpcopt.analysis.cautions import feasibility_lines
from hpcopt.analysis.findings import Finding, Line
from hpcopt.analysis.outputs import Table
from hpcopt.analysis.selection import Select
from hpcopt.analysis.views.contents import Contents
from hpcopt.store import Store

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from hpcopt.analysis.reports.parts import PageTable

MaybeFigure: TypeAlias = "Figure | None"
Parts = Iterator[tuple[str, "Figure | pd.DataFrame | PageTable"]]  # A report shows each under its heading.


class View(Contents):
    """One way to look at a store. It lives no longer than the store is open."""

    def summary(self) -> Sequence[Line]:
        raise NotImplementedError

    def warnings(self) -> list[Finding]:
        """Return the warnings that even a quiet job prints, without the work of a whole summary."""
        return []

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        """Draw the view's own default figure. None leaves the drawing to the general curves and maps."""
        return None

    def parts(self) -> Parts:
        """Yield the figures and tables of a report."""
        raise NotImplementedError


class ResultView(View):
    """The view of one kind of result. The `further` views add what the job's design shows, such as sensitivities."""

    is_tabular = False  # A tabular summary has columns, which a report must keep aligned.
    draws_without_runs = False  # If this is set, a report has the view's parts before any run has succeeded.

    def __init__(self, store: Store, further: list[View]) -> None:
        super().__init__(store)
        self.further = further

    def findings(self) -> list[Line]:
        """Return the view's summary, a count of the infeasible runs, and the summaries of the further views."""
        further = [line for view in self.further for line in view.summary()]
        return [*self.summary(), *feasibility_lines(self.store)[1], *further]

    def table(self, per: str) -> tuple[list[str], Iterator[Table]]:
        """Return the variables that are exported, and the blocks of a table with a row for each run or point."""
        from hpcopt.analysis.reports import tables

        names = tables.narrow_variables(self.store)
        return names, tables.of_runs(self, names) if per == "run" else tables.of_points(self, names)

    def draw(self, variable: str | None = None, statistic: str | None = None, select: Select = None) -> "Figure":
        """Draw the general curves or maps, even where the default figure is an overview."""
        from hpcopt.analysis.figures.request import FigureRequest

        return FigureRequest(self, variable, statistic, select).draw(None, None)
