"""`solve`: one run of a solver, with no job file and no store."""

import concurrent.futures
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, overload

import numpy as np

from hpcopt.analysis.cautions import doubts_of_run
from hpcopt.api.evaluating import AnyProblem, as_results, in_this_process
from hpcopt.errors import InputError, shorten
from hpcopt.job.file import copied
from hpcopt.job.job import load_job
from hpcopt.job.task_choice import find_problem, find_solver
from hpcopt.job.user_code import UserCode
from hpcopt.problems.registry import searchable
from hpcopt.solvers import driver
from hpcopt.solvers.base import FusedSearch, PooledSearch
from hpcopt.solvers.run import STATUSES, Outcome
from hpcopt.tasks.base import section
from hpcopt.tasks.chunk import Point
from hpcopt.tasks.optimise import Optimise, front_outputs, results_of
from hpcopt.tasks.seeds import run_key

Reason = Literal["converged", "stalled", "budget"]
Search = Callable[..., object]


class _SolutionFields(NamedTuple):
    cost: float
    controls: np.ndarray
    evaluations: int


class Solution(_SolutionFields):
    """The result of `solve` for one objective. It unpacks into `cost, controls, evaluations`.

    Attributes:
        cost: The lowest cost that the run saw, among feasible candidates if it met any. It holds no penalty.
        controls: The controls with that cost, shaped (control, step), or the vector of a `CostFunction`.
        evaluations: How many the run counted.
        status: Why it stopped: "converged", "stalled" or "budget".
        variables: The same values as `controls`, by name.
        violation: The largest value of any constraint, or 0. If the result is not feasible, `solve` also warns.

    Example:
        >>> found = hpcopt.solve("sir1p", "ce", max_evaluations=1000)
        >>> found.status, found.evaluations, found.variables["u"].shape
        ('budget', 1000, (14,))
    """

    status: Reason
    variables: dict[str, Any]
    violation: float


class _FrontFields(NamedTuple):
    objectives: np.ndarray
    parameters: np.ndarray


class Front(_FrontFields):
    """The result of `solve` for several objectives. It unpacks into `objectives, parameters`.

    No solution is better than another in every objective. They are in order of the first.

    Attributes:
        objectives: Shaped (solution, objective).
        parameters: Shaped (solution, variable), in natural units.
        status: Always "budget", since WASF-GA runs all its generations.
        variables: The columns of `parameters`, by name.
        violation: The largest value of any constraint on the front, or 0.

    Example:
        >>> problem = hpcopt.Objectives(lambda x: (x[0], 1 - x[0]), [(0, 1)])
        >>> objectives, parameters = hpcopt.solve(problem, "wasfga", population=10)
        >>> objectives.shape, parameters.shape
        ((10, 2), (10, 1))
    """

    status: Reason
    variables: dict[str, np.ndarray]
    violation: float


