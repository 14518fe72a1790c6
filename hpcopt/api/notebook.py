"""One cost, one trajectory or one solve, without a job file or a store."""

import concurrent.futures
import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hpcopt.errors import HpcoptError, InputError, shorten
from hpcopt.job.job import Job, load_job
from hpcopt.problems.base import BoundedProblem
from hpcopt.problems.dynamic import DynamicModel
from hpcopt.solvers.base import Outcome
from hpcopt.tasks.base import section
from hpcopt.tasks.calibration import Front
from hpcopt.tasks.calibration_front import FrontTask
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.isolation import seeded_globally
from hpcopt.tasks.multistart import Multistart
from hpcopt.tasks.seeds import run_key
from hpcopt.tasks.simulation import Simulation
from hpcopt.tracebacks import locate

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
    with _as_a_run():
        job.task.rehearse(values)
    size = model.landscape(values).size
    if np.size(controls) != size or np.asarray(controls).dtype.kind not in "iuf":
        raise InputError(f"controls = {shorten(controls)}: expected {size} numbers")
    candidate = np.asarray(controls, float).ravel()
    with _as_a_run():
        job.task.verify(values, candidate)
        found = model.cost(values, candidate)
    _warn(job)
    return found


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
    candidate = task.controls(job.study.fixed).T.ravel()
    with _as_a_run():
        job.prepare()
        total, states = task.problem.trajectory(values, candidate)
        task.verify(values, candidate)
    _warn(job)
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
    if not isinstance(run, int | np.integer) or run < 0:
        raise InputError(f"run = {shorten(run)}: expected a whole number, at least 0")
    tables: dict[str, Any] = {
        "problem": {"name": problem, **(parameters or {})},
        "solver": {"name": solver},
        "runs": {"seed": seed},
    }
    with _as_a_run():
        known = load_job(tables).task.description.parameters
        for name, value in settings.items():
            is_problems = f"problem.{name}" in known and name not in (parameters or {})
            if is_problems and f"solver.{name}" in known:
                warnings.warn(
                    f"{name} is taken as the solver's setting, but the problem has a parameter of that name too. "
                    f"Give the problem's as parameters={{{name!r}: ...}}",
                    stacklevel=2,
                )
            tables["problem" if is_problems and f"solver.{name}" not in known else "solver"][name] = value
        for name, value, default in (("seed", seed, 1), ("run", run, 0)):
            if value != default and f"problem.{name}" in known and name not in (parameters or {}):
                warnings.warn(
                    f"{name} chooses the random stream. Give the problem's {name} in `parameters`", stacklevel=2
                )
        job = load_job(tables)
        job.prepare()
        found = _solve(job, int(run_key(job.seeds.point_key({}), int(run))))
    _warn(job)
    return found


def _solve(job: Job, key: int) -> Solution | Front:
    task, point = job.task, job.study.fixed
    if isinstance(task, FrontTask):
        state = task.begin(point, key)
        while (candidates := task.candidates(point, state)) is not None:
            state = task.advance(point, key, state, task.evaluate(point, key, candidates))
        task.result(point, state)
        return Front(*task.front(point, state)[:2])
    assert isinstance(task, Multistart)
    outcome = solve_one(task, point, np.array([key], np.uint64), np.empty(0))
    if not np.isfinite(outcome.cost[0]):
        raise InputError("the cost was NaN or infinite everywhere that the solver looked")
    task.verify(section(point, "problem"), outcome.solution[0])
    controls = task.show(point, outcome.solution[0])["best_controls"].data
    is_vector = isinstance(task.problem, BoundedProblem) and not task.problem.state_names
    return Solution(
        float(outcome.cost[0]), np.array(controls[0] if is_vector else controls), int(outcome.evaluations[0])
    )


@contextlib.contextmanager
def _as_a_run() -> Iterator[None]:
    with seeded_globally(), contextlib.chdir("."):
        try:
            yield
        except Exception as error:
            if not isinstance(error, HpcoptError):
                error.add_note(f"It was raised at\n{locate(error)}")
            raise


def solve_one(task: Multistart, point: Point, keys: np.ndarray, targets: np.ndarray) -> Outcome:
    """In a thread, so that this one is free to take Ctrl-C and tell the kernel to stop."""
    if not isinstance(task.problem, BoundedProblem):
        return task.solve(point, keys, targets)
    stop = task.landscape(section(point, "problem")).space.stop
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(task.safeguards.each, keys, lambda _: task.solve(point, keys, targets)).result()[0]
        except KeyboardInterrupt:
            stop[0] = 1
            raise


def _warn(job: Job) -> None:
    for note in job.notes:
        warnings.warn(note, stacklevel=3)
