"""Builds the task that a job's tables ask for. Problems and solvers load numba, so are imported only when used."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcopt import sbml
from hpcopt.catalogue import PROBLEMS, SOLVERS
from hpcopt.errors import InputError, shorten, suggest
from hpcopt.job.fitted import carried
from hpcopt.job.points import Points
from hpcopt.job.scenarios import partly_set
from hpcopt.job.solver_axis import refuse_foreign_settings, set_for_others, swept_solvers
from hpcopt.job.user_code import UserCode, is_reference
from hpcopt.store.study import DRAWS, SEARCHES, SOLVER_NAME
from hpcopt.tasks.base import Task
from hpcopt.tasks.call import Call
from hpcopt.tasks.several_solvers import SeveralSolvers

if TYPE_CHECKING:
    from hpcopt.problems.base import Definition
    from hpcopt.solvers.base import Solver

_ONE_POINT = (
    "problem.from carries the best fit alone, which leaves out its uncertainty. A control that just meets a constraint "
    "there breaks it for about half of the values that fit the data, or more. "
    'Write from = { file = "...", draws = 200 } to allow for that'
)


def build_task(
    tables: dict[str, Any], code: UserCode, swept: list[str], runs: Mapping[str, Any], points: Points | None
) -> Task:
    if "petab" in tables.get("fit", {}):
        if "name" in tables.get("problem", {}):
            raise InputError("problem.name and fit.petab both name the model: remove the first")
        if not (isinstance(file := tables["fit"]["petab"], str) and sbml.is_petab(file)):
            raise InputError(
                f'fit.petab = {shorten(file)}: expected the YAML file of a problem, such as "problem.yaml"'
            )
        tables = tables | {"problem": {"name": file, **tables.get("problem", {})}}
    if "problem" in tables and "simulate" not in tables and SOLVER_NAME in swept:
        tables = {"solver": {}} | tables
    present = [name for name in ("problem", "solver", "simulate", "function", "command", "fit") if name in tables]
    if present == ["function"]:
        task = _function_task(dict(tables["function"]), code, swept)
    elif present == ["command"]:
        from hpcopt.job.command import command_task

        task = command_task(dict(tables["command"]), tables.get("runs", {}), code.folder, swept)
    elif present in (["problem", "solver"], ["problem", "simulate"], ["problem", "fit"], ["problem", "solver", "fit"]):
        task = _ProblemSection(tables, code, swept, points, runs["seed"]).task(runs["keep"])
    else:
        found = ", ".join(f"[{name}]" for name in present) or "none of them"
        expected = "expected [problem] with [solver], [fit] or [simulate], or else [function] or [command]"
        raise InputError(f"{expected}; the job has {found}")
    if runs["keep"] and "simulate" not in tables:
        raise InputError("runs.keep applies only to [simulate]")
    if runs["targets"] is not None and SEARCHES not in task.description.details.get("declares", ()):
        raise InputError("runs.targets applies only to a solver with one objective")
    return task


def _function_task(table: dict[str, Any], code: UserCode, swept: list[str]) -> Task:
    call = table.pop("call", None)
    if not isinstance(call, str) and not callable(call):
        expected = 'expected a file and a function, such as "model.py:simulate"'
        raise InputError(f"function.call = {shorten(call)}: {expected}")
    name = call.rpartition(":")[2] if isinstance(call, str) else getattr(call, "__name__", "function")
    names = [key.removeprefix("function.") for key in swept]
    return Call(name, code.get(call, "function.call"), table, names)


class _ProblemSection:
    """A job's [problem], read once for all the solvers that the job may name."""

    def __init__(
        self, tables: dict[str, Any], code: UserCode, swept: list[str], points: Points | None, seed: int
    ) -> None:
        self._tables, self._code, self._swept, self._points, self._seed = tables, code, swept, points, seed
        gapped = filter(points.has_gaps, points.names) if points else ()
        self._partly_swept = partly_set(tables.get("scenarios", {})) | set(_short_names(gapped))
        table = dict(tables["problem"])
        name, fitted = _pop_name(table, "problem"), table.pop("from", None)
        self._name, self._definition = find_problem(name, table, code, "fit" in tables, _short_names(swept))
        of_fit = [tables.get("fit", {}).get(key) for key in ("free", "given")]
        # A scenario or a point that does not set a parameter keeps its fitted value.
        replaced = set(_short_names(swept)) - self._partly_swept
        taken = [*table, *replaced, *(key for some in of_fit if isinstance(some, dict) for key in some)]
        values, self._notes, self._draws = carried(fitted, code.folder, self._definition.parameters, table, taken)
        self._table = values | table
        if self._draws and "fit" in tables:
            raise InputError("problem.from has draws, and a fit takes one value of each parameter that it does not fit")
        if fitted and not self._draws and self._definition.is_constrained and "fit" not in tables:
            self._notes.append(_ONE_POINT)

    def task(self, keep: list[str]) -> Task:
        if "simulate" in self._tables:
            from hpcopt.tasks.simulate import Simulate
            from hpcopt.tasks.simulate_draws import SimulateDraws

            # A search may be for one number of a run, which is then kept without being asked for.
            if "[" in (searched := str(self._tables.get("search", {}).get("variable"))):
                keep = [*(keep or ["trajectory"]), searched]
            given = self._name, self._definition, self._table, self._tables["simulate"], keep, self._code.folder
            task: Task = SimulateDraws(self._draws, *given) if self._draws else Simulate(*given)
        else:
            task = self._solvers_task()
        about = task.description
        about.notes += self._notes
        if self._draws:
            about.identity["the draws of problem.from"] = self._draws.digest
            about.details[DRAWS] = {"parameters": self._draws.names, "count": self._draws.wanted}
        return task

    def _solvers_task(self) -> Task:
        tables, names = self._tables, swept_solvers(self._tables, self._points)
        usual = {"name": "lm"} if "fit" in tables else {}
        settings, known = usual | tables.get("solver", {}), self._definition.parameters
        axes = [key for key in self._swept if key not in known and "problem." not in key and key != SOLVER_NAME]

        def found(given: Any, others: Collection[str] = ()) -> tuple[str, "Solver"]:
            mentioned = [key.removeprefix("solver.") for key in axes if key not in others]
            return find_solver(given, [*settings, *mentioned], self._code)

        if not names:
            if "name" in axes and "name" not in settings:
                raise InputError('to sweep the solver, write "solver.name" in full')
            title, solver = found(_pop_name(settings, "solver"))
            return self._search_task(title, title, solver, settings)
        settings.pop("name", None)
        solvers = {}
        for name in names:
            with self._code.one_of_several(name):
                solvers[name] = found(name, set_for_others(tables, name))
        *titles, last = (title for title, _ in solvers.values())
        title = f"{', '.join(titles)} and {last}" if titles else last
        tasks = {name: self._search_task(name, title, solver, settings) for name, (_, solver) in solvers.items()}
        refuse_foreign_settings(tables, {name: task.description.parameters for name, task in tasks.items()})
        task = SeveralSolvers(tasks, usual.get("name"))
        if "name" in tables.get("solver", {}):
            task.description.given[SOLVER_NAME] = tables["solver"]["name"]
        return task

    def _search_task(self, name: str, title: str, solver: "Solver", settings: dict[str, Any]) -> Task:
        """Messages call the solver `name`, and `title` names all the job's solvers."""
        from hpcopt.problems.interfaces import FitContext, Fittable
        from hpcopt.problems.registry import searchable
        from hpcopt.problems.robust import RobustProblem
        from hpcopt.solvers.driver import names_for
        from hpcopt.tasks.optimise import Optimise, Pairing

        definition, folder, swept = self._definition, self._code.folder, _short_names(self._swept)
        job = FitContext(self._table, self._tables.get("fit"), folder, swept, self._partly_swept, solver.finds_fronts)
        fit = definition.as_fit(job) if isinstance(definition, Fittable) else None
        if not fit and "fit" in self._tables:
            raise InputError(f"[fit] needs a DiscreteModel or a ContinuousModel, and {self._name} is not one")
        problem, table = fit or (searchable(self._name, definition, self._draws, self._seed), self._table)
        if problem.form not in solver.forms:
            what = "has several objectives" if problem.form == "front" else "has one objective"
            what = "is a discrete problem" if problem.is_discrete else what
            what = "is no fit of continuous parameters" if solver.forms == ("likelihood",) else what
            fitting = " or ".join(map(repr, names_for(problem)))
            raise InputError(f"solver.name = {name!r}: {self._name} {what}, expected {fitting}")
        pairing = Pairing(self._name, problem, table, title, solver, settings, folder)
        if isinstance(problem, RobustProblem):
            from hpcopt.tasks.decide import Decide

            return Decide(pairing)
        if not fit or solver.finds_fronts:
            return Optimise(pairing)
        from hpcopt.tasks.estimate import Estimate

        return Estimate(pairing)


