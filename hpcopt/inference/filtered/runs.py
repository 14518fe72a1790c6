"""The further runs of a fit by particle filters: its start, the filters themselves, and what the store keeps."""

import numpy as np

from hpcopt.errors import InputError
from hpcopt.inference.conclusion import prior_cost
from hpcopt.inference.curves import CurveGrid, curve_results, limits, padded
from hpcopt.inference.derived import DerivedQuantities
from hpcopt.inference.filtered.coordinates import Coordinates
from hpcopt.inference.filtered.descent import MeanCost
from hpcopt.inference.optimum import refine
from hpcopt.problems.fit.noise import Outlook
from hpcopt.problems.fit.particles import Filtered, ParticleFilter, Requested, repeats
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.solvers.run import generator
from hpcopt.store.intervals import EstimateDoubt
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values

_SHOWN, _SHOWN_IN_ALL = 1000, 4000  # So many particles give the curve, and so many its bands.
_CHECKS, _AT_MEDIAN = 8, 128  # So many filters check a fit, and so many give the cost at a posterior's median.


class FilteredFit:
    """A candidate has the `Coordinates` of the variables, and then those of the estimated sds."""

    def __init__(self, problem: FitProblem, values: Values) -> None:
        self._problem, self._values, self._series = problem, values, problem.series(values)
        self._derived = DerivedQuantities(problem, values)
        self._filter, self._scale = problem.particle_filter(values), Coordinates(problem, self._series.fitted())

    def start(self, objective: LikelihoodObjective, best: np.ndarray, key: int) -> State:
        """Settle the deterministic fit. Its standard errors give the first cloud its spread."""
        found = refine(self._problem, objective, best)
        natural = objective.natural(found["x"][None])[0].clip(*self._scale.ends)
        spans, is_log = self._scale.upper - self._scale.lower, self._problem.logarithmic_entries
        with np.errstate(all="ignore"):
            errors = np.sqrt(np.diag(found["covariance"])) * np.where(is_log, natural, 1) / self._scale.stretch(natural)
        spreads = np.where(errors > 0, np.clip(errors, 1e-6 * spans, spans / 8), spans / 8)
        given = {"seed": key >> 12, "particles": self._values["particles"] or 0}
        given |= {
            "centre": self._scale.searched(natural),
            "spreads": spreads,
            "lower": self._scale.lower,
            "upper": self._scale.upper,
        }
        return {name: np.asarray(value) for name, value in given.items()}

    def _with(self, natural: np.ndarray) -> Values:
        return self._problem.with_natural(self._values, natural)

    def _run(
        self, one: ParticleFilter, natural: np.ndarray, particles: int, keys: np.ndarray, shown: int = 0
    ) -> Filtered:
        return one.run(self._with(natural), natural, particles, keys, shown)

    def costs(self, given: State, keys: np.ndarray) -> np.ndarray:
        """Run a filter at each of the given candidates. One at which the model fails has an infinite cost."""
        natural = self._scale.natural(given["candidates"])
        costs = self._problem.layout.prior_terms(natural)[0].sum(axis=1)
        for rows in repeats(natural):
            try:
                costs[rows] += self._run(self._filter, natural[rows[0]], int(given["particles"]), keys[rows]).costs
            except InputError:
                costs[rows] = np.inf
        return costs

    def gradients(self, centre: np.ndarray, spreads: np.ndarray) -> State:
        """Return each derived quantity's slopes by the coordinates, across a part of the cloud's spreads."""
        above, below = (
            np.clip(centre + side * np.diag(spreads), self._scale.lower, self._scale.upper) for side in (0.1, -0.1)
        )
        rises = self._derived.at(self._scale.natural(above)) - self._derived.at(self._scale.natural(below))
        return {"gradients": rises.T / np.diag(above - below)}

    def checked(
        self, natural: np.ndarray, particles: int, rng: np.random.Generator, has_failed: bool, count: int = _CHECKS
    ) -> Filtered:
        """Run some filters. If the model fails in them or the fit `has_failed`, raise an error with the cause."""
        checked = self._run(self._filter, natural, particles, rng.integers(2**64, size=count, dtype=np.uint64))
        if checked.failure or (has_failed and checked.collapse):
            advice = "Check that row, or take noise that allows for more, or raise problem.particles"
            collapse = f"the particle filter collapses at all parameters that were tried: {checked.collapse}"
            raise InputError(checked.failure or f"{collapse}. {advice}")
        return checked

    def _of_filters(self, natural: np.ndarray, particles: int, checked: Filtered) -> State:
        weakest = Requested.fitted(self._series).observation[checked.effective.argmin()]
        results = {"fit_error": 0, "fit_particles": particles, "fit_weakest_row": self._series.row[weakest]}
        results["fit_effective_particles"] = checked.effective.min()
        (coarse,) = self._problem.replicator.coarseness(
            [self._filter.scenario(self._with(natural))], self._filter.finish
        )
        results |= {f"fit_dt_{name}": value for name, value in (coarse._asdict() if coarse else {}).items()}
        return {name: np.asarray(value) for name, value in results.items()} | prior_cost(self._problem, natural)

    def conclude(self, given: State, key: int) -> State:
        natural, particles, rng = self._scale.natural(given["centre"]), int(given["particles"]), generator(key)
        results = self._of_filters(
            natural, particles, self.checked(natural, particles, rng, not np.isfinite(given["cost"]))
        )
        results |= {"fit_cost": given["cost"], "fit_is_settled": given["is_settled"]}
        results |= {"fit_monte_carlo_error": given["error"], "fit_filter_sd": given["sd"]}
        drawn = self._scale.natural(given["drawn"])
        return results | self._estimates(given, natural, drawn) | self._curves(natural, drawn, particles, rng)

    def at_median(self, natural: np.ndarray, drawn: np.ndarray, particles: int, rng: np.random.Generator) -> State:
        """Return the cost at a posterior's median and how well it is filtered, and curves with bands from the draws."""
        checked = self.checked(natural, particles, rng, False, _AT_MEDIAN)
        results, cost = self._of_filters(natural, particles, checked), MeanCost.of(checked.costs)
        found = {
            "fit_cost": cost.cost + results.get("fit_prior_cost", 0),
            "fit_is_settled": True,
            "fit_tried": len(drawn),
        }
        found |= {"fit_monte_carlo_error": cost.error, "fit_filter_sd": cost.sd}
        return (
            results
            | {name: np.asarray(value) for name, value in found.items()}
            | self._curves(natural, drawn, particles, rng)
        )

    def _estimates(self, given: State, natural: np.ndarray, drawn: np.ndarray) -> State:
        centre, size = given["centre"], len(natural)
        bound = (centre >= self._scale.upper) * 1 - (centre <= self._scale.lower)
        is_free = bound == 0
        errors, free = np.full((2, size), np.nan), np.ix_(is_free, is_free)
        if given["is_settled"] and (np.linalg.eigvalsh(given["hessian"][free]) > 0).all():
            covariance = np.linalg.inv(given["hessian"][free])
            errors[:, is_free] = np.sqrt([np.diag(covariance), np.diag(covariance @ given["noise"][free] @ covariance)])
        derived = self._derived.at(np.vstack([natural, drawn]))
        ends, stops, profiles = np.full((2, size), np.nan), np.zeros((2, size)), [np.empty((2, 0))] * size
        for entry in (entry for entry in range(size) if f"end {entry, 1}" in given):
            sides = [[given[f"{name} {entry, side}"] for side in (-1, 1)] for name in ("end", "candidates", "costs")]
            for row, (end, points) in enumerate(zip(*sides[:2], strict=True)):
                ends[row, entry] = self._scale.natural(np.full(size, end))[entry] if np.isfinite(end) else end
                stops[row, entry] = self._limit(points[-1], entry, bound) if np.isfinite(end) else 0
            steps, first = np.unique(self._scale.natural(np.vstack(sides[1]))[:, entry], return_index=True)
            profiles[entry] = np.array([steps, np.concatenate(sides[2])[first]])
        more, blank = derived.shape[1], np.full(derived.shape[1], np.nan)
        bound[len(self._problem.request.free) :] = 0  # The bounds of a size or an sd are not the user's.
        derived_ends, doubts, derived_profiles = self._derived_profiles(given, derived[1:])
        (lower, upper), profiles = np.hstack([ends, derived_ends]), profiles + derived_profiles
        errors[1] = np.hypot(errors[1], given["bias"])
        errors *= self._scale.stretch(natural)
        return {
            "estimate": np.append(natural, derived[0]),
            "estimate_lower": lower,
            "estimate_upper": upper,
            "estimate_error": np.append(errors[0], derived[1:].std(axis=0, ddof=1) if len(drawn) else blank),
            "estimate_monte_carlo_error": np.append(errors[1], blank),
            "estimate_doubts": np.append(EstimateDoubt.ROUGH * (np.isnan(errors[0]) & is_free), doubts),
            "estimate_lower_limit": np.pad(stops[0], (0, more)),
            "estimate_upper_limit": np.pad(stops[1], (0, more)),
            "estimate_bound": np.pad(bound, (0, more)),
            "profile_value": padded([one[0] for one in profiles]),
            "profile_cost": padded([one[1] for one in profiles]),
        } | ({"estimate_draws": np.hstack([drawn, derived[1:]]).T[:, None]} if len(drawn) else {})

    def _derived_profiles(self, given: State, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Return the derived quantities' ends, their doubts and their profiles. The draws stand in for a lost end."""
        ends, size, profiles = limits(drawn), len(given["centre"]), [np.empty((2, 0))] * drawn.shape[1]
        doubts = np.zeros(drawn.shape[1], int)
        for number in (number for number in range(len(profiles)) if f"end {size + number, 1}" in given):
            for row, side in enumerate((-1, 1)):
                end, candidates, costs = (
                    given[f"{name} {size + number, side}"] for name in ("end", "candidates", "costs")
                )
                values = self._derived.at(self._scale.natural(candidates))[:, number]
                profiles[number] = np.hstack([profiles[number], [values, costs]])
                if np.isnan(end):
                    doubts[number] = EstimateDoubt.BOOTSTRAPPED * (len(values) > 1)
                else:
                    ends[row, number] = np.interp(end, range(len(values)), values) if np.isfinite(end) else end
            profiles[number] = profiles[number][:, np.argsort(profiles[number][0])]
        return ends, doubts, profiles

    def _limit(self, x: np.ndarray, entry: int, bound: np.ndarray) -> int:
        """Return a parameter that has reached a bound along a profile, as `estimate_lower_limit` has it, or 0."""
        reached = ((x >= self._scale.upper) * 1 - (x <= self._scale.lower))[: len(self._problem.request.free)]
        return next(
            (side * (at + 1) for at, side in enumerate(reached) if at != entry and side not in (0, bound[at])), 0
        )

    def _curves(self, natural: np.ndarray, drawn: np.ndarray, particles: int, rng: np.random.Generator) -> State:
        """Read each column at every row's time. Past the last fitted row the particles run on, as the forecast."""
        problem, series, fitted = self._problem, self._series, Requested.fitted(self._series)
        changes = np.array([one.change for one in problem.layout.measures])
        is_read = ~changes[:, None] | (series.times + problem.layout.lead(self._with(natural)) > 0)
        column, time = np.nonzero(is_read)
        places = (np.cumsum(is_read) - 1).reshape(is_read.shape)[series.column, series.time]
        wanted = Requested(*map(np.append, (column, time, np.full(len(time), -1)), fitted))
        reader, grid = problem.particle_filter(self._values, wanted), slice(len(time))
        keys = rng.integers(2**64, size=(len(drawn) + 1, 1), dtype=np.uint64)
        best = self._run(reader, natural, 4 * particles, keys[0], _SHOWN)
        shown = -(-_SHOWN_IN_ALL // max(len(drawn), 1))
        central = best.filtered.at(grid)
        paths = [
            self._run(reader, row, particles, own, shown).filtered.at(grid)
            for row, own in zip(drawn, keys[1:], strict=True)
        ]
        rows = zip(*(one[1:] for one in (central.rows(slice(0)), *paths)), strict=True)
        outlooks = central, Outlook(central.noise, *map(np.vstack, rows)), best.predicted.at(places)
        results = curve_results(
            problem, series, CurveGrid(column, series.times[time], places), *outlooks, int(keys[0, 0])
        )
        return results | {"fit_refits": np.array(sum(not np.isnan(one.mean).all() for one in paths))}
