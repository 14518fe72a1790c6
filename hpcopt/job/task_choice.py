"""Which task a job's tables ask for. Each is imported only when chosen: a function sweep never loads numba."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job import user_files
from hpcopt.job.user_files import Loaded
from hpcopt.tasks.base import Task


def build_task(tables: dict[str, Any], folder: Path, swept: list[str], targets: list[float] | None) -> Task:
    present = [name for name in ("problem", "solver", "simulate", "function") if name in tables]
    if present == ["function"]:
        task, source = _function_task(dict(tables["function"]), folder, swept)
    elif present in (["problem", "solver"], ["problem", "simulate"]):
        task, source = _problem_task(tables, folder, targets)
    else:
        found = ", ".join(f"[{name}]" for name in present) or "none of them"
        raise InputError(f"expected [problem] with [solver] or [simulate], or else [function]; the job has {found}")
    if targets is not None and task.description.kind != "multistart":
        raise InputError("runs.targets applies only to a solver with one objective")
    task.description.identity |= source.identity
    task.description.inputs += source.files
    return task


def _function_task(table: dict[str, Any], folder: Path, swept: list[str]) -> tuple[Task, Loaded]:
    from hpcopt.tasks.function import FunctionTask

    call = table.pop("call", None)
    if isinstance(call, str):
        source = user_files.load(call, folder, "function.call")
    elif callable(call):
        source = Loaded(call, _live_identity([call], None), [])
    else:
        raise InputError(
            f'function.call = {shorten(call)}: expected a file and a function, such as "model.py:simulate"'
        )
    name = call.rpartition(":")[2] if isinstance(call, str) else getattr(call, "__name__", "function")
    return FunctionTask(name, source.value, table, [key.removeprefix("function.") for key in swept]), source


def _problem_task(tables: dict[str, Any], folder: Path, targets: list[float] | None) -> tuple[Task, Loaded]:
    from hpcopt.problems.base import Problem
    from hpcopt.solvers.registry import NAMES

    table, settings = dict(tables["problem"]), dict(tables.get("solver", {}))
    title, source = _problem(_pop_name(table, "problem"), table, folder)
    problem = source.value
    if "simulate" in tables:
        from hpcopt.tasks.simulation import Simulation

        return Simulation(title, problem, table, tables["simulate"]), source
    solver, solvers = _pop_name(settings, "solver"), (*NAMES, "wasfga")
    if solver not in solvers:
        raise InputError(f"solver.name = {shorten(solver)}: unknown solver. {suggest(str(solver), solvers)}")
    source.identity["solver"] = solver
    if isinstance(problem, Problem) == (solver == "wasfga"):
        count, fitting = ("one objective", NAMES) if solver == "wasfga" else ("several objectives", ["wasfga"])
        raise InputError(f"solver.name = {solver!r}: {title} has {count}, expected {' or '.join(map(repr, fitting))}")
    if solver == "wasfga":
        from hpcopt.tasks.calibration import build_calibration

        return build_calibration(problem, table, settings, folder), source
    from hpcopt.tasks.multistart import Multistart

    return Multistart(title, problem, table, solver, settings, targets), source


def _pop_name(table: dict[str, Any], section: str) -> Any:
    if "name" not in table:
        near = next((f" Did you mean 'name' for {key!r}?" for key in table if "Did you" in suggest(key, ["name"])), "")
        raise InputError(f"{section}.name is missing.{near}")
    return table.pop("name")


def _problem(name: Any, table: dict[str, Any], folder: Path) -> tuple[str, Loaded]:
    """The problem's title and the problem, which is None for Be-CoDiS: its task builds that from the data."""
    from hpcopt.problems.registry import NAMES, built_in

    if name in (*NAMES, "becodis"):
        return name, Loaded(None if name == "becodis" else built_in(name, table), {"problem": name}, [])
    from hpcopt.problems.base import Problem
    from hpcopt.problems.objectives import Objectives

    if isinstance(name, Problem | Objectives):
        return "own problem", Loaded(name, _live_identity(name.functions(), name.structure()) | {"problem": "own"}, [])
    if isinstance(name, str) and (":" in name or name.endswith(".py")):
        source = user_files.load(name if ":" in name else f"{name}:problem", folder, "problem.name")
        if not isinstance(source.value, Problem | Objectives):
            raise InputError(
                f"problem.name = {name!r} is {shorten(source.value)}: expected a DiscreteModel, ContinuousModel, "
                "CostFunction or Objectives, such as hpcopt.CostFunction(cost, bounds)"
            )
        source.identity["problem"] = "own"
        return Path(name.rpartition(".py")[0]).name, source
    advice = suggest(str(name), (*NAMES, "becodis"))
    raise InputError(f'problem.name = {shorten(name)}: unknown problem. {advice} Your own is "file.py:name".')


def _live_identity(functions: list[Callable[..., Any]], structure: object) -> dict[str, str]:
    """For code that was handed over as objects, as in a notebook, where there may be no file to hash."""
    from hpcopt.kernels.cache import digest
    from hpcopt.kernels.user_code import fingerprint

    return {"the code": digest([fingerprint(function) for function in functions], structure)[:16]}
