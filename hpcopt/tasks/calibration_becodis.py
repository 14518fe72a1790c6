"""Fitting Be-CoDiS to reported cases and deaths."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import resolve
from hpcopt.problems.becodis import objectives, parameters
from hpcopt.problems.becodis.lanes import DISEASE_SIZE
from hpcopt.problems.becodis.objectives import MEASURES, WORLD
from hpcopt.problems.becodis.parameters import OTHERS, Space
from hpcopt.problems.becodis.simulation import curves, simulate
from hpcopt.store.records import Labelled
from hpcopt.tables.countries import place_name, words
from hpcopt.tasks.base import Description, qualified, section
from hpcopt.tasks.calibration_data import DATA_KEYS, Outbreak, read_outbreak
from hpcopt.tasks.calibration_front import COMPROMISE, FrontTask, refuse_unknown
from hpcopt.tasks.chunk import Point


class BecodisTask(FrontTask):
    def __init__(self, problem_table: Mapping[str, Any], solver_table: Mapping[str, Any], folder: Path) -> None:
        # A misspelt key is named before any file is read, lest it look like a missing one.
        plain = list(parameters.declare([], travel=True))
        unlike = {key: value for key, value in problem_table.items() if not key.startswith(tuple(plain))}
        refuse_unknown(unlike, [*DATA_KEYS, "parameters", *plain], "problem")
        self.outbreak = outbreak = read_outbreak(problem_table, folder)
        self.countries = countries = outbreak.countries
        self.sets = _set_names(outbreak)
        self.targets = objectives.make_targets(countries, outbreak.reported[:, :, : outbreak.last_fitted_day + 1])
        self.scales = objectives.objective_scales(countries, self.targets)
        self._latest: tuple[Point, Space, int] | None = None

        declared = parameters.declare(self.sets, travel="flows" in problem_table)
        given = _given_parameters(problem_table, list(declared))
        self.stored = parameters.search_space(self.sets, resolve(declared, given, "problem.parameters")).free
        own, names = countries.own, [place_name(place) for place in outbreak.places]
        errors = [f"{measure}_{owner}" for owner in self.sets[:own] for measure in MEASURES]
        labels: dict[str, list[Any]] = {
            "objective": list(MEASURES) if len(names) == 1 else errors + list(WORLD) * (len(names) > own),
            "parameter": [parameters.column_names(self.sets)[column] for column in self.stored],
            "pick": [*MEASURES, COMPROMISE],
            "country": names[:own],
            "measure": list(MEASURES),
            "day": list(range(outbreak.reported.shape[2])),
        }
        constants = {"reported": Labelled(("country", "measure", "day"), outbreak.reported[:own])}
        if len(names) > own:
            labels["place"] = names
            constants["infected"] = Labelled(("place",), self.targets.infected.astype(float))
            constants["objective_scale"] = Labelled(("objective",), self.scales)
        description = Description(
            kind="calibration",
            title=f"Be-CoDiS fitted to {', '.join(names[:own])}"
            + (f" and {len(names) - own} other countries" if len(names) > own else ""),
            parameters=qualified("problem", declared),
            given=qualified("problem", given),
            identity=outbreak.identity(),
            labels=labels,
            constants=constants,
            details={"start": str(outbreak.start), "last_fitted_day": outbreak.last_fitted_day},
            notes=outbreak.notes,
        )
        super().__init__(description, solver_table, variation="guided", scaling="ideal")

    def check(self, point: Point) -> None:
        space = parameters.search_space(self.sets, section(point, "problem"))
        parameters.check_space(space, self.sets, self.countries)
        for column in np.setdiff1d(space.free, self.stored):
            name = parameters.column_names(self.sets)[column]
            raise InputError(f"the sweep frees {name}, which the job fixes. Give it a pair in [problem.parameters] too")

    def _space(self, point: Point) -> tuple[Space, int]:
        """The search space and the steps per day, kept because every generation asks."""
        latest = self._latest
        if latest is None or latest[0] != point:
            space = parameters.search_space(self.sets, section(point, "problem"))
            self._latest = latest = dict(point), space, parameters.steps_per_day(space, self.countries)
        return latest[1:]

    def bounds(self, point: Point) -> np.ndarray:
        space, _ = self._space(point)
        return np.column_stack([space.low, space.high])[self.stored]

    def parts(self, point: Point) -> np.ndarray:
        return self._space(point)[0].free // DISEASE_SIZE

    def values(self, point: Point, genes: np.ndarray) -> np.ndarray:
        return parameters.decode(self._space(point)[0], genes)[:, self.stored]

    def evaluate(self, point: Point, key: int, candidates: np.ndarray) -> np.ndarray:
        space, steps = self._space(point)
        values = parameters.decode(space, np.ascontiguousarray(candidates))
        return objectives.score(self.countries, self.targets, values, steps)

    def norms(self, scores: np.ndarray) -> np.ndarray:
        errors = scores[:, : 2 * self.countries.own]
        parts = errors[:, 0::2], errors[:, 1::2], scores / self.scales
        return np.column_stack([np.hypot.reduce(part, axis=1) for part in parts])

    def outcome(self, point: Point, genes: np.ndarray) -> dict[str, Labelled]:
        (space, steps), own, last = self._space(point), self.countries.own, self.outbreak.last_fitted_day
        reported = self.outbreak.reported[:own]
        course = simulate(self.countries, parameters.decode(space, genes), np.arange(reported.shape[2]), steps)
        counts = curves(self.countries, course)
        stored = {"fitted": Labelled(("pick", "country", "measure", "day"), counts[:, :own])}
        if reported.shape[2] > last + 1:
            errors = np.empty((len(genes), own, 2))
            for at in np.ndindex(errors.shape):
                errors[at] = objectives.relative_error(counts[at][last + 1 :], reported[at[1:]][last + 1 :])
            stored["forecast_error"] = Labelled(("pick", "country", "measure"), errors)
        if counts.shape[1] > own:
            stored["final_cases"] = Labelled(("pick", "place"), counts[:, :, 0, last])
        return stored


def _set_names(outbreak: Outbreak) -> list[str]:
    """The endings of parameter names: "sierra_leone" in `kappa_sierra_leone`."""
    own = outbreak.places[: outbreak.countries.own]
    names = ["_".join(words(place_name(place))) for place in own]
    for place, name in zip(own, names, strict=True):
        if name in ("", OTHERS) or names.count(name) > 1:
            raise InputError(f"problem.countries: {place!r} cannot be told apart in names of parameters. Rename it")
    return names + [OTHERS] * (len(outbreak.places) > len(own))


def _given_parameters(problem_table: Mapping[str, Any], declared: list[str]) -> dict[str, Any]:
    """[problem.parameters], and any parameter set in [problem] itself, as `--set problem.kappa=0.002` does."""
    table = problem_table.get("parameters", {})
    if not isinstance(table, Mapping):
        raise InputError(f"problem.parameters = {shorten(table)}: expected a table, [problem.parameters]")
    direct = {key: value for key, value in problem_table.items() if key not in (*DATA_KEYS, "parameters")}
    if "mobility" in {**table, **direct} and "mobility" not in declared:
        raise InputError("mobility scales travel, but the job has no problem.flows. Add flows, or remove mobility")
    refuse_unknown(direct, declared, "problem")
    for name in direct.keys() & table.keys():
        raise InputError(f"both problem.{name} and problem.parameters.{name} are set. Keep the second")
    return {**table, **direct}
