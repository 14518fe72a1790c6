"""A model, the parameters that are free, and the data that it is to explain."""

import copy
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
from hpcopt.problems.fit.noise import dataset
from hpcopt.problems.fit.particles import ParticleFilter, Requested
from hpcopt.problems.fit.request import PREVIOUS_ROW, FitRequest
from hpcopt.problems.fit.series import FitData, FitSeries
from hpcopt.problems.interfaces import Bounded, Stepwise
from hpcopt.problems.likelihood import terms
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.terms import NOISES, Likelihood
from hpcopt.problems.objective import Objective
from hpcopt.problems.variables import variables_of
from hpcopt.simulation import draws, trajectory_checks
from hpcopt.simulation.replicator import Replicator
from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout
from hpcopt.store.study import COSTS, ESTIMATES, SEARCHES
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.steps import Steps

_MOST_FILTERED = 20  # A fit by particle filters may estimate so many parameters.
_STARTS = 32  # Each point has so many starts, unless the job sets runs.count.
_MOST_NUMBERS = 4_000_000  # The solves that are held at one time have at most so many numbers.
_FINEST_SD = 100  # An sd below this times rtol times the data's scatter would measure the integrator.
_SIZE_OVER_SCATTER = 10  # The tolerance is a share of no more than so many times the scatter of a column.
_ROUNDING = 1e-14  # An sd that is below this share of the data's size would measure rounding.
_RESERVED = {"quantity", "column", "observation", "observed*", "curve*", "profile*", "fit_*", "estimate*"}


