"""The search among the settings for one set of problem parameters: explore in rounds, pick, and confirm the pick.

Which runs a round holds depends on the job's seed and on the results of earlier rounds, and on nothing else. The budget
only says where the rounds end, so a larger one makes the same rounds and then goes on.
"""

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from hpcopt.analysis.statistics.confirmation import measured
from hpcopt.analysis.statistics.goals import LOST, RESPONSE, Goal, Surfaces
from hpcopt.analysis.surfaces.embedding import Embedding
from hpcopt.analysis.surfaces.evidence import moments, stratified
from hpcopt.analysis.surfaces.surface import Effort
from hpcopt.planning.acquisition import acquisition_weights, allocate
from hpcopt.store.searches import Allowance, SearchResult

MOST_IN_A_BATCH = 16  # A setting meets at most this many instances at a time.
_MOST_KNOTS = 200  # The time of a fit grows with their square.
_EVEN = 0.1  # This share of a later round is spread over all settings.
# By how many standard errors a setting must be above the level to be worth confirming. After a rejection there is
# only one chance left, so it goes to a safer setting.
_LIKELY, _SAFER = 1.0, 2.2


class RunList(NamedTuple):
    """Some runs, each named by three numbers. The held-out instances come after the others."""

    settings: np.ndarray
    instances: np.ndarray
    numbers: np.ndarray


# `goals.values_of` for all runs that have been asked for, in that order. A lower cost may since have undone a hit.
Values = dict[str, np.ndarray]


