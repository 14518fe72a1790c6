"""Answers from a store: statistics, a recommendation, figures, a report and tables. See docs/analysis.md.

Each function takes the path of a store or an open `Store`. Modules load on first use, since `hpcopt run` ends with
`summary` and should not pay for matplotlib or xarray.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcopt.analysis.benchmarking.dataset import ranks
    from hpcopt.analysis.comparison import compare
    from hpcopt.analysis.differences import difference
    from hpcopt.analysis.exports import export
    from hpcopt.analysis.fits.estimates import estimates
    from hpcopt.analysis.plotting import figure, plot
    from hpcopt.analysis.recommendation import recommend
    from hpcopt.analysis.reports import report
    from hpcopt.analysis.sensitivities.dataset import sensitivity
    from hpcopt.analysis.statistics import ecdf, ert, hit_rate, quantiles
    from hpcopt.analysis.summaries import summary
    from hpcopt.analysis.surfaces.dataset import crossing, surface

__all__ = [
    "compare",
    "crossing",
    "difference",
    "ecdf",
    "ert",
    "estimates",
    "export",
    "figure",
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
    "compare": "comparison",
    "crossing": "surfaces.dataset",
    "difference": "differences",
    "estimates": "fits.estimates",
    "export": "exports",
    "figure": "plotting",
    "plot": "plotting",
    "ranks": "benchmarking.dataset",
    "recommend": "recommendation",
    "report": "reports",
    "sensitivity": "sensitivities.dataset",
    "summary": "summaries",
    "surface": "surfaces.dataset",
}


if not TYPE_CHECKING:  # or an editor would take any misspelt name for one of these

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES.get(name, 'statistics')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
