"""Massive, reproducible, restartable parameter sweeps. See docs/python.md.

The names here, and those of `hpcopt.analysis`, are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

import importlib
import sys
from typing import TYPE_CHECKING

from hpcopt.moved import MovedModules
from hpcopt.version import __version__

if TYPE_CHECKING:
    from hpcopt import analysis
    from hpcopt import store as store
    from hpcopt.analysis import export, plot, report
    from hpcopt.api.compartments import CompartmentModel
    from hpcopt.api.evaluating import cost, trajectory
    from hpcopt.api.examples import example, examples
    from hpcopt.api.fitting import Fit, fit
    from hpcopt.api.inspecting import load, status
    from hpcopt.api.likelihoods import likelihood
    from hpcopt.api.planning import plan
    from hpcopt.api.replaying import replay
    from hpcopt.api.running import run
    from hpcopt.api.shards import merge
    from hpcopt.api.solving import Front, Solution, solve
    from hpcopt.api.submitting import submit
    from hpcopt.errors import HpcoptError, InputError
    from hpcopt.models.continuous import ContinuousModel
    from hpcopt.models.discrete import DiscreteModel
    from hpcopt.models.events import Event
    from hpcopt.parameters import Parameter
    from hpcopt.problems.function import CostFunction
    from hpcopt.problems.multiobjective import Objectives
    from hpcopt.problems.variables import Range

__all__ = [
    "CompartmentModel", "ContinuousModel", "CostFunction", "DiscreteModel", "Event", "Fit", "Front", "HpcoptError",
    "InputError", "Objectives", "Parameter", "Range", "Solution", "__version__", "analysis", "cost", "example",
    "examples", "export", "fit", "likelihood", "load", "merge", "plan", "plot", "replay", "report", "run", "solve",
    "status", "submit", "trajectory",
]  # fmt: skip

_HOMES = {
    "analysis": ("export", "plot", "report"),
    "api.compartments": ("CompartmentModel",),
    "api.evaluating": ("cost", "trajectory"),
    "api.examples": ("example", "examples"),
    "api.fitting": ("Fit", "fit"),
    "api.inspecting": ("load", "status"),
    "api.likelihoods": ("likelihood",),
    "api.planning": ("plan",),
    "api.replaying": ("replay",),
    "api.running": ("run",),
    "api.shards": ("merge",),
    "api.solving": ("Front", "Solution", "solve"),
    "api.submitting": ("submit",),
    "errors": ("HpcoptError", "InputError"),
    "models.continuous": ("ContinuousModel",),
    "models.discrete": ("DiscreteModel",),
    "models.events": ("Event",),
    "parameters": ("Parameter",),
    "problems.function": ("CostFunction",),
    "problems.multiobjective": ("Objectives",),
    "problems.variables": ("Range",),
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
sys.meta_path.insert(0, MovedModules())  # It goes first, or an old folder that holds only bytecode would hide it.

if not TYPE_CHECKING:  # An editor that saw this function would accept any misspelt name.

    def __getattr__(name: str) -> object:
        if name in ("analysis", "store"):
            return importlib.import_module(f"hpcopt.{name}")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'hpcopt' has no attribute {name!r}")
        return getattr(importlib.import_module(f"hpcopt.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