class SettingsSearch:
    def __init__(self, places: Embedding, goal: Goal, allowance: Allowance, seed: int) -> None:
        self._places, self._goal, self._allowance, self._seed = places, goal, allowance, seed
        self._size, self._instances = len(places.rows), allowance.instances
        rng = np.random.default_rng([seed, 0])
        # A setting meets the instances in turn from a random one, so that a few runs are a fair sample of them.
        self._order, self._offsets = rng.permutation(self._size), rng.integers(self._instances, size=self._size)
        self._turns, self._batch = rng.permutation(self._instances), min(self._instances, MOST_IN_A_BATCH)
        self._taken, self._even_batches = np.zeros(self._size, np.int64), 0
        self._asked, self._values = RunList(*np.empty((3, 0), np.int64)), Values()
        self._starts: dict[Any, np.ndarray] = {}

    def steps(self) -> Generator[RunList, Values, SearchResult]:
        for number, (before, after, nominal) in enumerate(self._allowance.rounds(), 1):
            runs = self._explore(after - before, nominal, np.random.default_rng([self._seed, number]))
            if not len(runs.settings):
                break
            yield from self._ask(runs)
        if self._goal.kind == "contour":
            return SearchResult(len(self._asked.settings))
        result = yield from self._confirm()
        if result.pick >= 0 and (count := self._allowance.held_out_runs):
            instances, numbers = np.divmod(np.arange(count * self._allowance.held_out), count)
            yield from self._ask(RunList(np.full(len(numbers), result.pick), self._instances + instances, numbers))
        return result._replace(runs=len(self._asked.settings))

    def _ask(self, runs: RunList) -> Generator[RunList, Values, None]:
        self._asked = RunList(*np.hstack([self._asked, runs]))
        self._values = yield runs

    def _explore(self, runs: int, nominal: int, rng: np.random.Generator) -> RunList:
        batches = runs // self._batch
        room = np.maximum(self._allowance.most_at_a_setting(nominal) - self._taken, 0) // self._batch
        given = np.zeros(self._size, np.int64)
        surfaces = self._fit_surfaces(1) if self._values else None
        if surfaces and surfaces.has(RESPONSE):
            weights = acquisition_weights(surfaces, self._goal, room > 0, rng)
            if surfaces.surface().likelihood.is_exact:
                room = np.minimum(room, self._taken == 0)
            given = allocate(weights, batches - int(_EVEN * batches), room, rng)
        elif (self._goal.variable or self._goal.counts_evaluations) and self._batch == 1:
            # Some runs are repeated, which shows how much of a result is chance.
            given[self._order[: batches // 4]] = room[self._order[: batches // 4]] > 1
        given += self._evenly(batches - int(given.sum()), np.maximum(room - given, 0))
        return self._next_runs(given * self._batch)

    def _evenly(self, batches: int, room: np.ndarray) -> np.ndarray:
        """Give batches to the settings in a random turn, so that an answer which the surface missed can be found."""
        given = np.zeros(self._size, np.int64)
        while (left := batches - int(given.sum())) and (given < room).any():
            turn = np.roll(self._order, -self._even_batches)
            at = np.flatnonzero((given < room)[turn])[:left]
            given[turn[at]] += max(1, min(left // len(at), int((room - given)[turn[at]].min())))
            self._even_batches += int(at[-1]) + 1
        return given

    def _next_runs(self, counts: np.ndarray) -> RunList:
        settings = np.repeat(np.arange(self._size), counts)
        places = self._taken[settings] + np.arange(len(settings)) - np.repeat(np.cumsum(counts) - counts, counts)
        self._taken += counts
        instances = self._turns[(places + self._offsets[settings]) % self._instances]
        return RunList(settings, instances, places // self._instances)

    def _fit_surfaces(self, knot_factor: float) -> Surfaces:
        owners, shape = self._asked.settings * self._instances + self._asked.instances, (self._size, self._instances)
        grid = np.arange(math.prod(shape)).reshape(shape)
        evidence = {name: moments(values, owners, grid.size).take(grid) for name, values in self._values.items()}
        evidence[RESPONSE] = stratified(evidence[RESPONSE])
        knots = knot_factor * max(1.5 * math.sqrt(len(owners)), 16 + 12 * len(self._places.names))
        return Surfaces(self._places, evidence, Effort(min(int(knots), _MOST_KNOTS), 8), self._starts)

    def _confirm(self) -> Generator[RunList, Values, SearchResult]:
        result, is_open = SearchResult(0), np.ones(self._size, bool)
        for _ in range(self._allowance.attempts):
            if result.pick < 0:
                surfaces = self._fit_surfaces(1.5)
                if (pick := self._pick(surfaces, is_open)) < 0:
                    break
                result = result._replace(pick=pick, first=-(-int(self._taken[pick]) // self._instances), fresh=0)
            count = self._allowance.confirm // self._instances
            count = min(count, 2) if surfaces.surface().likelihood.is_exact else count
            instances, numbers = np.divmod(np.arange(count * self._instances), count)
            numbers += result.first + result.fresh
            yield from self._ask(RunList(np.full(len(numbers), result.pick), instances, numbers))
            result = result._replace(fresh=result.fresh + count)
            if self._goal.kind != "cheapest":
                break
            fresh = measured(self._fresh(result), self._goal, surfaces.surface().is_rate)
            if fresh.lower > self._goal.level:
                break
            if not fresh.value > self._goal.level:
                is_open[result.pick] = False
                result = SearchResult(0, rejected=(*result.rejected, (result.pick, result.first, result.fresh)))
        return result

    def _pick(self, surfaces: Surfaces, is_open: np.ndarray) -> int:
        if not surfaces.has(RESPONSE) or self._values[LOST].mean() > 0.5:
            return -1
        if self._goal.kind != "cheapest":
            return surfaces.pick(self._goal, is_open)
        margin = surfaces.surface().margin(self._goal.level)
        needed = min(_LIKELY if is_open.all() else _SAFER, margin[is_open & surfaces.mostly_succeeds].max(initial=0))
        return surfaces.pick(self._goal, is_open, (margin >= needed) & (margin > 0))

    def _fresh(self, result: SearchResult) -> Values:
        settings, instances, numbers = self._asked
        at = np.flatnonzero((settings == result.pick) & (numbers >= result.first))
        table = at[np.argsort(instances[at], kind="stable")].reshape(self._instances, -1)
        return {name: values[table] for name, values in self._values.items()}
