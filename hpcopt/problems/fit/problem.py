"""A model, the parameters that are free, and the data that it is to explain."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import MOST_STEPS, Model
from hpcopt.parameters import Parsed, optional, whole
from hpcopt.parameters.arrays import with_entries
from hpcopt.problems.base import COMPROMISE, Facts, FrontFacts, FrontProblem, Outputs, Problem
from hpcopt.problems.fit.conditions import PLAIN
from hpcopt.problems.fit.layout import FitLayout
from hpcopt.problems.fit.measures import ADDITIVE, POSITIVE, PREVIOUS_ROW
from hpcopt.problems.fit.particles import ParticleFilter, Requested
from hpcopt.problems.fit.request import FitRequest
from hpcopt.problems.fit.series import FitData, FitSeries
from hpcopt.problems.interfaces import Bounded, Stepwise
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import variables_of
from hpcopt.simulation import draws, trajectory_checks
from hpcopt.simulation.replicator import Replicator
from hpcopt.simulation.simulator import Simulator
from hpcopt.store.study import COSTS, ESTIMATES, SEARCHES
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps

_MOST_FILTERED = 20  # A fit by particle filters may estimate so many parameters.
_STARTS = 32  # Each point has so many starts, unless the job sets runs.count.
_RESERVED = {"quantity", "column", "observation", "observed*", "curve*", "profile*", "fit_*", "estimate*"}


class FitProblem(Problem, Bounded, Stepwise):
    """A fit whose one cost is the negative log-likelihood of all observed columns."""

    may_lack_data = False  # If this is set, there may be fewer observations than parameters.

    def __init__(self, model: Model, table: Mapping[str, Any], folder: Path, is_searched: bool = True) -> None:
        """Unless it `is_searched`, it only serves to compute costs, and its bounds may be single values."""
        self.request = request = FitRequest(table, model, is_searched)
        request.may_lack_data = self.may_lack_data
        self.data = FitData(request, folder, model.is_continuous)
        observed = model.observing(request.reads())
        model = model.observing([*request.reads(), *(one.of for one in request.predicted)])
        self._further_states = [name for name in model.state_names if name not in observed.state_names]
        self.model = model = model.with_derived_outputs(request.computed)
        self.replicator = Replicator(model)
        changes = [one.of for one in request.measures if one.change]
        relative = [one.of for one in request.measures if one.noise not in ADDITIVE]
        self.simulator, self.code = Simulator(model, request.free_entries, changes, relative), model.code
        self.variables = variables_of(request.variables)
        self.layout = FitLayout(request, self.simulator, self.variables, len(self.data.series))
        self.headings = [one.heading for one in request.measures]
        self.form = "box" if self.variables.is_integer.any() else "likelihood"
        self.parameters = {
            name: one
            for name, one in model.settable().items()
            if name not in request.free and name not in request.given and name != model.origin
        }
        self.parameters |= self.simulator.accuracy
        if model.may_be_random:
            if "particles" in model.parameters:
                raise InputError(
                    "the model has a parameter called particles, which a fit needs for its filter. Rename it"
                )
            self.parameters["particles"] = optional(whole(1000, 2, 10_000_000))
        self.by = ""  # The groups are the values of this parameter.
        if by := request.keys["by"]:
            self.by = by if by.isprintable() and not {"/", "."} & set(by) and by == by.strip() else "group"
            while self.by in self.parameters or self.by in request.free:
                self.by += "_"
            self.parameters[self.by] = Parsed(None, lambda value: value)

    def given(self, table: Mapping[str, Any]) -> Mapping[str, Any]:
        if self.by in table:
            raise InputError(f"problem.{self.by} cannot be set: fit.by fits every value of that column")
        for name in table.keys() & self.request.free.keys():
            raise InputError(f"problem.{name} is also in fit.free: remove one. To start from it, use solver.guess")
        for name in table.keys() & self.request.given.keys():
            raise InputError(f"problem.{name} is also in fit.given: remove one")
        return table

    def facts(self) -> Facts:
        request, names = self.request, list(self.request.variables)
        labels = {"parameter": names, "column": self.headings, "quantity": [*request.unknowns, *self.model.derived]}
        bounds = {name: [one.low, one.high, one.scale, one.integer] for name, one in request.variables.items()}
        about = {
            "bounds": bounds,
            "free": list(request.free),
            "sds": request.sds,
            "observe": [one.as_stored() for one in request.measures],
            "time": self.data.time_label,
            "dates": self.data.has_dates,
            "by": self.by,
            "by_group": {name: [own[name] for own in self.data.given.values()] for name in request.given},
            "shared": request.shared,
            "priors": list(request.priors),
            "readable": self.simulator.names,
            "is_curve": bool(self.model.origin),
        }
        about |= {"conditions": list(request.conditions)} if request.conditions else {}
        identity = {"fit.free": list(bounds.items()), "fit.observe": request.measures, "fit.lead": request.lead}
        identity["the data in fit.data, from fit.start to fit.end"] = self.data.digest()
        identity |= {f"fit.observe.{name}.span": span for name, span in request.spans.items() if span != PREVIOUS_ROW}
        identity |= {f"fit.observe.{name}.df": df for name, df in request.dfs.items()}
        experiments = request.experiments[: len(request.measures)]
        further = {
            "fit.shared": sorted(request.shared),
            "fit.conditions": request.keys["conditions"],
            "the conditions of fit.observe": [one for one in experiments if set(experiments) != {PLAIN}],
            "fit.priors": sorted(request.priors.items()),
            "the outputs that fit.observe takes for noise": sorted(set(request.computed)),
            "the flows that fit.predict counts": self._further_states,
        }
        identity |= {key: value for key, value in further.items() if value}
        if self.data.were_times_misread:  # An earlier release's store of these data has the costs of other times.
            identity["the reading of fit.time"] = "not rounded to a fixed number of decimals"
        return Facts(
            labels | {"control": ["x"]},
            details=self.model.facts() | {"named": True, "continuous": False, "fit": about},
            identity=identity,
            notes=[*self.model.notes, *self.data.table.notes],
            title="$problem, fitted by $solver",
            kind="fit",
            declares=(COSTS, SEARCHES, ESTIMATES),
            reserved=frozenset(_RESERVED),
            axes={self.by: list(self.data.series)} if self.by else {},
            usual_count=_STARTS,
        )

    def functions(self) -> list[Callable[..., Any]]:
        return self.model.functions()

    def series(self, values: Values) -> FitSeries:
        return self.data.series[values[self.by] if self.by else None]

    def in_group(self, values: Values, group: Any) -> Values:
        return {**values, self.by: group}

    def with_free(self, values: Values, candidate: np.ndarray | None = None) -> dict[str, Any]:
        """Return all parameters' values. Free ones come from the candidate, or else the middle of their bounds."""
        variables = self.variables
        candidate = variables.middle if candidate is None else candidate[: variables.size]
        return self.with_natural(values, variables.natural(candidate))

    def with_natural(self, values: Values, natural: np.ndarray) -> dict[str, Any]:
        """Return all parameters' values, given the natural values of the variables."""
        given = self.data.given[values[self.by] if self.by else None]
        return with_entries({**values, **given}, self.variables.by_name(natural))

    def check(self, values: Values) -> None:
        request = self.request
        if self.model.has_new_shapes(values):
            for name in request.keys["free"].keys() & values.keys():
                if values[name].array.shape != self.parameters[name].default.array.shape:
                    raise InputError(f"problem.{name} is in fit.free, so it must keep the size of its default")
            self.simulator.check(self.with_free(values))
        for name in (name for name in self.model.required if name in self.parameters and values[name] is None):
            raise InputError(f"{self.code.name} has no default for {name}. Put it in fit.free, or give it a value")
        for name in self.parameters.keys() - {self.by}:
            for role in request.roles(name):
                try:
                    role.clean(values[name])
                except ValueError:
                    least = "above 0" if role is POSITIVE else "0 or more" if name == request.lead else "from 0 to 1"
                    used = f"problem.{name} = {values[name]!r} is used by [fit]"
                    raise InputError(f"{used}: expected a number, {least}") from None
        self._check_trials(values)
        if not self.model.is_continuous:
            is_free = request.lead in request.free
            lead = request.free[request.lead].high if is_free else self.layout.lead(self.with_free(values))
            if lead % 1:
                raise InputError(f"fit.lead is {lead:g}: expected a whole number, since the model moves in steps")
            if (steps := self.series(values).times[-1] + lead) > MOST_STEPS:
                raise InputError(f"the last row is at step {steps:,.0f}; the limit is {MOST_STEPS:,}. See fit.start")
        if self.model.is_random(values):
            self._check_filter(values)

    def _check_trials(self, values: Values) -> None:
        """Refuse more successes than a parameter gives trials. A table's own trials are checked as it is read."""
        request = self.request
        for column, one in enumerate(request.measures):
            if one.noise == "binomial" and one.dispersion in [*self.parameters, *request.given, *request.free]:
                name, series = str(one.dispersion), self.series(values).fitted()
                trials = request.free[name].high if name in request.free else self.with_free(values)[name]
                is_over = (series.column == column) & (series.side >= 0) & (series.value + series.side > trials)
                for row, value in zip(series.row[is_over], series.value[is_over], strict=True):
                    what = f"{value:g} under {one.heading!r} is more successes than the {trials:g} trials of {name}"
                    raise self.data.table.error(row, what)

    def _check_filter(self, values: Values) -> None:
        request, said = self.request, "a fit of a model that draws random numbers"
        if self.form == "front":
            raise InputError(f"{said} has one likelihood, and cannot be a front. Take another solver")
        if set(request.experiments) != {PLAIN}:
            raise InputError(f"{said} has one experiment, so fit.observe takes no condition, after or steady")
        if request.shared and not request.is_sampled:
            raise InputError(f'{said} can have fit.shared only with intervals = "posterior"')
        for name in request.free.keys() & {request.lead, "dt"}:
            raise InputError(f"fit.free.{name}: {said} needs fixed times. Sweep it instead")
        if request.is_searched and (whole := [name for name, one in request.free.items() if one.integer]):
            advice = "Sweep it instead. An initial count need not be whole, since it is rounded at random"
            raise InputError(f"fit.free.{whole[0]}: {said} cannot search whole numbers. {advice}")
        if request.is_searched and (count := len(request.unknowns)) > _MOST_FILTERED:
            raise InputError(f"{said} may estimate {_MOST_FILTERED} parameters, and this one has {count}")
        trials = [self.with_free(values, one) for one in (self.variables.middle, *self._scattered(2))]
        self.replicator.check(trials[0], float(self._model_times(values, trials[0])[-1]) or None)
        starts = np.array([self.model.initial_state(one) for one in trials])
        self.replicator.check_counts(values, np.where(np.ptp(starts, axis=0) > 0, 0, starts[0]))

    def particle_filter(self, values: Values, wanted: Requested | None = None) -> ParticleFilter:
        """By default it reads only what is fitted."""
        series, rounds = self.series(values), self.request.is_searched and self.model.is_continuous
        wanted = wanted or Requested.fitted(series)
        return ParticleFilter(
            self.replicator, self.layout, series, self.layout.lead(self.with_free(values)), wanted, rounds
        )

    @property
    def logarithmic_entries(self) -> np.ndarray:
        """Tell of each variable, and then of each estimated sd, whether the likelihood takes its logarithm."""
        return np.append(self.variables.is_log, np.ones(len(self.request.sds), bool))

    def try_out(self, values: Values) -> None:
        self.simulator.try_out(middle := self.with_free(values))
        trials = [middle, *(self.with_free(values, candidate) for candidate in self._scattered(7))]
        draws.refuse_in_fit(self.simulator, trials, self._model_times(values, middle))
        if self.model.is_random(values):
            one = self.particle_filter(values)
            one.run(middle, np.ones(len(self.request.unknowns)), 2, np.empty(0, np.uint64))  # This loads the kernels.
            steps = one.times / values["dt"] if values.get("method") == "binomial" else np.zeros(1)
            if (is_between := abs(steps - steps.round()) > 1e-3).any():
                warnings.warn(
                    f"t = {one.times[is_between][0]:g} lies between two steps of dt = {values['dt']:g}, so its row is "
                    "compared with the step before. Choose a dt that divides the rows' times",
                    stacklevel=2,
                )

    def effort(self, values: Values) -> float:
        return len(self.series(values).times)

    def likelihood(self, values: Values) -> Likelihood:
        return self.layout.likelihood(self.with_free(values), self.series(values))

    def objective(self, values: Values) -> Objective:
        return self.joint_objective(values)

    def joint_objective(self, values: Values) -> LikelihoodObjective:
        fit, simulator = self.likelihood(values), self.simulator
        shares_plan = simulator.sees_switches(self.with_free(values))
        exact = functools.cache(functools.partial(self._sensitivities, values))
        return LikelihoodObjective(self.variables, fit, simulator.may_jump, shares_plan, simulator.explained, exact)

    def _sensitivities(self, values: Values) -> Likelihood | None:
        whole, request = self.with_free(values), self.request
        if request.lead in request.free or not (simulator := self.simulator.with_sensitivities(whole)):
            return None
        return FitLayout(request, simulator, self.variables, 1).likelihood(whole, self.series(values))

    def steps(self, values: Values, candidate: np.ndarray) -> list[Steps]:
        whole = self.with_free(values, candidate)
        times = self._model_times(values, whole)
        draws.refuse_in_fit(self.simulator, [whole], times)
        return trajectory_checks.of_simulator(self.simulator, whole, times)

    def _model_times(self, values: Values, whole: Values) -> np.ndarray:
        return np.maximum(self.series(values).times + self.layout.lead(whole), 0)

    def _scattered(self, count: int) -> np.ndarray:
        """Return candidates from all over the bounds, which are the same at every call."""
        return self.variables.at(np.random.default_rng(0).random((count, self.variables.size)))

    def why_no_cost(self, values: Values) -> str:
        fit, series, candidates = self.likelihood(values), self.series(values).fitted(), self._scattered(32)
        records, start = self.layout.records(fit, candidates), "no start gave the data a finite likelihood: "
        self.layout.predict(fit, records)
        if not (is_solved := np.array([not self.simulator.failure(record) for record in records])).any():
            cause, _, line = self.simulator.failure(records[0]).partition("\n")
            return f"{start}{cause}. Check the model, its initial values and fit.free\n{line}".rstrip()
        natural = np.pad(self.variables.natural(candidates), ((0, 0), (0, fit.size - fit.variables)), constant_values=1)
        found = self.layout.outlook(self.with_free(values), fit, series.column, candidates, natural)
        found = found.rows(is_solved).with_given(series.dispersion)._replace(noise=fit.noise[series.column])
        if not (is_wrong := ~np.isfinite(found.costs(series.value, series.side))).any():
            return f"{start}the model fails for most values within the bounds. Narrow fit.free, or give solver.guess"
        one = int(is_wrong.sum(axis=0).argmax())
        measure, row = self.request.measures[series.column[one]], is_wrong[:, one].argmax()
        gives, advice = f"{found.mean[row, one]:g}", "Check the model, its initial values and where t = 0 is"
        if fit.partner[one] >= 0 or measure.noise_name == "binomial":
            gives = f"{measure.of} = {gives} and {measure.dispersion} = {found.dispersion[row, one]:g}"
        if fit.before[one] >= 0 and self.model.is_continuous:
            advice += f". If the rise of {measure.of} is lost in its total, count it in a state of its own"
        return (
            f"{start}row {series.row[one]} has {series.value[one]:g} under {measure.heading!r}, but the model gives "
            f"{gives} there, which {measure.noise_name} noise cannot explain. {advice}"
        )

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        return self.variables.parsed(given, key, fill=is_guess)

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        found = self.variables.natural(solutions[0])
        return {"best_controls": (("control", "step"), found[None]), "best_parameters": (("parameter",), found)}


