"""One view for each kind of result. The summary, the default figure, the report and the export all ask the view.

Views load on first use, and load matplotlib and pandas only to draw or tabulate, since every job ends with a summary.
"""

import importlib
from typing import Any

from hpcopt.analysis.replicates.outcomes import is_ensemble
from hpcopt.analysis.sensitivities.design import method_of
from hpcopt.analysis.statistics.success import has_hits
from hpcopt.analysis.views.base import ResultView
from hpcopt.store import Store
from hpcopt.store.searches import is_searched
from hpcopt.store.study import ESTIMATES, FRONTS, INSTANCES, SEARCHES


def view_of(store: Store) -> ResultView:
    """Choose the view of a store's results, with the further views that the design of its job calls for."""
    study = store.study
    kinds = {
        "fronts.FrontsView": study.declares(FRONTS),
        "fits.FitView": study.declares(ESTIMATES),
        "costs.CostView": study.declares(SEARCHES),
        "hits.HitsView": has_hits(store),
        "replicates.ReplicatesView": is_ensemble(study) or "runs.keep" in study.identity,
        "values.ValuesView": True,
    }
    is_compared = is_ensemble(study) and study.is_paired and min(study.kept_points, study.count) > 1
    designs = {
        "decisions.ContrastsView": is_compared and not is_searched(study),
        "decisions.PoliciesView": "policy_cost" in store.variables,
        "sampled.SampledView": method_of(study) and not is_searched(study),
        "benchmarks.BenchmarkView": INSTANCES in study.details and has_hits(store),
        "flows.FlowsView": "flows" in study.details,
    }
    further = [_load(name)(store) for name, applies in designs.items() if applies]
    view: ResultView = _load(next(name for name, applies in kinds.items() if applies))(store, further)
    return view


def _load(name: str) -> Any:
    module, _, view = name.partition(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), view)
