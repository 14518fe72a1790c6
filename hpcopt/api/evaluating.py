"""`cost` and `trajectory`: one evaluation, with no job and no store."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcopt.analysis.cautions import doubts_of_run
from hpcopt.errors import HpcoptError, InputError
from hpcopt.introspection.tracebacks import locate
from hpcopt.job.file import copied
from hpcopt.job.fitted import carried
from hpcopt.job.task_choice import find_problem
from hpcopt.job.user_code import UserCode
from hpcopt.models.base import Model
from hpcopt.parameters import resolve, whole
from hpcopt.problems.base import Definition, FrontProblem, Outputs, Problem
from hpcopt.problems.control import ControlProblem
from hpcopt.problems.function import CostFunction
from hpcopt.problems.interfaces import Bounded
from hpcopt.problems.registry import searchable
from hpcopt.problems.replicated import one_run
from hpcopt.problems.simulation import Simulation
from hpcopt.problems.uncontrolled import Uncontrolled
from hpcopt.tasks.guarded import GuardedProblem
from hpcopt.tasks.isolation import seeded_globally
from hpcopt.tasks.seeds import Seeds, run_key

_SEED = whole(1, 0, 2**64)
AnyProblem = str | Model | Problem
if TYPE_CHECKING:
    import xarray as xr

Controls = ArrayLike | Mapping[str, ArrayLike] | None


@contextlib.contextmanager
def in_this_process() -> Iterator[None]:
    """Run a user's code without changing the caller's random streams or folder. An error names the user's line."""
    with seeded_globally(), contextlib.chdir("."):
        try:
            yield
        except Exception as error:
            if not isinstance(error, HpcoptError):
                error.add_note(f"It was raised at\n{locate(error)}")
            raise


def cost(problem: AnyProblem, controls: Controls = None, /, **parameters: Any) -> float:
    """Return the cost of given controls, or of given values of a `CostFunction`'s variables.

    Args:
        problem: A built-in name, "file.py:name", a model or a `CostFunction`.
        controls: For a model: a dict by name, one row for each control, or one number for all. A single number holds
            at every step, and a control that is left out is at its no-control value. For a `CostFunction`: a vector,
            or a dict by name, in natural units.
        **parameters: Values for the problem's parameters. A random model also takes a `seed`, which is 1 by default.

    Example:
        >>> round(hpcopt.cost("sir2p", {"rho_xy": 0.001}, horizon=15), 3)
        2.189
    """
    with in_this_process():
        guarded, values, candidate, key = _evaluated(problem, controls, parameters)
        if isinstance(guarded.problem, ControlProblem):
            return float(_simulated(guarded.problem, values, candidate, key)["cost"])
        assert isinstance(guarded.problem, CostFunction)
        return guarded.problem.cost(values, candidate)


def trajectory(problem: AnyProblem, controls: Controls = None, /, **parameters: Any) -> "xr.DataArray":
    """Return the states of a model under given controls, over `state` and `time`. The cost is in `attrs["cost"]`.

    With constraints, `attrs["violation"]` is their largest value, or 0.
    For a model without controls, the outputs follow the states, and `attrs` has the derived quantities.

    Args:
        problem, controls, **parameters: As for `cost`.

    Example:
        >>> hpcopt.trajectory("sir1p", 0.5, horizon=3).sel(state="S").values.round(1).tolist()
        [100.0, 45.0, 18.0]
    """
    import xarray as xr

    with in_this_process():
        guarded, values, candidate, key = _evaluated(problem, controls, parameters, needs_model=True)
        loaded = guarded.problem
        assert isinstance(loaded, Simulation)
        found = _simulated(loaded, values, candidate, key)
    facts: dict[str, float] = {name: float(found[name]) for name in ("cost", "violation") if name in found}
    facts |= zip(loaded.model.derived, map(float, found.get("derived", ())), strict=False)
    coords = {"state": list(loaded.quantities), "time": loaded.coordinates(values)["time"]}
    return xr.DataArray(found["trajectory"], coords, name="trajectory", attrs=facts)


def loaded_problem(
    given: Any, parameters: Mapping[str, Any], is_fitted: bool = False
) -> tuple[str, Definition, dict[str, Any]]:
    """Return a problem's title, the problem, and the values that are given for it, also by `from`."""
    table = copied(parameters)
    fitted = table.pop("from", None)
    name, problem = find_problem(given, table, UserCode(Path(), None, digest="unused"), is_fitted)
    values, _, draws = carried(fitted, Path(), problem.parameters, table, table.keys())
    if draws:
        raise InputError("this takes one set of parameters, and `from` gives draws. Run those as a job with [simulate]")
    return name, problem, values | table


def _evaluated(
    given: AnyProblem, controls: Controls, parameters: Mapping[str, Any], needs_model: bool = False
) -> tuple[GuardedProblem, dict[str, Any], np.ndarray, int]:
    """Return the problem, its parameters and the candidate, all checked, and the key of a random model's run."""
    name, problem, table = loaded_problem(given, parameters)
    may_be_random = isinstance(problem, Simulation) and problem.model.may_be_random
    seed = _SEED.check("seed", table.pop("seed", 1) if may_be_random and "seed" not in problem.parameters else 1)
    if not needs_model:
        searchable(name, problem)
    elif not isinstance(problem, Simulation):
        raise InputError(f"a trajectory needs a model that moves through time, and {name} is not one")
    if isinstance(problem, FrontProblem):
        raise InputError(f"cost() takes a problem with one objective, and {name} has several")
    values = resolve(problem.parameters, table, "problem")
    if isinstance(problem, Simulation) and needs_model:
        problem.checked_size(values)
    problem.check(values)
    if not isinstance(problem, Bounded):
        raise InputError("controls needs a problem with bounded variables, and this is a discrete one")
    candidate = problem.candidate(values, copied(controls), "controls", is_guess=False)
    guarded = GuardedProblem(problem, warnings.warn)
    guarded.try_out(values)
    if isinstance(problem, Simulation) and problem.model.is_random(values):
        return guarded, values, candidate, run_key(Seeds(seed, (), {}).point_key({}), 0)
    if not isinstance(problem, Problem) or guarded.objective(values).variables.is_natural:
        names = problem.simulator.names if isinstance(problem, Uncontrolled) else ()
        for doubt in doubts_of_run(as_results(guarded.checks(values, candidate)), names):
            warnings.warn(doubt, stacklevel=3)
    return guarded, values, candidate, 0


def _simulated(problem: Simulation, values: Mapping[str, Any], candidate: np.ndarray, key: int) -> dict[str, Any]:
    found = as_results(one_run(problem, values, candidate, key))
    for doubt in doubts_of_run(found, problem.quantities) if "dt_flow" in found else ():
        warnings.warn(doubt, stacklevel=3)
    rows = zip(problem.quantities, found["trajectory"], strict=True) if isinstance(problem, ControlProblem) else ()
    if negative := [name for name, row in rows if (row < 0).any()]:
        warnings.warn(f"the trajectory has negative values of {', '.join(negative)}", stacklevel=3)
    return found


def as_results(outputs: Outputs) -> dict[str, Any]:
    return {name.removeprefix("best_"): data for name, (_, data) in outputs.items()}
