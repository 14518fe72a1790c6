"""Massive, reproducible, restartable parameter sweeps. See docs/python.md.

The names here, and those of `hpcopt.analysis`, are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

import importlib
from typing import Any

from hpcopt.version import __version__

_HOMES = {
    "api.examples": ("example", "examples"),
    "api.inspecting": ("load", "status"),
    "api.notebook": ("cost", "solve", "trajectory"),
    "api.planning": ("plan",),
    "api.replaying": ("replay",),
    "api.running": ("run",),
    "api.shards": ("merge",),
    "api.submitting": ("submit",),
    "analysis": ("export", "plot", "report"),
    "errors": ("HpcoptError", "InputError"),
    "parameters": ("Parameter",),
    "problems.dynamic": ("ContinuousModel", "DiscreteModel"),
    "problems.objectives": ("Objectives",),
    "problems.vector": ("CostFunction",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = ["__version__", "analysis", *sorted(_HOME_OF)]


def __getattr__(name: str) -> Any:
    if name == "analysis":
        return importlib.import_module("hpcopt.analysis")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'hpcopt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpcopt.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