def _short_names(keys: Iterable[str]) -> list[str]:
    return [key.removeprefix("problem.") for key in keys]


def _pop_name(table: dict[str, Any], section: str) -> Any:
    if "name" not in table:
        near = next((f" Did you mean 'name' for {key!r}?" for key in table if "Did you" in suggest(key, ["name"])), "")
        raise InputError(f"{section}.name is missing.{near}")
    return table.pop("name")


def find_problem(
    name: Any, table: Mapping[str, Any], code: UserCode, is_fitted: bool = False, swept: Collection[str] = ()
) -> tuple[str, "Definition"]:
    """Return a title and a problem, given a built-in name, "file.py:name", an SBML file or the object itself."""
    from hpcopt.problems.registry import as_problem, built_in

    if isinstance(name, str) and name in PROBLEMS:
        code.identity["problem"] = name
        return name, built_in(name, table, code.folder)
    if isinstance(name, str) and sbml.is_such_a_file(name):
        problem = sbml.load(code.folder / Path(name).expanduser(), [*table, *swept])
        code.identity |= {"problem": "sbml", "the SBML model": problem.model.structure()}
        return Path(name).stem, problem
    if isinstance(name, str | int | float | list | dict) and not (isinstance(name, str) and is_reference(name)):
        advice = suggest(str(name), PROBLEMS)
        raise InputError(f'problem.name = {shorten(name)}: unknown problem. {advice} Your own is "file.py:name".')
    code.identity["problem"], title = "own", "own problem"
    if isinstance(name, str):
        name = name if ":" in name else f"{name}:problem"
        title = Path(name.rpartition(":")[0]).name.removesuffix(".py")
    if (problem := as_problem(given := code.get(name, "problem.name"), table, code.folder, is_fitted)) is None:
        raise InputError(
            f"problem.name = {shorten(name)} is {shorten(given)}: expected a DiscreteModel, ContinuousModel, "
            "CostFunction or Objectives, such as hpcopt.CostFunction(cost, bounds)"
        )
    return title, problem


def find_solver(name: Any, mentioned: list[str], code: UserCode) -> tuple[str, "Solver"]:
    """Return a solver's title and the solver. `mentioned` are the settings that the job names."""
    from hpcopt.solvers.driver import solver_named
    from hpcopt.solvers.own import own_solver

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
