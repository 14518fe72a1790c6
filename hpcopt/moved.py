"""Modules that a release had under another name. Users' scripts still import them by that name."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# This lists the modules that hold the contents of each old one.
MOVED = {
    "analysis.calibration": ["analysis.fronts"],
    "analysis.drawing": ["analysis.figures"],
    "analysis.drawing.style": ["analysis.figures.style"],
    "analysis.replay_figure": ["analysis.figures.style", "analysis.figures.replay"],
    "analysis.summaries": ["analysis.cautions", "analysis.reports.summary"],
    "models.becodis": [],
    **{f"models.becodis.{name}": [f"becodis.{name}"] for name in ("parameters", "simulation", "travel")},
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self: Any, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == "hpcopt" and rest in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix("hpcopt.")]:
            for name, value in vars(importlib.import_module(f"hpcopt.{home}")).items():
                if not name.startswith("_") or name in ("__all__", "__doc__"):
                    setattr(module, name, value)
