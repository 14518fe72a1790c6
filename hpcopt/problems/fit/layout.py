"""Lays out a fit's observations for the kernels, and runs those for rows of candidates."""

from collections.abc import Sequence

import numpy as np

from hpcopt.problems.fit.experiments import ExperimentLayout
from hpcopt.problems.fit.measures import ADDITIVE, Measure
from hpcopt.problems.fit.noise import Outlook, dataset
from hpcopt.problems.fit.request import FitRequest
from hpcopt.problems.fit.series import FitSeries
from hpcopt.problems.likelihood import densities, penalties, terms
from hpcopt.problems.likelihood.densities import BINOMIAL, LOGNORMAL, NOISES, NORMAL, THINNED, THINNED_POISSON
from hpcopt.problems.likelihood.terms import Likelihood
from hpcopt.problems.variables import Variables
from hpcopt.simulation.simulator import Simulator
from hpcopt.stepping import layout
from hpcopt.usercode.arguments import Values

_MOST_NUMBERS = 4_000_000  # The solves that are held at one time have at most so many numbers.
_FINEST_SD = 100  # An sd below this times rtol times the data's scatter would measure the integrator.
_SIZE_OVER_SCATTER = 10  # The tolerance is a share of no more than so many times the scatter of a column.
_ROUNDING = 1e-14  # An sd that is below this share of the data's size would measure rounding.