class FitProblem(Problem, Bounded, Stepwise):
    """A fit whose one cost is the negative log-likelihood of all observed columns."""

    def __init__(self, model: Model, table: Mapping[str, Any], folder: Path, is_searched: bool = True) -> None:
        """Unless it `is_searched`, it only serves to compute costs, and its bounds may be single values."""
        self.request = request = FitRequest(table, model, is_searched)
        self.model = model = copy.copy(model.observing([one.of for one in request.measures]))
        self.replicator = Replicator(model)
        changes = [one.of for one in request.measures if one.change]
        relative = [one.of for one in request.measures if one.noise != "normal"]
        self.simulator, self.code = Simulator(model, request.free_entries, changes, relative), model.code
        self.variables = variables_of(request.variables)
        self.data = FitData(request, folder, model.is_continuous)
        self.headings = [one.heading for one in request.measures]
        self.form = "box" if self.variables.is_integer.any() else "likelihood"
        self.parameters = {name: one for name, one in model.parameters.items() if name not in request.free}
        self.parameters |= self.simulator.accuracy
        if model.may_be_random:
            if "particles" in model.parameters:
                raise InputError(
                    "the model has a parameter called particles, which a fit needs for its filter. Rename it"
                )
            self.parameters["particles"] = optional(whole(1000, 2, 10_000_000))
        self._by = None
        if by := request.keys["by"]:
            self._by = by if by.isprintable() and not {"/", "."} & set(by) and by == by.strip() else "group"
            while self._by in self.parameters or self._by in request.free:
                self._by += "_"
            self.parameters[self._by] = Parsed(None, lambda value: value)

    def given(self, table: Mapping[str, Any]) -> Mapping[str, Any]:
        if self._by in table:
            raise InputError(f"problem.{self._by} cannot be set: fit.by fits every value of that column")
        for name in table.keys() & self.request.free.keys():
            raise InputError(f"problem.{name} is also in fit.free: remove one. To start from it, use solver.guess")
        return table

    def facts(self) -> Facts:
        request, names = self.request, list(self.request.variables)
        labels = {"parameter": names, "column": self.headings, "quantity": [*names, *request.sds, *self.model.derived]}
        bounds = {name: [one.low, one.high, one.scale, one.integer] for name, one in request.variables.items()}
        about = {
            "bounds": bounds,
            "free": list(request.free),
            "sds": request.sds,
            "observe": [one.as_stored() for one in request.measures],
            "time": self.data.time_label,
            "dates": self.data.has_dates,
        }
        identity = {"fit.free": list(bounds.items()), "fit.observe": request.measures, "fit.lead": request.lead}
        identity["the data in fit.data, from fit.start to fit.end"] = self.data.digest()
        identity |= {f"fit.observe.{name}.span": span for name, span in request.spans.items() if span != PREVIOUS_ROW}
        if self.data.were_times_misread:  # An earlier release's store of these data has the costs of other times.
            identity["the reading of fit.time"] = "not rounded to a fixed number of decimals"
        return Facts(
            labels | {"control": ["x"]},
            details=self.model.facts() | {"named": True, "continuous": False, "fit": about},
            identity=identity,
            notes=list(self.data.table.notes),
            title="$problem, fitted by $solver",
            kind="fit",
            declares=(COSTS, SEARCHES, ESTIMATES),
            reserved=frozenset(_RESERVED),
            axes={self._by: list(self.data.series)} if self._by else {},
            usual_count=_STARTS,
        )

    def functions(self) -> list[Callable[..., Any]]:
        return self.model.functions()

    def series(self, values: Values) -> FitSeries:
        return self.data.series[values[self._by] if self._by else None]

    def with_free(self, values: Values, candidate: np.ndarray | None = None) -> dict[str, Any]:
        """Return all parameters' values. Free ones come from the candidate, or else the middle of their bounds."""
        variables = self.variables
        candidate = variables.middle if candidate is None else candidate[: variables.size]
        return with_entries(values, variables.by_name(variables.natural(candidate)))

    def check(self, values: Values) -> None:
        request = self.request
        if self.model.has_new_shapes(values):
            for name in request.keys["free"].keys() & values.keys():
                if values[name].array.shape != self.parameters[name].default.array.shape:
                    raise InputError(f"problem.{name} is in fit.free, so it must keep the size of its default")
            self.simulator.check(self.with_free(values))
        for name in self.parameters.keys() & {request.lead, *(one.dispersion for one in request.measures)}:
            is_lead, value = name == request.lead, values[name]
            if not isinstance(value, int | float) or value < 0 or not (value or is_lead):
                least = "0 or more" if is_lead else "above 0"
                raise InputError(f"problem.{name} = {value!r} is used by [fit]: expected a number, {least}")
        if not self.model.is_continuous:
            lead = request.free[request.lead].high if request.lead in request.free else self.lead(values)
            if lead % 1:
                raise InputError(f"fit.lead is {lead:g}: expected a whole number, since the model moves in steps")
            if (steps := self.series(values).times[-1] + lead) > MOST_STEPS:
                raise InputError(f"the last row is at step {steps:,.0f}; the limit is {MOST_STEPS:,}. See fit.start")
        if self.model.is_random(values):
            self._check_filter(values)

    def _check_filter(self, values: Values) -> None:
        request, said = self.request, "a fit of a model that draws random numbers"
        if self.form == "front":
            raise InputError(f"{said} has one likelihood, and cannot be a front. Take another solver")
        for name in request.free.keys() & {request.lead, "dt"}:
            raise InputError(f"fit.free.{name}: {said} needs fixed times. Sweep it instead")
        if request.is_searched and (whole := [name for name, one in request.free.items() if one.integer]):
            advice = "Sweep it instead. An initial count need not be whole, since it is rounded at random"
            raise InputError(f"fit.free.{whole[0]}: {said} cannot search whole numbers. {advice}")
        if request.is_searched and (count := self.variables.size + len(request.sds)) > _MOST_FILTERED:
            raise InputError(f"{said} may estimate {_MOST_FILTERED} parameters, and this one has {count}")
        trials = [self.with_free(values, one) for one in (self.variables.middle, *self._scattered(2))]
        self.replicator.check(trials[0], float(self._model_times(values, trials[0])[-1]) or None)
        starts = np.array([self.model.initial_state(one) for one in trials])
        self.replicator.check_counts(values, np.where(np.ptp(starts, axis=0) > 0, 0, starts[0]))

    def particle_filter(self, values: Values, wanted: Requested | None = None) -> ParticleFilter:
        """By default it reads only what is fitted."""
        series, rounds = self.series(values), self.request.is_searched and self.model.is_continuous
        wanted = wanted or Requested.fitted(series)
        return ParticleFilter(self.replicator, self.request, series, self.lead(values), wanted, rounds)

    @property
    def logarithmic_entries(self) -> np.ndarray:
        """Tell of each variable, and then of each estimated sd, whether the likelihood takes its logarithm."""
        return np.append(self.variables.is_log, np.ones(len(self.request.sds), bool))

    def dispersions_at(self, values: Values, natural: np.ndarray) -> np.ndarray:
        """Return each column's sd or size, given rows of the variables' natural values and then the estimated sds."""
        names = [*self.variables.names, *self.request.sds]
        entries = np.array(
            [names.index(one.dispersion) if one.dispersion in names else -1 for one in self.request.measures]
        )
        return np.where(entries >= 0, natural[..., entries], self.column_dispersions(values))

    def try_out(self, values: Values) -> None:
        self.simulator.try_out(middle := self.with_free(values))
        trials = [middle, *(self.with_free(values, candidate) for candidate in self._scattered(7))]
        draws.refuse_in_fit(self.simulator, trials, self._model_times(values, middle))
        if self.model.is_random(values):
            one = self.particle_filter(values)
            one.run(middle, np.ones(len(self.headings)), 2, np.empty(0, np.uint64))  # This loads the kernels.
            steps = one.times / values["dt"] if values.get("method") == "binomial" else np.zeros(1)
            if (is_between := abs(steps - steps.round()) > 1e-3).any():
                warnings.warn(
                    f"t = {one.times[is_between][0]:g} lies between two steps of dt = {values['dt']:g}, so its row is "
                    "compared with the step before. Choose a dt that divides the rows' times",
                    stacklevel=2,
                )

    def effort(self, values: Values) -> float:
        return len(self.series(values).times)

    def lead(self, values: Values) -> float:
        return float(values[self.request.lead] if isinstance(self.request.lead, str) else self.request.lead or 0)

    def means(self, values: Values, column: np.ndarray, now: np.ndarray, earlier: np.ndarray) -> Likelihood:
        """Lay out the computation of these columns' means at these times. A change begins at the earlier time."""
        request, middle = self.request, self.with_free(values)
        totals = np.array([self.simulator.names.index(one.of) for one in request.measures])
        rises = np.array([self.simulator.rise_of(middle, total) for total in totals])[column]
        is_change = np.array([one.change for one in request.measures])[column]
        of = np.where(is_rise := is_change & (rises >= 0), rises, totals[column])
        earlier = earlier.clip(min=-1e300 if request.lead is not None else 0)
        times = np.unique(np.append(now, earlier[is_change]))
        record, names = self.simulator.record(middle), self.variables.names
        slot_of, lead_slot = self.simulator.slots, self.simulator.scalar(layout.LEAD)
        slots = [(slot_of[name], entry) for entry, name in enumerate(names) if name in slot_of]
        if request.lead in request.free:
            slots.append((lead_slot, names.index(request.lead)))
        record[lead_slot], entries = self.lead(middle), [*names, *request.sds]
        options = self._scaled_to_data(self.simulator.options(middle, times), values)
        last, first = np.searchsorted(times, now), np.searchsorted(times, earlier)
        return Likelihood(
            options=options,
            record=record,
            slots=np.array(slots, np.int64).ravel(),
            slot_count=len(slots),
            table=self.variables.table,
            variables=len(names),
            size=len(entries),
            columns=len(self.headings),
            first=np.searchsorted(column, np.arange(len(self.headings) + 1)),
            noise=np.array([NOISES.index(one.noise) for one in request.measures]),
            dispersion=np.array(
                [entries.index(one.dispersion) if one.dispersion in entries else -1 for one in request.measures]
            ),
            floor=np.zeros(len(self.headings)),
            now=last * options.width + of,
            before=np.where(is_change & ~is_rise, first * options.width + of, -1),
            terms=np.where(is_rise, last - first, 1),
            given=np.ones(len(now)),
            data=np.empty(0),
        )

    def _sizes(self, values: Values) -> np.ndarray:
        """Return each column's largest value, and then each column's scatter."""
        series = self.series(values).fitted()
        columns = [series.value[series.column == number] for number in range(len(self.headings))]
        return np.array([(abs(one).max(), one.std() if np.ptp(one) else abs(one[0]) or 1.0) for one in columns]).T

    def _scaled_to_data(self, options: layout.SolveOptions, values: Values) -> layout.SolveOptions:
        (sizes, scatters), measures = self._sizes(values), self.request.measures
        is_state = np.array([one.of in self.model.state_names for one in measures])
        is_normal = np.array([one.noise == "normal" for one in measures])
        states, outputs = (sizes[(sizes > 0) & kind] for kind in (is_state, ~is_state))
        return options._replace(
            sharpness=1 / float((sizes / (_SIZE_OVER_SCATTER * scatters))[is_normal].max(initial=1)),
            observed_size=float(states.min(initial=np.inf)),
            output_size=float(outputs.min() if len(outputs) else 1),
        )

    def column_dispersions(self, values: Values) -> np.ndarray:
        """Return the sd or size of each column, or NaN where it is estimated or stands in the table."""
        given = [one.dispersion for one in self.request.measures]
        dispersions = [values[one] if one in self.parameters else one for one in given]
        return np.array([one if isinstance(one, int | float) else np.nan for one in dispersions], float)

    def given_dispersions(self, values: Values, series: FitSeries) -> np.ndarray:
        """Return the sd or size of each observation, or NaN where it is estimated."""
        return np.where(np.isnan(series.dispersion), self.column_dispersions(values)[series.column], series.dispersion)

    def likelihood(self, values: Values) -> Likelihood:
        series = self.series(values).fitted()
        now, earlier = series.times[series.time], series.beginnings[series.column, series.time]
        fit = self.means(values, series.column, now, earlier)
        dispersions = np.nan_to_num(self.given_dispersions(values, series), nan=1)
        is_count = fit.noise[series.column] >= terms.POISSON
        sizes, scatters = self._sizes(values)
        finest = _FINEST_SD * (self.simulator.setting(values, "rtol") if self.model.is_continuous else 1e-12)
        fit = fit._replace(
            floor=np.where(fit.noise == terms.NORMAL, np.maximum(finest * scatters, _ROUNDING * sizes), finest),
            given=np.where(is_count, dispersions, 1 / dispersions),
        )
        return fit._replace(data=dataset(fit, series.value))

    def objective(self, values: Values) -> Objective:
        return self._joint_objective(values)

    def _joint_objective(self, values: Values) -> LikelihoodObjective:
        fit, simulator = self.likelihood(values), self.simulator
        shares_plan = simulator.sees_switches(self.with_free(values))
        return LikelihoodObjective(self.variables, fit, simulator.may_jump, shares_plan, simulator.explained)

    def by_column(
        self, fit: Likelihood, candidates: np.ndarray, datasets: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the costs, and the sd or size, shaped (candidate, column). The candidates include their sds."""
        datasets = fit.data[None] if datasets is None else datasets
        records = np.empty((len(candidates), len(fit.record)))
        try:
            return terms.evaluate(fit, np.ascontiguousarray(candidates), np.ascontiguousarray(datasets), records)
        except Exception as error:
            raise self.simulator.explained(error) from None

    def records(self, fit: Likelihood, candidates: np.ndarray) -> np.ndarray:
        records, (slots, entries) = np.tile(fit.record, (len(candidates), 1)), fit.slots.reshape(-1, 2).T
        records[:, slots] = self.variables.natural(np.ascontiguousarray(candidates[:, : fit.variables]))[:, entries]
        return records

    def predict(self, fit: Likelihood, records: np.ndarray) -> np.ndarray:
        """Return the means, shaped (record, observation), with NaN where the solve fails."""
        means = np.empty((len(records), len(fit.now)))
        most = max(1, _MOST_NUMBERS // fit.options.values_size)
        for first in range(0, max(len(records), 1), most):  # A call without records loads the kernels.
            values = self.simulator.solve(fit.options, records[first : first + most])
            means[first : first + most] = terms.means(fit, values)
        return means

    def steps(self, values: Values, candidate: np.ndarray) -> list[Steps]:
        whole = self.with_free(values, candidate)
        times = self._model_times(values, whole)
        draws.refuse_in_fit(self.simulator, [whole], times)
        return trajectory_checks.of_simulator(self.simulator, whole, times)

    def _model_times(self, values: Values, whole: Values) -> np.ndarray:
        return np.maximum(self.series(values).times + self.lead(whole), 0)

    def _scattered(self, count: int) -> np.ndarray:
        """Return candidates from all over the bounds, which are the same at every call."""
        return self.variables.at(np.random.default_rng(0).random((count, self.variables.size)))

    def why_no_cost(self, values: Values) -> str:
        fit, series = self.likelihood(values), self.series(values).fitted()
        records = self.records(fit, self._scattered(32))
        means, start = self.predict(fit, records), "no start gave the data a finite likelihood: "
        if not len(solved := means[[not self.simulator.failure(record) for record in records]]):
            cause, _, line = self.simulator.failure(records[0]).partition("\n")
            return f"{start}{cause}. Check the model, its initial values and fit.free\n{line}".rstrip()
        is_positive = (fit.noise[series.column] != terms.NORMAL) & (series.value > 0)
        is_negative = (fit.noise[series.column] >= terms.POISSON) & (solved < -terms.NO_COUNT)
        is_wrong = ~np.isfinite(solved) | (is_positive & (solved <= 0)) | is_negative
        if not is_wrong.any():
            return f"{start}the model fails for most values within the bounds. Narrow fit.free, or give solver.guess"
        one = int(is_wrong.sum(axis=0).argmax())
        measure = self.request.measures[series.column[one]]
        advice = "Check the model, its initial values and where t = 0 is"
        if fit.before[one] >= 0 and self.model.is_continuous:
            advice += f". If the rise of {measure.of} is lost in its total, count it in a state of its own"
        return (
            f"{start}row {series.row[one]} has {series.value[one]:g} under {measure.heading!r}, but the model gives "
            f"{solved[is_wrong[:, one], one][0]:g} there, which {measure.noise} noise cannot explain. {advice}"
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
        if COMPROMISE in self.headings:
            raise InputError(f"an objective cannot be called {COMPROMISE!r}, which names a pick. Rename the column")

    def facts(self) -> Facts:
        facts = replace(super().facts(), title=FrontFacts.title, kind=FrontFacts.kind, declares=FrontFacts.declares)
        del facts.labels["control"]
        facts.labels |= {"objective": self.headings, "pick": [*self.headings, COMPROMISE]}
        return facts

    def objective(self, values: Values) -> Objective:
        joint = self._joint_objective(values)
        objective = Objective(self.variables, lambda rows: self.by_column(joint.likelihood, joint.whole(rows))[0])
        objective.scales = np.ones(len(self.objectives))
        return objective

    def outputs(self, values: Values, objective: Objective, solutions: np.ndarray) -> Outputs:
        return {}

    def norms(self, scores: np.ndarray) -> np.ndarray:
        """The compromise has the highest likelihood of all the columns together."""
        return np.column_stack([scores, scores.sum(axis=1)])
