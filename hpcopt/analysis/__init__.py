"""Answers from a store: statistics, a recommendation, figures, a report and tables. See docs/analysis.md.

Each function takes the path of a store or an open `Store`. Modules load on first use, since `hpcopt run` ends with
`summary` and should not pay for matplotlib or xarray.
"""

import importlib
from typing import TYPE_CHECKING

from hpcopt.moved import MOVED

if TYPE_CHECKING:
    from hpcopt.analysis.answers.recommendation import recommend
    from hpcopt.analysis.benchmarking.dataset import ranks
    from hpcopt.analysis.figures.plotting import figure, plot
    from hpcopt.analysis.fits.estimates import draws, estimates
    from hpcopt.analysis.fits.forecasts import forecast
    from hpcopt.analysis.reports.export import export
    from hpcopt.analysis.reports.page import report
    from hpcopt.analysis.reports.summary import summary
    from hpcopt.analysis.sensitivities.dataset import sensitivity
    from hpcopt.analysis.statistics.comparison import compare
    from hpcopt.analysis.statistics.dataset import difference, ecdf, ert, hit_rate, quantiles
    from hpcopt.analysis.surfaces.dataset import crossing, surface

__all__ = [
    "compare",
    "crossing",
    "difference",
    "draws",
    "ecdf",
    "ert",
    "estimates",
    "export",
    "figure",
    "forecast",
    "hit_rate",
    "plot",
    "quantiles",
    "ranks",
    "recommend",
    "report",
    "sensitivity",
    "summary",
    "surface",
]
_HOMES = {
    "compare": "statistics.comparison",
    "crossing": "surfaces.dataset",
    "draws": "fits.estimates",
    "estimates": "fits.estimates",
    "export": "reports.export",
    "figure": "figures.plotting",
    "forecast": "fits.forecasts",
    "plot": "figures.plotting",
    "ranks": "benchmarking.dataset",
    "recommend": "answers.recommendation",
    "report": "reports.page",
    "sensitivity": "sensitivities.dataset",
    "summary": "reports.summary",
    "surface": "surfaces.dataset",
}


if not TYPE_CHECKING:  # An editor that saw this function would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name == "fronts" or f"analysis.{name}" in MOVED:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'statistics.dataset')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
