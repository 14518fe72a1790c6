"""One cost, one trajectory or one solve, without a job file or a store."""

import concurrent.futures
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.job.job import Job, load_job
from hpcopt.problems.base import BoundedProblem
from hpcopt.problems.dynamic import DynamicModel
from hpcopt.solvers.base import Outcome
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.multistart import Multistart
from hpcopt.tasks.seeds import run_keys
from hpcopt.tasks.simulation import Simulation

if TYPE_CHECKING:
    import xarray as xr


class Solution(NamedTuple):
    cost: float
    controls: np.ndarray  # (control, step), or the vector of a CostFunction
    evaluations: int


def cost(problem: Any, controls: Any = None, /, **parameters: Any) -> float:
    """The cost of some controls: a dict by name, an array shaped (control, step), or None for no control.

    `problem` is a name, as in a job file, or a model. A single number holds for every step.
    """
    job = load_job({"problem": {"name": problem, **parameters}, "solver": {"name": "ce"}})
    assert isinstance(job.task, Multistart)
    model, values = job.task.problem, section(job.study.fixed, "problem")
    if isinstance(model, DynamicModel):
        return float(trajectory(problem, controls, **parameters).attrs["cost"])
    if not isinstance(model, BoundedProblem):
        raise InputError(f"cost() takes a problem with bounded controls, and {problem} is a discrete one")
    model.rehearse(values)
    size = model.landscape(values).size
    if np.size(controls) != size or np.asarray(controls).dtype.kind not in "iuf":
        raise InputError(f"controls = {shorten(controls)}: expected {size} numbers")
    return model.cost(values, np.asarray(controls, float).ravel())


def trajectory(problem: Any, controls: Any = None, /, **parameters: Any) -> "xr.DataArray":
    """The states over time under some controls, given as for `cost`. The cost is in `attrs`."""
    import xarray as xr

    tables = {"problem": {"name": problem, **parameters}, "simulate": {}}
    if controls is not None and not isinstance(controls, Mapping):
        names = list(section(load_job(tables).study.fixed, "simulate"))
        rows = [controls] * len(names) if np.isscalar(controls) else list(controls)
        rows = [rows] if len(names) == 1 < len(rows) else rows
        if len(rows) != len(names):
            raise InputError(f"controls has {len(rows)} rows: expected one for each of {', '.join(names)}")
        controls = dict(zip(names, rows, strict=True))
    job = load_job(tables | {"simulate": controls or {}})
    task = job.task
    assert isinstance(task, Simulation)
    values = section(job.study.fixed, "problem")
    _prepare(job)
    total, states = task.problem.trajectory(values, task.controls(job.study.fixed).T.ravel())
    coords = {"state": list(task.problem.state_names), "time": task.problem.times(values, states.shape[1])}
    if negative := [name for name, row in zip(task.problem.state_names, states, strict=True) if (row < 0).any()]:
        warnings.warn(f"the trajectory has negative values of {', '.join(negative)}", stacklevel=2)
    return xr.DataArray(states, coords, name="trajectory", attrs={"cost": total})


def solve(
    problem: Any,
    solver: str = "sa",
    /,
    *,
    seed: int = 1,
    run: int = 0,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Any:
    """One run of a solver, the very one that a job with these values stores under that run number.

    Keywords are the solver's settings; a problem's parameters may be given there too, or in `parameters`.
    Returns a Solution, or for "wasfga" a front with `objectives` and `parameters`.
    """
    if solver == "wasfga":
        from hpcopt.tasks.calibration import solve_front

        return solve_front(problem, seed=seed, run=run, **(parameters or {}), **settings)
    tables: dict[str, Any] = {
        "problem": {"name": problem, **(parameters or {})},
        "solver": {"name": solver},
        "runs": {"seed": seed},
    }
    if not isinstance(run, int | np.integer) or run < 0:
        raise InputError(f"run = {shorten(run)}: expected a whole number, at least 0")
    known = load_job(tables).task.description.parameters
    for name, value in settings.items():
        tables["problem" if f"problem.{name}" in known and f"solver.{name}" not in known else "solver"][name] = value
    job = load_job(tables)
    assert isinstance(job.task, Multistart)
    _prepare(job)
    outcome = solve_one(job.task, job.study.fixed, run_keys(job.seeds.point_key({}), np.array([run])), np.empty(0))
    if not np.isfinite(outcome.cost[0]):
        raise InputError("the cost was NaN or infinite everywhere that the solver looked")
    controls = job.task.show(job.study.fixed, outcome.solution[0])["best_controls"].data
    is_vector = isinstance(job.task.problem, BoundedProblem) and not job.task.problem.state_names
    return Solution(
        float(outcome.cost[0]), np.array(controls[0] if is_vector else controls), int(outcome.evaluations[0])
    )


def solve_one(task: Multistart, point: Point, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    """In a thread, so that this one is free to take Ctrl-C and tell the kernel to stop."""
    if not isinstance(task.problem, BoundedProblem):
        return task.solve(point, keys, targets)
    stop = task.landscape(section(point, "problem")).space.stop
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(task.solve, point, keys, targets).result()
        except KeyboardInterrupt:
            stop[0] = 1
            raise


def _prepare(job: Job) -> None:
    job.prepare()
    for note in job.notes:
        warnings.warn(note, stacklevel=3)
