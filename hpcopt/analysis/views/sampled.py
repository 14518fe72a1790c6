"""Points that were sampled from ranges, which show how much each parameter matters."""

from collections.abc import Sequence

from hpcopt.analysis.findings import Finding, Level, Line, as_findings
from hpcopt.analysis.selection import Select
from hpcopt.analysis.sensitivities.design import method_of, obstacle, sampled_axis
from hpcopt.analysis.sensitivities.subjects import chief_variable
from hpcopt.analysis.views.base import MaybeFigure, Parts, View


class SampledView(View):
    def summary(self) -> Sequence[Line]:
        if reason := obstacle(self.study):
            return [f"There are no rank correlations, since {reason}."] if chief_variable(self.store) else []
        from hpcopt.analysis.sensitivities import verdicts

        return verdicts.summary_lines(self.store)

    def warnings(self) -> list[Finding]:
        return [found for found in as_findings(self.summary()) if found.level is Level.WARNING]

    def overview(self, variable: str | None, select: Select) -> MaybeFigure:
        """Draw the Sobol indices, unless the variable holds words or only some of the points are selected."""
        axis, name = sampled_axis(self.study), variable or chief_variable(self.store)
        is_narrowed = bool({"run", axis.name, *axis.names, *axis.keys} & set(select or ()))
        has_numbers = name in self.store.variables and name not in self.study.flags
        if method_of(self.study) != "saltelli" or is_narrowed or not has_numbers:
            return None
        from hpcopt.analysis.sensitivities import drawing

        return drawing.figure(self.store, variable, select, None)

    def parts(self) -> Parts:
        from hpcopt.analysis.sensitivities import dataset, drawing

        if not obstacle(self.study):
            yield from drawing.report_figures(self.store).items()
            yield from dataset.report_tables(self.store).items()