class FitLayout:
    """The `whole` values that its methods take have every parameter, as `FitProblem.with_free` gives them.

    Columns are numbered as `measures` has them: first the observed ones, and then those that are only predicted.
    """

    def __init__(self, request: FitRequest, simulator: Simulator, variables: Variables, groups: int) -> None:
        self._request, self._simulator, self._variables = request, simulator, variables
        self.measures: list[Measure] = [*request.measures, *request.predicted]
        self.experiments = ExperimentLayout(request, simulator, request.experiments)
        self.noise = np.array([NOISES.index(one.noise) for one in self.measures])
        self._dispersions = [None if one.dispersion in request.computed else one.dispersion for one in self.measures]
        self._dfs = [request.dfs.get(one.heading) for one in request.measures] + [None] * len(request.predicted)
        names = simulator.names
        self.quantities = np.array([names.index(one.of) for one in self.measures])
        self.partners = np.array(
            [names.index(str(one.dispersion)) if one.dispersion in request.computed else -1 for one in self.measures]
        )
        # The groups of a joint fit each bear a part of a shared parameter's prior, so that it counts once.
        rows = [
            request.priors[name].row(entry, bounds, 1 / groups if name in request.shared else 1)
            for entry, (name, bounds) in enumerate(request.variables.items())
            if name in request.priors
        ]
        self._priors = np.array(rows, float).reshape(-1, penalties.PRIOR_SIZE)

    def lead(self, whole: Values) -> float:
        return float(whole[self._request.lead] if isinstance(self._request.lead, str) else self._request.lead or 0)

    def are_plain(self, series: FitSeries) -> np.ndarray:
        """Flag the columns whose terms have closed forms; see `Likelihood`."""
        is_censored = np.isin(np.arange(len(self.measures)), series.column[(series.side != 0) & ~series.is_held_out])
        return np.asarray((self.noise < BINOMIAL) & ~is_censored, np.int64)

    def _entries(self, named: Sequence[float | str | None]) -> np.ndarray:
        unknowns = self._request.unknowns
        return np.array([unknowns.index(str(one)) if one in unknowns else -1 for one in named])

    def _fixed(self, whole: Values, named: Sequence[float | str | None]) -> np.ndarray:
        """Return the value of each number or parameter, with NaN for one that is estimated or stands in the table."""
        unset = {None, *self._request.unknowns, *self._request.dispersion_columns}
        return np.array(
            [np.nan if one in unset else whole[one] if isinstance(one, str) else one for one in named], float
        )

    def noise_at(self, whole: Values, natural: np.ndarray) -> list[np.ndarray]:
        """Return each column's dispersion and degrees of freedom, given rows of whole candidates' natural values."""
        return [
            np.where((entries := self._entries(named)) >= 0, natural[..., entries], self._fixed(whole, named))
            for named in (self._dispersions, self._dfs)
        ]

    def prior_terms(self, natural: np.ndarray) -> np.ndarray:
        """Return what `penalties.priors_at` does for rows of whole candidates' natural values."""
        if not len(self._priors):
            return np.zeros((4, *natural.shape))
        return np.asarray(penalties.priors_at(self._priors, np.array(natural, order="C"), self._variables.is_log))

    def readings(
        self, whole: Values, series: FitSeries, column: np.ndarray, now: np.ndarray, earlier: np.ndarray
    ) -> Likelihood:
        """Lay out the computation of these columns' means at these times. A change begins at the earlier time."""
        request, simulator, count = self._request, self._simulator, len(self._request.measures)
        (paired,) = np.nonzero(self.partners[column] >= 0)
        partner = np.full(len(column), -1)
        partner[paired] = len(column) + np.arange(len(paired))
        rises = np.array([simulator.rise_of(whole, total) for total in self.quantities])[column]
        is_change = np.array([one.change for one in self.measures])[column]
        of = np.where(is_rise := is_change & (rises >= 0), rises, self.quantities[column])
        earlier = earlier.clip(min=-1e300 if request.lead is not None else 0)
        solve, names = self.experiments.of_column[column], self._variables.names
        wanted = [
            np.unique(np.append(now[solve == one], earlier[is_change & (solve == one)]))
            for one in range(len(self.experiments))
        ]
        solves = self.experiments.solves(whole, names, wanted, float(series.times.max(initial=0)))
        options = self._scaled_to_data(simulator.options(whole, solves.times), series)
        last, first = solve * options.time_count, solve * options.time_count
        for one in np.flatnonzero(~self.experiments.is_steady):
            for places, times in ((last, now), (first, earlier)):
                places[solve == one] += np.searchsorted(wanted[one], times[solve == one])
        before = np.where(is_change & ~is_rise, first * options.width + of, -1)
        return Likelihood(
            options=options,
            solves=len(self.experiments),
            record=solves.record,
            is_moved=solves.is_moved.ravel(),
            slots=np.array(solves.slots, np.int64).ravel(),
            slot_count=len(solves.slots),
            table=self._variables.table,
            variables=len(names),
            size=len(request.unknowns),
            columns=count,
            first=np.searchsorted(column, np.arange(count + 1)),
            noise=self.noise[:count],
            is_plain=self.are_plain(series)[:count],
            dispersion=self._entries(self._dispersions[:count]),
            df=np.nan_to_num(self._fixed(whole, self._dfs[:count]), nan=1),
            df_entry=self._entries(self._dfs[:count]),
            floor=np.zeros(count),
            readings=len(column) + len(paired),
            now=np.append(last * options.width + of, last[paired] * options.width + self.partners[column[paired]]),
            before=np.pad(before, (0, len(paired)), constant_values=-1),
            terms=np.pad(np.where(is_rise, last - first, 1), (0, len(paired)), constant_values=1),
            partner=partner,
            given=np.ones(len(now)),
            general=0,
            scratch=np.zeros(densities.TERMS),
            priors=self._priors,
            prior_count=len(self._priors),
            quadratic=0,
            data_size=0,
            data=np.empty(0),
        )

    def _sizes(self, series: FitSeries) -> np.ndarray:
        """Return each observed column's largest value, and then each one's scatter."""
        series = series.fitted()
        columns = [series.value[series.column == number] for number in range(len(self._request.measures))]
        columns = [one if len(one) else np.zeros(1) for one in columns]  # A group of a joint fit may lack a column.
        return np.array([(abs(one).max(), one.std() if np.ptp(one) else abs(one[0]) or 1.0) for one in columns]).T

    def _scaled_to_data(self, options: layout.SolveOptions, series: FitSeries) -> layout.SolveOptions:
        (sizes, scatters), measures = self._sizes(series), self._request.measures
        is_state = np.array([one.of in self._simulator.model.state_names for one in measures])
        is_additive = np.array([one.noise in ADDITIVE for one in measures])
        sizes[self.noise[: len(measures)] == BINOMIAL] = 0  # The successes tell nothing of how small a chance is.
        states, outputs = (sizes[(sizes > 0) & kind] for kind in (is_state, ~is_state))
        return options._replace(
            sharpness=1 / float((sizes / (_SIZE_OVER_SCATTER * scatters))[is_additive].max(initial=1)),
            observed_size=float(states.min(initial=np.inf)),
            output_size=float(outputs.min() if len(outputs) else 1),
        )

    def likelihood(self, whole: Values, series: FitSeries) -> Likelihood:
        """Lay out the fitted rows. Those of a model that draws are laid out for its deterministic version."""
        series, model = series.fitted(), self._simulator.model
        now, earlier = series.times[series.time], series.beginnings(series.column, series.time)
        fit = self.readings(whole, series, series.column, now, earlier)
        fixed = self._fixed(whole, self._dispersions)[series.column]
        dispersions = np.nan_to_num(np.where(np.isnan(series.dispersion), fixed, series.dispersion), nan=1)
        is_inverted = ((fit.noise <= LOGNORMAL) & (fit.is_plain == 1))[series.column]
        sizes, scatters = self._sizes(series)
        is_integrated = model.is_continuous and not model.origin
        finest = _FINEST_SD * (self._simulator.setting(whole, "rtol") if is_integrated else 1e-12)
        fit = fit._replace(
            noise=np.where((fit.noise == THINNED) & model.is_random(whole), THINNED_POISSON, fit.noise),
            floor=np.where(fit.noise == NORMAL, np.maximum(finest * scatters, _ROUNDING * sizes), finest),
            given=np.where(is_inverted, 1 / np.where(is_inverted, dispersions, 1), dispersions),
            general=0 if fit.is_plain.all() else densities.general_address(),
        )
        data = dataset(fit, series.value, series.side)
        return fit._replace(data=data, data_size=len(data))

    def by_column(
        self, fit: Likelihood, candidates: np.ndarray, datasets: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the costs and the dispersions, shaped (candidate, column), and the costs of the priors.

        The candidates include their sds.
        """
        datasets = fit.data[None] if datasets is None else datasets
        costs, dispersions = (
            np.full((len(candidates), fit.columns + 1), np.inf),
            np.full((len(candidates), fit.columns), np.nan),
        )
        try:
            terms.evaluate(fit, np.ascontiguousarray(candidates), np.ascontiguousarray(datasets), costs, dispersions)
        except Exception as error:
            raise self._simulator.explained(error) from None
        return costs[:, :-1], dispersions, costs[:, -1]

    def records(self, fit: Likelihood, candidates: np.ndarray) -> np.ndarray:
        records, (slots, entries) = np.tile(fit.record, (len(candidates), 1)), fit.slots.reshape(-1, 2).T
        records[:, slots] = self._variables.natural(np.ascontiguousarray(candidates[:, : fit.variables]))[:, entries]
        return records

    def predict(self, fit: Likelihood, records: np.ndarray) -> np.ndarray:
        """Return the readings, shaped (record, reading), with NaN where the solve fails."""
        means = np.empty((len(records), fit.readings))
        most, size = max(1, _MOST_NUMBERS // fit.values_size), fit.options.rows.record_size
        for first in range(0, max(len(records), 1), most):  # A call without records loads the kernels.
            values = self._simulator.solve(fit.options, records[first : first + most].reshape(-1, size))
            means[first : first + most] = terms.means(fit, values.reshape(-1, fit.values_size))
        return means

    def outlook(
        self, whole: Values, fit: Likelihood, column: np.ndarray, candidates: np.ndarray, natural: np.ndarray
    ) -> Outlook:
        """Solve the candidates, for the readings of these columns. The noise's parameters come from `natural`."""
        read = self.predict(fit, self.records(fit, candidates))
        dispersions, dfs = (array[:, column] for array in self.noise_at(whole, natural))
        dispersions = np.where(fit.partner >= 0, read[:, fit.partner], dispersions)
        return Outlook(self.noise[column], read[:, : len(column)], dispersions, dfs)
