"""Finds the solvers that a job names along an axis. They must be known before their settings can be checked."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.job.file import flatten_axes
from hpcopt.job.points import Points
from hpcopt.job.ranges import axis_values, has_labels
from hpcopt.job.scenarios import read_scenarios
from hpcopt.store.study import SOLVER_NAME


def swept_solvers(tables: Mapping[str, Any], points: Points | None = None) -> list[str]:
    """List each solver once, or none if `solver.name` is not swept. A file of points is read only from `points`."""
    names = list(_on_axes(tables))
    if points and points.file and SOLVER_NAME in points.names:
        names += [_default_solver(tables) if name is None else name for name in points.columns(0, {})[SOLVER_NAME]]
    for name in names:
        if not isinstance(name, str):
            raise InputError(
                f"solver.name = {shorten(name)}: on an axis, each solver needs a name that a store can keep. Expected "
                'a built-in name, or "file.py:name" for your own'
            )
    return list(dict.fromkeys(names))


def set_for_others(tables: Mapping[str, Any], name: str) -> set[str]:
    """Return the parameters that only the scenarios of other solvers set, as the job spells them."""
    scenarios = list(_scenarios(tables))
    own = {key for _, solver, values in scenarios if solver == name for key in values}
    return {key for _, _, values in scenarios for key in values} - own


def refuse_foreign_settings(tables: Mapping[str, Any], parameters: Mapping[str, Collection[str]]) -> None:
    """A scenario that chooses a solver may not set another's settings. `parameters` has each solver's full names."""
    for where, name, values in _scenarios(tables):
        for key in values:
            full = f"solver.{key.removeprefix('solver.')}"
            holders = [other for other, keys in parameters.items() if full in keys]
            if holders and name not in holders and f"problem.{key}" not in parameters[name]:
                raise InputError(f"{where}.{key}: {name} has no such setting. It belongs to {' and '.join(holders)}")


def _scenarios(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield the place, the solver and the values of each scenario on an axis that chooses solvers."""
    for axis, by_label in read_scenarios(tables.get("scenarios", {})).items():
        if any(SOLVER_NAME in one for one in by_label.values()):
            for label, one in by_label.items():
                solver = one[SOLVER_NAME] if SOLVER_NAME in one else _default_solver(tables)
                yield f"scenarios.{axis}.{label}", solver, one


def _default_solver(tables: Mapping[str, Any]) -> Any:
    if (name := tables.get("solver", {}).get("name", "lm" if "fit" in tables else None)) is None:
        raise InputError("solver.name is missing at some places of its axis: set it at each, or under [solver]")
    return name


def _on_axes(tables: Mapping[str, Any]) -> Iterator[Any]:
    if (given := tables.get("sweep", {}).get(SOLVER_NAME)) is not None:
        yield from given.values() if has_labels(given) else axis_values(f"sweep.{SOLVER_NAME}", given)
    yield from (name for _, name, _ in _scenarios(tables))
    for axis, lists in tables.get("together", {}).items():
        if isinstance(lists, dict) and SOLVER_NAME in lists:
            yield from axis_values(f"together.{axis}.{SOLVER_NAME}", lists[SOLVER_NAME])
    ranges = tables.get("points", {}).get("ranges")
    if isinstance(ranges, dict) and (given := flatten_axes(ranges).get(SOLVER_NAME)) is not None:
        if not isinstance(given, dict) or not isinstance(given.get("choices"), list) or not given["choices"]:
            expected = 'expected names, as in { choices = ["de", "cmaes"] }'
            raise InputError(f"points.ranges.{SOLVER_NAME} = {shorten(given)}: {expected}")
        yield from given["choices"]
        if "when" in given:
            yield _default_solver(tables)
