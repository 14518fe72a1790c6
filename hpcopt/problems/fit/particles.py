"""The likelihood of a model that draws random numbers, by a particle filter over one series of observations."""

import heapq
from typing import NamedTuple

import numpy as np

from hpcopt.kernels.distributions import WIDTH
from hpcopt.problems.fit.layout import FitLayout
from hpcopt.problems.fit.noise import Outlook, as_compared
from hpcopt.problems.fit.series import FitSeries
from hpcopt.problems.likelihood import densities, filtering
from hpcopt.problems.likelihood.filtering import Readings, Swarm
from hpcopt.simulation.replicator import Replicator, Scenario
from hpcopt.system.chance.process import Needs
from hpcopt.usercode.arguments import Values


class Requested(NamedTuple):
    """Values that a filter is to read. `observation` is each one's number in the series, or -1 if it weighs nothing."""

    column: np.ndarray
    time: np.ndarray  # This is a place among the series's times.
    observation: np.ndarray

    @classmethod
    def fitted(cls, series: FitSeries) -> "Requested":
        (numbers,) = np.nonzero(~series.is_held_out)
        return cls(series.column[numbers], series.time[numbers], numbers)


class Filtered(NamedTuple):
    """The results of several filters at the same parameters."""

    costs: np.ndarray
    failure: str  # This says why the model has failed in one of them, if it has.
    collapse: str  # This names a row that no particle of one of them could explain, if there is one.
    effective: np.ndarray  # The weights at each wanted value's time are worth so many particles, on average.
    predicted: Outlook  # This and the next have a row for each particle that is shown, and come from the last filter.
    filtered: Outlook


class ParticleFilter:
    def __init__(
        self,
        replicator: Replicator,
        layout: FitLayout,
        series: FitSeries,
        lead: float,
        wanted: Requested,
        rounds: bool,
    ) -> None:
        """If it `rounds`, initial counts need not be whole."""
        self._replicator, self._layout, self._series, self._wanted = replicator, layout, series, wanted
        measures, self._needs, is_weighed = layout.measures, Needs(rounds=rounds), wanted.observation >= 0
        (changes,) = np.nonzero(np.array([one.change for one in measures])[wanted.column])
        ends = np.maximum(series.times[wanted.time] + lead, 0)
        beginnings = np.maximum(series.beginnings(wanted.column, wanted.time)[changes] + lead, 0)
        changes, beginnings = changes[beginnings < ends[changes]], beginnings[beginnings < ends[changes]]
        marks = np.full(len(ends), -1)
        marks[changes] = _marks(beginnings, ends[changes])
        # The readings that set marks follow those that are wanted.
        of, sets = np.append(np.arange(len(ends)), changes), np.repeat([0, 1], [len(ends), len(changes)])
        times, place = np.unique(np.append(ends, beginnings), return_inverse=True)
        order = np.lexsort((sets, place))
        self._of, self._place, self._time = of[order], np.argsort(order)[: len(ends)], place[: len(ends)]
        column, are_plain = wanted.column[self._of], layout.are_plain(series) * (layout.partners < 0)
        data = as_compared(layout.noise[wanted.column], np.where(is_weighed, series.value[wanted.observation], np.nan))
        self._given = np.where(is_weighed, series.dispersion[wanted.observation], np.nan)
        self._readings = Readings(
            times=times,
            time_count=len(times),
            first=np.searchsorted(place[order], np.arange(len(times) + 1)),
            quantity=layout.quantities[column],
            mark=marks[self._of],
            sets=sets[order],
            marks=int(marks.max()) + 1,
            noise=layout.noise[column],
            is_plain=are_plain[column],
            general=0 if are_plain.all() else densities.general_address(),
            partner=layout.partners[column],
            side=series.side[wanted.observation][self._of].astype(float),
            data=np.where(sets[order], np.nan, data[self._of]),
        )
        self.times, self.finish = times, float(times[-1])

    def scenario(self, values: Values) -> Scenario:
        return self._replicator.scenario(values, self._needs, finish=self.finish)

    def run(self, values: Values, natural: np.ndarray, particles: int, keys: np.ndarray, shown: int = 0) -> Filtered:
        """Run a filter for each key. `natural` are the whole candidate's values, and `values` all parameters."""
        scenario, readings, room = self.scenario(values), self._readings, -(-particles // WIDTH) * WIDTH
        dispersions, dfs = (array[self._wanted.column] for array in self._layout.noise_at(values, natural))
        noise = np.where(np.isnan(self._given), dispersions, self._given)[self._of], dfs[self._of]
        effective, end = np.zeros(readings.time_count), np.zeros(scenario.machine.moving)
        predicted, filtered = np.full((2, len(self._of), 2, shown), np.nan)
        swarm = Swarm(
            scenario.arrays, scenario.column, *noise, particles, room, effective, end, shown, predicted, filtered
        )
        costs, outcomes = filtering.costs(scenario.machine, readings, swarm, keys)
        failure = self._replicator.failure(scenario, end) if (outcomes == filtering.FAULTED).any() else ""
        if (is_nan := np.isnan(costs)).any():
            failure = f"the model gives NaN or infinity for {self._row(outcomes[is_nan][0])}"
        collapsed = outcomes[(outcomes >= 0) & ~is_nan]
        collapse = f"none of {particles:,} particles can explain {self._row(collapsed[0])}" if len(collapsed) else ""
        shares = effective[self._time] / max(len(keys), 1)
        kinds, dfs = self._layout.noise[self._wanted.column], np.tile(dfs, (shown, 1))
        outlooks = (Outlook(kinds, one[self._place, 0].T, one[self._place, 1].T, dfs) for one in (predicted, filtered))
        return Filtered(np.where(is_nan, np.inf, costs), failure, collapse, shares, *outlooks)

    def _row(self, reading: int) -> str:
        """Describe all that is weighed at the time of a reading."""
        series, numbers = self._series, self._wanted.observation[self._time == self._time[self._of[reading]]]
        numbers = numbers[numbers >= 0]
        measures = self._layout.measures
        values = [f"{series.value[one]:g} under {measures[series.column[one]].heading!r}" for one in numbers[:4]]
        return f"row {series.row[numbers[0]]}, which has {' and '.join(values)}"


def repeats(candidates: np.ndarray) -> list[np.ndarray]:
    """Split the numbers of the rows into stretches of equal candidates, whose filters one call can run."""
    return np.split(np.arange(len(candidates)), 1 + np.flatnonzero((candidates[1:] != candidates[:-1]).any(axis=1)))


def _marks(beginnings: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Give each span a mark that no span in progress has, using as few as possible."""
    marks, held = np.empty(len(ends), np.int64), list[tuple[float, int]]()
    for span in np.argsort(beginnings, kind="stable").tolist():
        marks[span] = heapq.heappop(held)[1] if held and held[0][0] <= beginnings[span] else len(held)
        heapq.heappush(held, (ends[span], marks[span]))
    return marks