@overload
def solve(
    problem: AnyProblem,
    solver: Literal["wasfga"],
    /,
    *,
    seed: int = 1,
    run: int = 0,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Front: ...
@overload
def solve(
    problem: AnyProblem,
    solver: str | Search = "sa",
    /,
    *,
    seed: int = 1,
    run: int = 0,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Solution: ...
def solve(
    problem: AnyProblem,
    solver: str | Search = "sa",
    /,
    *,
    seed: int = 1,
    run: int = 0,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Solution | Front:
    """Make one run of a solver: the very run that a job with these values stores under that number.

    Args:
        problem: A built-in name, "file.py:name", a model, a `CostFunction` or `Objectives`.
        solver: A built-in name, "file.py:name", or your own `search(cost, low, high, rng, **settings)`.
        seed, run: Together with all the values, they choose the random stream.
        parameters: Values for the problem's parameters.
        **settings: The solver's settings, among them `max_evaluations` and `guess`. A parameter of the problem may be
            given here too, unless the solver has a setting of that name.

    Example:
        >>> def random_search(cost, low, high, rng, batch=50):
        ...     while True:
        ...         cost(rng.uniform(low, high, (batch, len(low))))
        >>> rough = hpcopt.solve("sir1p", random_search, max_evaluations=500)
        >>> round(hpcopt.solve("sir1p", "lbfgs", guess=rough).cost, 3)
        144.66
    """
    if not isinstance(run, int | np.integer) or run < 0:
        raise InputError(f"run = {shorten(run)}: expected a whole number, at least 0")
    if isinstance(guess := settings.get("guess"), Solution):
        settings["guess"] = guess.variables
    with in_this_process():
        table = copied(parameters or {})
        chosen = {name for name, value, default in (("seed", seed, 1), ("run", run, 0)) if value != default}
        own, settings = _split_keywords(problem, solver, table, settings, chosen)
        tables = {"problem": {"name": problem, **table, **own}, "solver": {"name": solver, **settings}}
        job = load_job(tables | {"runs": {"seed": seed}})
        assert isinstance(job.task, Optimise)
        job.prepare()
        found = _result(job.task, job.study.fixed, int(run_key(job.seeds.point_key({}), int(run))))
    for note in job.notes:
        warnings.warn(note, stacklevel=2)
    return found


def _split_keywords(
    given: AnyProblem, name: str | Search, table: Mapping[str, Any], keywords: Mapping[str, Any], chosen: set[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split the keywords into those of the problem and those of the solver."""
    code = UserCode(Path(), None, digest="unused")
    problem, solver = searchable(*find_problem(given, table, code)), find_solver(name, [], code)[1]
    unset = {*problem.parameters, "from", "assurance", "replicates"} - table.keys()
    # `polish` is newer than users' problems, so it gives way to a parameter of that name.
    solvers = {*driver.own_settings(solver, problem), *{"polish"} & driver.common_settings(solver, problem).keys()}
    for key in sorted(unset & (solvers & keywords.keys() | chosen)):
        role = "chooses the random stream" if key in chosen else "is taken as the solver's setting"
        advice = f"but the problem has a parameter of that name too. Give the problem's as parameters={{{key!r}: ...}}"
        warnings.warn(f"{key} {role}, {advice}", stacklevel=3)
    own = {key: value for key, value in keywords.items() if key in unset - solvers}
    return own, {key: value for key, value in keywords.items() if key not in own}


def _result(task: Optimise, point: Point, key: int) -> Solution | Front:
    values, outcome = section(point, "problem"), _interruptible(task, point, np.array([key], np.uint64))
    objective, labels = task.guarded.objective(values), task.description.labels
    found: Solution | Front
    if outcome.fronts:
        outputs = front_outputs(task.guarded, values, *outcome.fronts[0], 0)
        found = Front(outputs["objectives"][1], outputs["parameters"][1])
        found.variables = dict(zip(labels["parameter"], found.parameters.T, strict=True))
        results = as_results(outputs)
    else:
        results = {name: column[0] for name, column in results_of(objective, outcome).items()}
        if not np.isfinite(results["cost"]):
            raise InputError(task.problem.why_no_cost(values))
        results |= as_results(task.guarded.checks(values, outcome.solution[0]))
        controls = np.array(task.problem.outputs(values, objective, outcome.solution)["best_controls"][1])
        is_vector = "parameter" in labels
        found = Solution(float(results["cost"]), controls[0] if is_vector else controls, int(outcome.evaluations[0]))
        by_control = dict(zip(labels["control"], controls, strict=False))
        found.variables = objective.variables.by_name(controls[0]) if is_vector else by_control
    found.status = STATUSES[int(outcome.status[0])]  # type: ignore[assignment]
    found.violation = float(results.get("violation", 0))
    for doubt in doubts_of_run(results):
        task.note(doubt)
    return found


def _interruptible(task: Optimise, point: Point, keys: np.ndarray) -> Outcome:
    """Solve, with a compiled loop in another thread, so that this thread can take Ctrl-C and tell it to stop."""

    def search() -> Outcome:
        return task.guarded.each(keys, lambda _: task.solve(point, keys, np.empty(0)))[0]

    objective = task.guarded.objective(section(point, "problem"))
    if not isinstance(task.solver.search, FusedSearch | PooledSearch) or not objective.is_compiled:
        return search()
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(search).result()
        except KeyboardInterrupt:
            objective.interrupt()
            raise
