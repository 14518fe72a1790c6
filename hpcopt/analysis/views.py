"""Kinds of results that have summaries and figures of their own."""

import importlib
from types import ModuleType

from hpcopt.store import Study
from hpcopt.store.study import ESTIMATES, FRONTS

# Each has `summary_lines`, `summary_tables`, `figures` and `overview`, which take an open store.
_VIEWS = {FRONTS: "hpcopt.analysis.calibration", ESTIMATES: "hpcopt.analysis.fits"}


def view_of(study: Study) -> ModuleType | None:
    return next((importlib.import_module(name) for content, name in _VIEWS.items() if study.declares(content)), None)
