"""Which task a job's tables ask for. Each is imported only when chosen: a function sweep never loads numba."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hpcopt.catalogue import PROBLEMS, SOLVERS
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.fitted import carried
from hpcopt.job.points import Points
from hpcopt.job.scenarios import partly_set
from hpcopt.job.solver_axis import refuse_foreign_settings, set_for_others, swept_solvers
from hpcopt.job.user_code import UserCode, is_reference
from hpcopt.store.origin import Origin, is_of_format_1
from hpcopt.store.study import SEARCHES, SOLVER_NAME
from hpcopt.tasks.base import Task

if TYPE_CHECKING:
    from hpcopt.problems.base import Problem
    from hpcopt.solvers.base import Solver


class _Searcher(NamedTuple):
    name: str  # for messages
    title: str  # names all the job's solvers
    solver: "Solver"
    settings: dict[str, Any]


def build_task(
    tables: dict[str, Any],
    code: UserCode,
    swept: list[str],
    targets: list[float] | None,
    origin: Origin | None,
    points: Points | None,
) -> Task:
    if "problem" in tables and "simulate" not in tables and SOLVER_NAME in swept:
        tables = {"solver": {}} | tables
    present = [name for name in ("problem", "solver", "simulate", "function", "command", "fit") if name in tables]
    if present == ["function"]:
        task = _function_task(dict(tables["function"]), code, swept, origin)
    elif present == ["command"]:
        from hpcopt.job.command import command_task

        task = command_task(dict(tables["command"]), tables.get("runs", {}), code.folder, swept)
    elif present in (["problem", "solver"], ["problem", "simulate"], ["problem", "fit"], ["problem", "solver", "fit"]):
        gapped = filter(points.has_gaps, points.names) if points else ()
        partial = partly_set(tables.get("scenarios", {})) | {key.removeprefix("problem.") for key in gapped}
        task = _problem_task(tables, code, swept, points, partial)
    else:
        found = ", ".join(f"[{name}]" for name in present) or "none of them"
        raise InputError(
            f"expected [problem] with [solver], [fit] or [simulate], or else [function] or [command]; "
            f"the job has {found}"
        )
    if targets is not None and SEARCHES not in task.description.details.get("declares", ()):
        raise InputError("runs.targets applies only to a solver with one objective")
    return task


def _function_task(table: dict[str, Any], code: UserCode, swept: list[str], origin: Origin | None) -> Task:
    from hpcopt.tasks.call import Call

    call = table.pop("call", None)
    if not isinstance(call, str) and not callable(call):
        raise InputError(
            f'function.call = {shorten(call)}: expected a file and a function, such as "model.py:simulate"'
        )
    name = call.rpartition(":")[2] if isinstance(call, str) else getattr(call, "__name__", "function")
    names = [key.removeprefix("function.") for key in swept]
    return Call(name, code.get(call, "function.call"), table, names, keeps_labels=not is_of_format_1(origin))


def _problem_task(
    tables: dict[str, Any], code: UserCode, swept: list[str], points: Points | None, partial: set[str]
) -> Task:
    table = dict(tables["problem"])
    name, fitted = _pop_name(table, "problem"), table.pop("from", None)
    name, problem = find_problem(name, table, code)
    free = tables.get("fit", {}).get("free")
    # A scenario or a point that does not set a parameter keeps its fitted value.
    replaced = {key.removeprefix("problem.") for key in swept} - partial
    taken = [*table, *replaced, *(free if isinstance(free, dict) else ())]
    values, notes = carried(fitted, code.folder, problem.parameters, taken)
    if "simulate" in tables:
        from hpcopt.tasks.simulate import Simulate

        task: Task = Simulate(name, problem, values | table, tables["simulate"])
    else:
        task = _solvers_task(name, problem, values | table, tables, code, swept, swept_solvers(tables, points), partial)
    task.description.notes += notes
    return task


def _solvers_task(
    name: str,
    problem: "Problem",
    table: dict[str, Any],
    tables: dict[str, Any],
    code: UserCode,
    swept: list[str],
    solver_names: list[str],
    partial: set[str],
) -> Task:
    """`solver_names` are those along an axis, if there is one."""
    usual = {"name": "lm"} if "fit" in tables else {}
    settings = usual | tables.get("solver", {})
    axes = [key for key in swept if key not in problem.parameters and "problem." not in key and key != SOLVER_NAME]

    def found(given: Any, others: Collection[str] = ()) -> tuple[str, "Solver"]:
        mentioned = [key.removeprefix("solver.") for key in axes if key not in others]
        return find_solver(given, [*settings, *mentioned], code)

    if not solver_names:
        if "name" in axes and "name" not in settings:
            raise InputError('to sweep the solver, write "solver.name" in full')
        title, solver = found(_pop_name(settings, "solver"))
        return _search_task(
            name, problem, table, tables, code, swept, _Searcher(title, title, solver, settings), partial
        )
    from hpcopt.tasks.several_solvers import SeveralSolvers

    settings.pop("name", None)
    solvers = {}
    for one in solver_names:
        with code.one_of_several(one):
            solvers[one] = found(one, set_for_others(tables, one))
    *titles, last = (title for title, _ in solvers.values())
    title = f"{', '.join(titles)} and {last}" if titles else last
    tasks = {
        one: _search_task(name, problem, table, tables, code, swept, _Searcher(one, title, solver, settings), partial)
        for one, (_, solver) in solvers.items()
    }
    refuse_foreign_settings(tables, {one: task.description.parameters for one, task in tasks.items()})
    task = SeveralSolvers(tasks, usual.get("name"))
    if "name" in tables.get("solver", {}):
        task.description.given[SOLVER_NAME] = tables["solver"]["name"]
    return task


def _search_task(
    name: str,
    problem: "Problem",
    table: dict[str, Any],
    tables: dict[str, Any],
    code: UserCode,
    swept: list[str],
    searcher: _Searcher,
    partial: set[str],
) -> Task:
    from hpcopt.problems.uncontrolled import NOTHING_TO_CHOOSE, Uncontrolled
    from hpcopt.solvers.registry import names_for, suits
    from hpcopt.tasks.optimise import Optimise

    solver_name, title, solver, settings = searcher
    kind: Any = Optimise
    if not solver.finds_fronts and (spec := problem.as_fit(table, [key.removeprefix("problem.") for key in swept])):
        from hpcopt.problems.fit.specification import SpecifiedFit
        from hpcopt.tasks.estimate import Estimate

        for key in sorted(partial & problem.parameters.keys()):
            if isinstance(problem.parameters[key].default, list):
                raise InputError(
                    f"{key} is fitted unless it is set, so every scenario must set it, or none, and so must every point"
                )
        problem, table, kind = SpecifiedFit(spec, tables.get("fit", {})), spec.problem_table, Estimate
    elif "fit" in tables:
        from hpcopt.problems.fit.problem import FitProblem
        from hpcopt.tasks.estimate import Estimate

        if (model := getattr(problem, "model", None)) is None:
            raise InputError(f"[fit] needs a DiscreteModel or a ContinuousModel, and {name} is not one")
        problem = FitProblem(model, tables["fit"], code.folder, by_column=solver.finds_fronts)
        kind = Optimise if solver.finds_fronts else Estimate
    elif isinstance(problem, Uncontrolled):
        raise InputError(f"{name} {NOTHING_TO_CHOOSE}")
    if not suits(solver, problem):
        what = "has several objectives" if problem.objectives else "has one objective"
        what = what if problem.form == "box" else "is a discrete problem"
        what = "is no fit of continuous parameters" if solver.needs_likelihood else what
        fitting = " or ".join(map(repr, names_for(problem)))
        raise InputError(f"solver.name = {solver_name!r}: {name} {what}, expected {fitting}")
    task: Task = kind(f"{title} on {name}", problem, table, solver, settings, code.folder)
    return task


def _pop_name(table: dict[str, Any], section: str) -> Any:
    if "name" not in table:
        near = next((f" Did you mean 'name' for {key!r}?" for key in table if "Did you" in suggest(key, ["name"])), "")
        raise InputError(f"{section}.name is missing.{near}")
    return table.pop("name")


def find_problem(name: Any, table: Mapping[str, Any], code: UserCode) -> tuple[str, "Problem"]:
    """What to call it, and the problem: from a built-in name, "file.py:name", or the object itself."""
    from hpcopt.problems.registry import as_problem, built_in

    if isinstance(name, str) and name in PROBLEMS:
        code.identity["problem"] = name
        return name, built_in(name, table, code.folder)
    if isinstance(name, str | int | float | list | dict) and not (isinstance(name, str) and is_reference(name)):
        advice = suggest(str(name), PROBLEMS)
        raise InputError(f'problem.name = {shorten(name)}: unknown problem. {advice} Your own is "file.py:name".')
    code.identity["problem"], title = "own", "own problem"
    if isinstance(name, str):
        name = name if ":" in name else f"{name}:problem"
        title = Path(name.rpartition(":")[0]).name.removesuffix(".py")
    if (problem := as_problem(given := code.get(name, "problem.name"), table, code.folder)) is None:
        raise InputError(
            f"problem.name = {shorten(name)} is {shorten(given)}: expected a DiscreteModel, ContinuousModel, "
            "CostFunction or Objectives, such as hpcopt.CostFunction(cost, bounds)"
        )
    return title, problem


def find_solver(name: Any, mentioned: list[str], code: UserCode) -> tuple[str, "Solver"]:
    """The same for a solver. `mentioned` are the settings that the job names."""
    from hpcopt.solvers.own import own_solver
    from hpcopt.solvers.registry import solver_named

    if isinstance(name, str) and name in SOLVERS:
        code.identity["solver"] = name
        return name, solver_named(name)
    if not (is_reference(name) if isinstance(name, str) else callable(name)):
        advice = suggest(str(name), SOLVERS)
        raise InputError(f'solver.name = {shorten(name)}: unknown solver. {advice} Your own is "file.py:name".')
    code.identity["solver"] = "own"
    name = f"{name}:search" if isinstance(name, str) and ":" not in name else name
    title = name.rpartition(":")[2] if isinstance(name, str) else getattr(name, "__name__", "own solver")
    settings = [key for key in mentioned if key not in ("max_evaluations", "guess", "polish")]
    return title, own_solver(code.get(name, "solver.name"), title, settings)
