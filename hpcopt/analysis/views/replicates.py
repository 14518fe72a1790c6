"""Simulations over draws or of a model that draws random numbers, and those of which only some numbers are kept."""

from collections.abc import Sequence

import numpy as np

from hpcopt.analysis.access import measures
from hpcopt.analysis.findings import Line
from hpcopt.analysis.replicates import outcomes
from hpcopt.analysis.replicates.summary import summary_lines
from hpcopt.analysis.selection import Select, dimensions, points_of
from hpcopt.analysis.views.base import MaybeFigure, Parts
from hpcopt.analysis.views.values import ValuesView

_SPREADS = {"trajectory": "Over time", "final": "At the end", "max": "Peaks", "time_of_max": "Times of the peaks"}


class ReplicatesView(ValuesView):
    described = frozenset([*_SPREADS, "drawn"])

    def summary(self) -> Sequence[Line]:
        return [*([] if self.is_searched else summary_lines(self.store)), *super().summary()]

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        """Draw how the runs spread, if only a few points are selected."""
        from hpcopt.analysis.replicates import drawing

        kind = variable or next((name for name in _SPREADS if name in self.store.variables), "")
        if kind not in _SPREADS or kind not in self.store.variables or {"run", "time"} & set(select or ()):
            return None
        dims = dimensions(self.store, ("state",), select)
        points = np.unique(points_of(self.store, dims))
        points = points[~self.study.is_skipped(points)].tolist()
        if self.study.count < 2 or not 0 < len(points) <= drawing.MOST_POINTS or (self.is_searched and not variable):
            return None
        return drawing.spread(self.store, kind, points, dims[-1].indices.tolist())

    def parts(self) -> Parts:
        from hpcopt.analysis.replicates import drawing

        points = self.study.kept(np.linspace(0, self.study.kept_points - 1, drawing.MOST_POINTS).astype(int))
        points = [point for point in dict.fromkeys(points) if self.study.count > 1]
        for kind in (name for name in _SPREADS if name in [*measures(self.store), *outcomes.kinds_in(self.store)]):
            if points and not self.is_searched:
                quantities = list(range(len(self.study.labels["state"])))
                yield _SPREADS[kind], drawing.spread(self.store, kind, points, quantities)
        yield from super().parts()
