"""A job whose `solver.name` is swept. Each solver has the task that it would have alone, and so makes the same runs."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.parameters import UNSET, Parameter, Parsed, argument, is_same, plain
from hpcopt.store.records import Batch, Labelled, State
from hpcopt.store.study import SOLVER_NAME, SOLVERS, Axis, Study, token
from hpcopt.tasks.base import Description, Task
from hpcopt.tasks.chunk import Chunk, Point
from hpcopt.tasks.seeds import Seeds


class SeveralSolvers(Task):
    """A task with the settings of all its solvers. Where their defaults differ, None stands for each one's own."""

    def __init__(self, tasks: Mapping[str, Task], usual: str | None) -> None:
        """`tasks` are by the solver's name. `usual` is the one that runs wherever the axis names none."""
        self.tasks, self._settings = tasks, {name: _settings_of(task.description) for name, task in tasks.items()}
        self._trials: list[list[int]] = []
        self.description = about = _joined({name: task.description for name, task in tasks.items()})
        about.parameters[SOLVER_NAME] = Parsed(usual or UNSET, plain, "the name of a solver")
        for task in tasks.values():
            # A task adds to both of these as it checks points and computes.
            task.description.notes, task.description.identity = about.notes, about.identity
        self.width = max(task.width for task in tasks.values())
        self.follow_up = next(iter(tasks.values())).follow_up

    @property
    def spread(self) -> str:  # type: ignore[override]
        """Ranks share whole runs unless every solver can do otherwise."""
        spreads = {task.spread for task in self.tasks.values()}
        return spreads.pop() if len(spreads) == 1 else "runs"

    def task_at(self, point: Point) -> Task:
        return self.tasks[point[SOLVER_NAME]]

    def own_point(self, point: Point) -> Point:
        """Return the values that the point has in a job with its solver alone."""
        name = point[SOLVER_NAME]
        values = {key: value for key, value in point.items() if not key.startswith("solver.")}
        values |= {key: self._own_value(name, key, point[key]) for key in self._settings[name]}
        return {key: value for key, value in values.items() if value is not UNSET}

    def seeds(self, seed: int, fixed: Point, is_paired: bool) -> Seeds:
        return _SeedsBySolver(self, fixed, {name: one.seeds(seed, {}, is_paired) for name, one in self.tasks.items()})

    def check(self, point: Point) -> None:
        self.task_at(point).check(self.own_point(point))

    def survey(self, study: Study) -> None:
        """Check every solver and each of its values, which the job's own sample of a large grid might miss."""
        (axis,) = (one for one in study.axes if SOLVER_NAME in one.parameters)
        names = np.array(axis.parameters[SOLVER_NAME])
        for name, settings in self._settings.items():
            is_own = _along(study, axis, names == name)
            if not (points := _first_middle_and_last(study, is_own)):
                continue
            self._trials.append(points)
            for other in study.axes:
                for key in settings.keys() & other.parameters.keys():
                    is_bad = np.array([not self._is_valid(name, key, value) for value in other.parameters[key]])
                    if is_bad.any():
                        points = points + _first_middle_and_last(study, is_own & _along(study, other, is_bad))
                if other is not axis and not study.skips and (unused := _unused(other, settings)):
                    self.note(
                        f"{name} has no setting {unused}, so it makes the same runs all along that axis. To save "
                        "them, give each solver its own settings in [scenarios], or use runs.skip"
                    )
            for point in points:
                try:
                    self.check(study.values(point))
                except InputError as error:
                    raise InputError(f"with {SOLVER_NAME} = {name!r}: {error}") from None
        for task in self.tasks.values():
            task.survey(study)

    def trials(self, study: Study) -> list[list[int]]:
        return self._trials

    def aim_at(self, targets: list[float]) -> None:
        for task in self.tasks.values():
            task.aim_at(targets)

    def prepare(self, point: Point) -> None:
        self.task_at(point).prepare(self.own_point(point))

    def effort(self, point: Point) -> float | None:
        return self.task_at(point).effort(self.own_point(point))

    def score(self, point: Point, key: int, candidates: np.ndarray) -> np.ndarray:
        return self.task_at(point).score(self.own_point(point), key, candidates)

    def further(self, point: Point, key: int, inputs: list[State]) -> list[State]:
        return self.task_at(point).further(self.own_point(point), key, inputs)

    def details_of(self, point: Point, key: int, arrays: dict[str, Labelled]) -> dict[str, Any]:
        return self.task_at(point).details_of(self.own_point(point), key, arrays)

    def compute(self, chunk: Chunk) -> Iterator[Batch]:
        by_point = chunk.groups(most=max(1, len(chunk.cells)))
        for name, groups in itertools.groupby(by_point, lambda group: group.point[SOLVER_NAME]):
            cells = np.concatenate([group.cells for group in groups])
            yield from self.tasks[name].compute(replace(chunk, cells=cells, own_point=self.own_point))
            if chunk.is_overdue():
                return

    def _own_value(self, name: str, key: str, value: Any) -> Any:
        own, shared = self._settings[name][key], self.description.parameters[key].default
        return own.default if is_same(value, shared) else own.check(key, value)

    def _is_valid(self, name: str, key: str, value: Any) -> bool:
        try:
            self._own_value(name, key, value)
        except InputError:
            return False
        return True


