"""What draws and chance add to a job: differences between scenarios, and a robust policy beside the plain one."""

import functools
from collections.abc import Sequence

from hpcopt.analysis.decisions import policies
from hpcopt.analysis.decisions.contrasts import MOST_POINTS, Contrasts, chief_numbers, contrast_lines
from hpcopt.analysis.findings import Line
from hpcopt.analysis.selection import Select
from hpcopt.analysis.views.base import MaybeFigure, Parts, View


class ContrastsView(View):
    @functools.cached_property
    def _contrasts(self) -> Contrasts | None:
        names = chief_numbers(self.store) if self.study.kept_points <= MOST_POINTS and self.store.tally()[0] else []
        return Contrasts.of(self.store, None, names) if names else None

    def summary(self) -> Sequence[Line]:
        return list(contrast_lines(self._contrasts)) if self._contrasts else []

    def parts(self) -> Parts:
        from hpcopt.analysis.decisions.drawing import contrast_figure

        if self._contrasts:
            yield "Differences", contrast_figure(self._contrasts, self.study.kept(range(self.study.kept_points)))


class PoliciesView(View):
    def summary(self) -> Sequence[Line]:
        return policies.policy_lines(self.store)

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        from hpcopt.analysis.decisions.drawing import policy_figure

        is_alone = self.study.points == 1 and not (variable or select)
        return policy_figure(self.store, 0) if is_alone else None

    def parts(self) -> Parts:
        from hpcopt.analysis.decisions.drawing import policy_figure

        for point in policies.winners(self.store)[: 2 * policies.MOST_IN_FULL]:
            yield "The robust policy", policy_figure(self.store, point)
