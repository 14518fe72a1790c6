"""Searches of several objectives, in which each run finds a Pareto front."""

import warnings
from collections.abc import Iterator, Sequence

from hpcopt.analysis import fronts
from hpcopt.analysis.access import measures
from hpcopt.analysis.findings import Finding, Line
from hpcopt.analysis.fronts import summary
from hpcopt.analysis.fronts.hypervolumes import Hypervolumes
from hpcopt.analysis.fronts.runs import OLDER_PICKS, Runs, has_older_picks, has_own_norm
from hpcopt.analysis.outputs import Table
from hpcopt.analysis.selection import Select
from hpcopt.analysis.views.base import MaybeFigure, Parts, ResultView


class FrontsView(ResultView):
    is_tabular = True

    def summary(self) -> Sequence[Line]:
        return summary.findings(self.store)

    def warnings(self) -> list[Finding]:
        # Only a problem with a view of its own can warn, and the others are spared their hypervolumes.
        runs = Runs.of(self.store) if has_own_norm(self.store) else None
        return runs.view.warnings(runs) if runs is not None else []

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        return None if variable or select else fronts.overview(self.store)

    def parts(self) -> Parts:
        yield from fronts.figures(self.store).items()
        yield from fronts.summary_tables(self.store).items()

    def table(self, per: str) -> tuple[list[str], Iterator[Table]]:
        from hpcopt.analysis.reports import tables

        if "objectives" not in self.store.variables:
            return super().table(per)
        names = [name for name in measures(self.store) if name.startswith("pick_")]
        if per == "run":
            return names, tables.of_fronts(self.store)
        if has_older_picks(self.store):
            warnings.warn(f"{OLDER_PICKS}, but this table has the stored picks", stacklevel=3)
        return names, tables.of_points(self, names, Hypervolumes(self.store).columns())
