"""Fitting Be-CoDiS to reported cases and deaths."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.becodis import objectives, parameters
from hpcopt.becodis.data import DATA_KEYS, Outbreak, read_outbreak
from hpcopt.becodis.lanes import DISEASE_SIZE
from hpcopt.becodis.meanings import OTHERS
from hpcopt.becodis.objectives import MEASURES, WORLD
from hpcopt.becodis.parameters import FATALITIES
from hpcopt.becodis.simulation import curves, simulate
from hpcopt.errors import InputError, shorten
from hpcopt.parameters import refuse_unknown, resolve
from hpcopt.problems.base import COMPROMISE, Facts, FrontFacts, FrontProblem, Outputs
from hpcopt.problems.interfaces import FitContext, Fittable, PosedFit
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import Variables
from hpcopt.tables.places.countries import place_name
from hpcopt.tables.words import words
from hpcopt.usercode.arguments import Values

# Only a fit by likelihood has these, since only it takes adaptive steps.
_ACCURACY = ("rtol", "atol", "step_limit", "max_step")


class Calibration(FrontProblem, Fittable):
    """The problem is searched in the unit cube, with one variable for each free parameter."""

    def __init__(self, problem_table: Mapping[str, Any], folder: Path) -> None:
        # A misspelt key is named before any file is read, lest it look like a missing one.
        problem_table = {key: value for key, value in problem_table.items() if key not in _ACCURACY}
        plain = list(parameters.declare([], travel=True))
        unlike = {key: value for key, value in problem_table.items() if not key.startswith(tuple(plain))}
        refuse_unknown(unlike, [*DATA_KEYS, "parameters", *plain], "problem")
        self.outbreak = outbreak = read_outbreak(problem_table, folder)
        self.countries = countries = outbreak.countries
        self.sets = _set_names(outbreak)
        self.targets = objectives.make_targets(countries, outbreak.reported[:, :, : outbreak.last_fitted_day + 1])
        self.measures = measures = outbreak.measures
        self.scales = objectives.objective_scales(countries, self.targets)[: None if "deaths" in measures else 1]

        declared = parameters.declare(self.sets, travel="flows" in problem_table)
        if "deaths" not in measures:
            declared |= parameters.without_deaths(outbreak.nobody_died)
        given = _given_parameters(problem_table, list(declared))
        self.stored = parameters.search_space(self.sets, resolve(declared, given, "problem.parameters")).free
        if "deaths" not in measures:
            outbreak.notes.append(_cases_alone(outbreak, declared[FATALITIES[0]].default))
        own, names = countries.own, [place_name(place) for place in outbreak.places]
        errors = [f"{measure}_{owner}" for owner in self.sets[:own] for measure in MEASURES]
        labels: dict[str, list[Any]] = {
            "objective": list(measures) if len(names) == 1 else errors + list(WORLD) * (len(names) > own),
            "parameter": [parameters.column_names(self.sets)[column] for column in self.stored],
            "pick": [*measures, COMPROMISE],
            "country": names[:own],
            "measure": list(MEASURES),
            "day": list(range(outbreak.reported.shape[2])),
        }
        constants: Outputs = {"reported": (("country", "measure", "day"), outbreak.reported[:own])}
        if len(names) > own:
            labels["place"] = names
            constants["infected"] = (("place",), self.targets.infected.astype(float))
            constants["objective_scale"] = (("objective",), self.scales)
        self.parameters, self.objectives = declared, labels["objective"]
        self.solver_defaults = {"variation": "guided", "scaling": "ideal", "reference_point": [0.0] * len(self.scales)}
        others = f" and {len(names) - own} other countries" if len(names) > own else ""
        details = {"start": str(outbreak.start), "last_fitted_day": outbreak.last_fitted_day}
        details |= {"sources": outbreak.sources, "inhabitants": countries.inhabitants[:own].tolist()}
        title = f"Be-CoDiS fitted to {', '.join(names[:own])}{others}"
        self._facts = FrontFacts(labels, constants, details, outbreak.identity(), outbreak.notes, title)

    def given(self, table: Mapping[str, Any]) -> Mapping[str, Any]:
        return _given_parameters(table, list(self.parameters))

    def facts(self) -> Facts:
        return self._facts

    def as_fit(self, job: FitContext) -> PosedFit | None:
        if job.wants_front:
            return None
        # A front needs none of the code for fits.
        from hpcopt.becodis.estimation import specify_fit
        from hpcopt.problems.fit.specification import SpecifiedFit

        table = job.problem_table
        if self.countries.size > 1 or "flows" in table:
            raise InputError(
                "a solver with one objective fits becodis to one country, without problem.flows. Fit each country in "
                'a job of its own, or all together with solver.name = "wasfga"'
            )
        accuracy = {key: table[key] for key in _ACCURACY if key in table}
        given = self.given({key: value for key, value in table.items() if key not in accuracy})
        values = resolve(self.parameters, given, "problem.parameters")
        fit = specify_fit(self.outbreak, values, {**given, **accuracy}, job.swept, self._check_bounds)
        for key in sorted(job.partly_swept & self.parameters.keys()):
            if isinstance(self.parameters[key].default, list):
                raise InputError(
                    f"{key} is fitted unless it is set, so every scenario must set it, or none, and so must every point"
                )
        return SpecifiedFit(fit, job.fit_table or {}), fit.problem_table

    def _check_bounds(self, values: Values) -> None:
        if "deaths" not in self.measures:
            parameters.check_without_deaths(values)
        parameters.check_space(parameters.search_space(self.sets, values), self.sets, self.countries)

    def check(self, values: Values) -> None:
        self._check_bounds(values)
        for column in np.setdiff1d(parameters.search_space(self.sets, values).free, self.stored):
            name = parameters.column_names(self.sets)[column]
            raise InputError(f"the sweep frees {name}, which the job fixes. Give it a pair in [problem.parameters] too")

    def objective(self, values: Values) -> Objective:
        space = parameters.search_space(self.sets, values)
        steps, size = parameters.steps_per_day(space, self.countries), len(space.free)

        def score(genes: np.ndarray) -> np.ndarray:
            decoded = parameters.decode(space, np.ascontiguousarray(genes))
            scores = objectives.score(self.countries, self.targets, decoded, steps)
            return np.ascontiguousarray(scores[:, : len(self.objectives)])

        objective = Objective(Variables(np.zeros(size), np.ones(size), parts=space.free // DISEASE_SIZE), score)
        objective.scales = self.scales
        return objective

    def named(self, values: Values, objective: Objective, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        space = parameters.search_space(self.sets, values)
        return parameters.decode(space, rows)[:, self.stored], np.column_stack([space.low, space.high])[self.stored]

    def norms(self, scores: np.ndarray) -> np.ndarray:
        errors = scores[:, : 2 * self.countries.own]
        parts = *(errors[:, first::2] for first in range(len(self.measures))), scores / self.scales
        return np.column_stack([np.hypot.reduce(part, axis=1) for part in parts])

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        space, own, last = parameters.search_space(self.sets, values), self.countries.own, self.outbreak.last_fitted_day
        reported, steps = self.outbreak.reported[:own], parameters.steps_per_day(space, self.countries)
        course = simulate(self.countries, parameters.decode(space, solutions), np.arange(reported.shape[2]), steps)
        counts = curves(self.countries, course)
        stored: Outputs = {"fitted": (("pick", "country", "measure", "day"), counts[:, :own])}
        if reported.shape[2] > last + 1:
            errors = np.empty((len(solutions), own, 2))
            for at in np.ndindex(errors.shape):
                errors[at] = objectives.relative_error(counts[at][last + 1 :], reported[at[1:]][last + 1 :])
            stored["forecast_error"] = ("pick", "country", "measure"), errors
        if counts.shape[1] > own:
            stored["final_cases"] = ("pick", "place"), counts[:, :, 0, last]
        return stored


build = Calibration


def _cases_alone(outbreak: Outbreak, fatality: float) -> str:
    name = place_name(outbreak.places[0])
    fixed = f"{' and '.join(FATALITIES)} are not fitted: they are {fatality:g} unless the job sets them"
    if outbreak.nobody_died:
        end = outbreak.dates(outbreak.last_fitted_day)
        return f"No death is reported in {name} up to {end}, so the fit is to cases alone. {fixed}."
    return (
        f"The reports do not give the deaths in {name}, so the fit is to cases alone. {fixed}. "
        "The model's deaths rest on that assumption, and so in part does beta_i."
    )


def _set_names(outbreak: Outbreak) -> list[str]:
    """Return the endings of parameter names, such as "sierra_leone" in `kappa_sierra_leone`."""
    own = outbreak.places[: outbreak.countries.own]
    names = ["_".join(words(place_name(place))) for place in own]
    for place, name in zip(own, names, strict=True):
        if name in ("", OTHERS) or names.count(name) > 1:
            raise InputError(f"problem.countries: {place!r} cannot be told apart in names of parameters. Rename it")
    return names + [OTHERS] * (len(outbreak.places) > len(own))


def _given_parameters(problem_table: Mapping[str, Any], declared: list[str]) -> dict[str, Any]:
    """Join [problem.parameters] with any parameter in [problem] itself, where `--set problem.kappa=0.002` puts it."""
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
