"""Which task a job's tables ask for. Each is imported only when chosen: a function sweep never loads numba."""

from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.user_code import UserCode, is_reference
from hpcopt.store.origin import Origin
from hpcopt.tasks.base import Task


def build_task(
    tables: dict[str, Any], code: UserCode, swept: list[str], targets: list[float] | None, origin: Origin | None
) -> Task:
    present = [name for name in ("problem", "solver", "simulate", "function") if name in tables]
    if present == ["function"]:
        task = _function_task(dict(tables["function"]), code, swept, origin)
    elif present in (["problem", "solver"], ["problem", "simulate"]):
        task = _problem_task(tables, code, targets)
    else:
        found = ", ".join(f"[{name}]" for name in present) or "none of them"
        raise InputError(f"expected [problem] with [solver] or [simulate], or else [function]; the job has {found}")
    if targets is not None and task.description.kind != "multistart":
        raise InputError("runs.targets applies only to a solver with one objective")
    return task


def _function_task(table: dict[str, Any], code: UserCode, swept: list[str], origin: Origin | None) -> Task:
    from hpcopt.tasks.function import FunctionTask

    call = table.pop("call", None)
    if not isinstance(call, str) and not callable(call):
        raise InputError(
            f'function.call = {shorten(call)}: expected a file and a function, such as "model.py:simulate"'
        )
    name = call.rpartition(":")[2] if isinstance(call, str) else getattr(call, "__name__", "function")
    names = [key.removeprefix("function.") for key in swept]
    return FunctionTask(name, code.get(call, "function.call"), table, names, keeps_labels=origin is None)


def _problem_task(tables: dict[str, Any], code: UserCode, targets: list[float] | None) -> Task:
    from hpcopt.problems.base import Problem
    from hpcopt.solvers.registry import NAMES

    table, settings = dict(tables["problem"]), dict(tables.get("solver", {}))
    title, problem = _problem(_pop_name(table, "problem"), table, code)
    if "simulate" in tables:
        from hpcopt.tasks.simulation import Simulation

        return Simulation(title, problem, table, tables["simulate"])
    solver, solvers = _pop_name(settings, "solver"), (*NAMES, "wasfga")
    if solver not in solvers:
        raise InputError(f"solver.name = {shorten(solver)}: unknown solver. {suggest(str(solver), solvers)}")
    code.identity["solver"] = solver
    if isinstance(problem, Problem) == (solver == "wasfga"):
        count, fitting = ("one objective", NAMES) if solver == "wasfga" else ("several objectives", ["wasfga"])
        raise InputError(f"solver.name = {solver!r}: {title} has {count}, expected {' or '.join(map(repr, fitting))}")
    if solver == "wasfga":
        from hpcopt.tasks.calibration import build_calibration

        return build_calibration(problem, table, settings, code.folder)
    from hpcopt.tasks.multistart import Multistart

    return Multistart(title, problem, table, solver, settings, targets)


def _pop_name(table: dict[str, Any], section: str) -> Any:
    if "name" not in table:
        near = next((f" Did you mean 'name' for {key!r}?" for key in table if "Did you" in suggest(key, ["name"])), "")
        raise InputError(f"{section}.name is missing.{near}")
    return table.pop("name")


def _problem(name: Any, table: dict[str, Any], code: UserCode) -> tuple[str, Any]:
    """The problem's title and the problem, which is None for Be-CoDiS: its task builds that from the data."""
    from hpcopt.problems.registry import NAMES, built_in

    if name in (*NAMES, "becodis"):
        code.identity["problem"] = name
        return name, None if name == "becodis" else built_in(name, table)
    from hpcopt.problems.base import Problem
    from hpcopt.problems.objectives import Objectives

    code.identity["problem"] = "own"
    if isinstance(name, Problem | Objectives):
        return "own problem", code.get(name, "problem.name").as_it_is_now()
    if isinstance(name, str) and is_reference(name):
        problem = code.get(name if ":" in name else f"{name}:problem", "problem.name")
        if not isinstance(problem, Problem | Objectives):
            raise InputError(
                f"problem.name = {name!r} is {shorten(problem)}: expected a DiscreteModel, ContinuousModel, "
                "CostFunction or Objectives, such as hpcopt.CostFunction(cost, bounds)"
            )
        return Path(name.rpartition(":")[0] or name).name.removesuffix(".py"), problem.as_it_is_now()
    advice = suggest(str(name), (*NAMES, "becodis"))
    raise InputError(f'problem.name = {shorten(name)}: unknown problem. {advice} Your own is "file.py:name".')
