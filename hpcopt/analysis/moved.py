"""Modules that a release had under another name. Users' scripts still import them by that name."""

import importlib
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

PREFIX = "hpcopt.analysis."

# Each old module, and the modules that hold its contents.
MOVED = {
    "calibration": ["fronts"],
    "drawing": ["figures"],
    "drawing.style": ["figures.style"],
    "replay_figure": ["figures.style", "figures.replay"],
    "summaries": ["cautions", "reports.summary"],
}


class MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        is_moved = name.startswith(PREFIX) and name.removeprefix(PREFIX) in MOVED
        return ModuleSpec(name, self, is_package=True) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(PREFIX)]:
            for name, value in vars(importlib.import_module(PREFIX + home)).items():
                if not name.startswith("_") or name in ("__all__", "__doc__"):
                    setattr(module, name, value)
