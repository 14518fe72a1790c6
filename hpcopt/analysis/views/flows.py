"""Any job on a compartment model, whose report shows the model's diagram."""

from collections.abc import Sequence

from hpcopt.analysis.findings import Line
from hpcopt.analysis.selection import Select
from hpcopt.analysis.views.base import MaybeFigure, Parts, View

_HEADING = "Compartments and flows"


class FlowsView(View):
    def summary(self) -> Sequence[Line]:
        return []

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        from hpcopt.analysis.figures.diagram import diagram

        return diagram(self.study.details, _HEADING) if variable == "flows" else None

    def parts(self) -> Parts:
        if drawn := self.overview("flows", None):
            yield _HEADING, drawn