class FitByColumn(FitProblem, FrontProblem):
    """A fit in which each observed column is an objective of its own."""

    def __init__(self, model: Model, table: Mapping[str, Any], folder: Path) -> None:
        super().__init__(model, table, folder)
        self.form, self.objectives = "front", self.headings
        for key in ("shared", "priors", "forecast", "predict", *["intervals"] * self.request.is_sampled):
            if self.request.keys[key]:
                raise InputError(f"fit.{key} needs a fit with one cost, and wasfga gives a front. Take another solver")
        if COMPROMISE in self.headings:
            raise InputError(f"an objective cannot be called {COMPROMISE!r}, which names a pick. Rename the column")

    def facts(self) -> Facts:
        facts = replace(super().facts(), title=FrontFacts.title, kind=FrontFacts.kind, declares=FrontFacts.declares)
        del facts.labels["control"]
        facts.labels |= {"objective": self.headings, "pick": [*self.headings, COMPROMISE]}
        return facts

    def objective(self, values: Values) -> Objective:
        joint = self.joint_objective(values)
        objective = Objective(
            self.variables, lambda rows: self.layout.by_column(joint.likelihood, joint.whole(rows))[0]
        )
        objective.scales = np.ones(len(self.objectives))
        return objective

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        return {}

    def norms(self, scores: np.ndarray) -> np.ndarray:
        """The compromise has the highest likelihood of all the columns together."""
        return np.column_stack([scores, scores.sum(axis=1)])
