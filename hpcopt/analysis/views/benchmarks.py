"""A few settings or solvers that meet on the same instances, and are ranked over them."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hpcopt.analysis.benchmarking import MOST_SETTINGS
from hpcopt.analysis.findings import Line
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics.success import Groups
from hpcopt.analysis.views.base import Parts, View
from hpcopt.store.study import SOLVER_NAME

if TYPE_CHECKING:
    from hpcopt.analysis.benchmarking.ranking import Rankings


class BenchmarkView(View):
    def summary(self) -> Sequence[Line]:
        if not self._is_ranked():
            return []
        from hpcopt.analysis.benchmarking import verdicts

        return verdicts.lines_of(self._rankings, verdicts.MOST_CONTESTS)

    def parts(self) -> Parts:
        from hpcopt.analysis.benchmarking import drawing, verdicts

        if self._is_ranked():
            yield from drawing.report_figures(self._rankings).items()
            yield from verdicts.report_tables(self._rankings).items()

    @functools.cached_property
    def _rankings(self) -> "Rankings":
        from hpcopt.analysis.benchmarking import contests, ranking

        return ranking.Rankings(contests.Benchmark(self.store))

    def _is_ranked(self) -> bool:
        """Whether the settings are ranked unasked. Those of a tuning study, a search or a race are not."""
        if {"search", "racing"} & self.study.job.keys():
            return False
        settings = Instances(self.study).settings
        solvers = {str(name) for axis in settings.axes for name in axis.parameters.get(SOLVER_NAME, ())}
        rivals = int(Groups(settings).sizes.max())
        return rivals > 1 and (len(solvers) > 1 or rivals <= MOST_SETTINGS) and self.store.tally()[0] > 0
