"""A few settings or solvers that meet on the same instances, and are ranked over them."""

from collections.abc import Sequence

from hpcopt.analysis.benchmarking import MOST_SETTINGS
from hpcopt.analysis.findings import Line
from hpcopt.analysis.instances import Instances
from hpcopt.analysis.statistics.success import Groups
from hpcopt.analysis.views.base import Parts, View
from hpcopt.store.study import SOLVER_NAME


class BenchmarkView(View):
    def summary(self) -> Sequence[Line]:
        if not self._is_ranked():
            return []
        from hpcopt.analysis.benchmarking import verdicts

        return verdicts.summary_lines(self.store)

    def parts(self) -> Parts:
        from hpcopt.analysis.benchmarking import contests, drawing, ranking, tabulation

        if self._is_ranked():
            rankings = ranking.Rankings(contests.Benchmark(self.store))
            yield from drawing.report_figures(rankings).items()
            yield from tabulation.report_tables(rankings).items()

    def _is_ranked(self) -> bool:
        """Whether the settings are ranked unasked. Those of a tuning study, a search or a race are not."""
        if {"search", "racing"} & self.study.job.keys():
            return False
        settings = Instances(self.study).settings
        solvers = {str(name) for axis in settings.axes for name in axis.parameters.get(SOLVER_NAME, ())}
        rivals = int(Groups(settings).sizes.max())
        return rivals > 1 and (len(solvers) > 1 or rivals <= MOST_SETTINGS) and self.store.tally()[0] > 0
