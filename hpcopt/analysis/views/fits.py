"""Fits to data: searches of one cost, whose answer is the estimates and their intervals."""

from collections.abc import Iterator, Sequence

from hpcopt.analysis.findings import Finding, Line
from hpcopt.analysis.fits import summary
from hpcopt.analysis.outputs import Table
from hpcopt.analysis.selection import Select
from hpcopt.analysis.views.base import MaybeFigure, Parts
from hpcopt.analysis.views.costs import CostView


class FitView(CostView):
    draws_without_runs = True

    def summary(self) -> Sequence[Line]:
        return summary.summary_lines(self.store)

    def warnings(self) -> list[Finding]:
        failures, doubts = summary.fit_warnings(self.store)
        return [*failures, *doubts, *(found for view in self.further for found in view.warnings())]

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        from hpcopt.analysis.fits import drawing

        return None if variable else drawing.overview(self.store, select)

    def parts(self) -> Parts:
        from hpcopt.analysis.fits import drawing

        yield from drawing.figures(self.store)
        yield from summary.summary_tables(self.store).items()

    def table(self, per: str) -> tuple[list[str], Iterator[Table]]:
        from hpcopt.analysis.reports import tables

        return ([], tables.of_estimates(self.store)) if per == "point" else super().table(per)