class _SeedsBySolver(Seeds):
    def __init__(self, task: SeveralSolvers, fixed: Point, seeds: Mapping[str, Seeds]) -> None:
        self._task, self._values, self._seeds = task, dict(fixed), seeds

    def point_key(self, swept: Mapping[str, Any]) -> int:
        return self._seeds[swept[SOLVER_NAME]].point_key(self._task.own_point(self._values | dict(swept)))


def _settings_of(about: Description) -> dict[str, Parameter]:
    return {key: parameter for key, parameter in about.parameters.items() if key.startswith("solver.")}


def _defaults_of(about: Description) -> dict[str, Any]:
    return {key: None if one.default is UNSET else one.default for key, one in _settings_of(about).items()}


def _joined(each: Mapping[str, Description]) -> Description:
    """Join the solvers' descriptions. All that concerns the problem is the same in each."""
    (leader, first), abouts = next(iter(each.items())), list(each.values())
    for name, about in each.items():
        if any(about.details.get(key) != first.details.get(key) for key in ("declares", "flags")):
            raise InputError(
                f"{SOLVER_NAME}: {leader!r} and {name!r} cannot share a job, because their results are of different "
                "kinds, as a front and a single best cost are. Give each a job of its own"
            )
    holders = {key: [one for one in abouts if key in one.parameters] for about in abouts for key in _settings_of(about)}
    # A task takes out what only says how it is to compute, such as `spread`. The other solvers must not refuse that.
    given = {
        key: value
        for about in abouts
        for key, value in about.given.items()
        if key in about.parameters or all(key in one.given for one in abouts)
    }
    details = dict(first.details)
    if any("advice" not in about.details for about in abouts):
        details.pop("advice", None)
    details[SOLVERS] = {name: {"defaults": _defaults_of(about)} for name, about in each.items()}
    yielding = {key for about in abouts for key in about.yielding}
    return replace(
        first,
        parameters=first.parameters | {key: _shared([one.parameters[key] for one in holders[key]]) for key in holders},
        given=given,
        details=details,
        notes=list(dict.fromkeys(note for about in abouts for note in about.notes)),
        reserved=first.reserved | {"name"},  # So the axis is called "solver.name".
        yielding={key for key in yielding if all(key in one.yielding for one in holders.get(key, ()))},
        places={"solver": "\n".join(filter(None, (about.places.get("solver") for about in abouts)))},
    )


def _shared(settings: list[Parameter]) -> Parameter:
    """Return a setting that takes any value as it is written, since each solver checks it for itself."""
    default = settings[0].default
    is_agreed = default is not UNSET and all(repr(one.default) == repr(default) for one in settings)
    is_whole = any(one.integer for one in settings)
    return Parsed(default if is_agreed else None, plain, argument(None).expected(), integer=is_whole)


def _unused(axis: Axis, settings: Mapping[str, Parameter]) -> str:
    """Name an axis's parameters, if it varies nothing but settings that the solver lacks."""
    if any(key in settings or not key.startswith("solver.") for key in axis.parameters):
        return ""
    varied = (key for key, column in axis.parameters.items() if len(set(map(token, column))) > 1)
    return " or ".join(key.partition(".")[2] for key in varied)


def _along(study: Study, axis: Axis, flags: np.ndarray) -> np.ndarray:
    """Reshape an axis's flags so that they broadcast over the grid."""
    return flags.reshape([-1 if other is axis else 1 for other in study.axes])


def _first_middle_and_last(study: Study, flags: np.ndarray) -> list[int]:
    """Pick among the flagged points that are not skipped."""
    points = np.flatnonzero(np.broadcast_to(flags, study.shape))
    points = points[~study.is_skipped(points)]
    return list(dict.fromkeys(points[[0, len(points) // 2, -1]].tolist())) if len(points) else []
