"""The further runs of a fit by particle filters: its start, the filters themselves, and what the store keeps."""

import numpy as np

from hpcopt.errors import InputError
from hpcopt.inference import bootstrap
from hpcopt.inference.conclusion import curve_results, padded
from hpcopt.inference.filtered.coordinates import Coordinates
from hpcopt.inference.optimum import refine
from hpcopt.parameters.arrays import with_entries
from hpcopt.problems.fit.particles import Filtered, ParticleFilter, Requested, repeats
from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.likelihood.objective import LikelihoodObjective
from hpcopt.problems.likelihood.terms import LOGNORMAL, NEGATIVE_BINOMIAL, NOISES, NORMAL, POISSON
from hpcopt.solvers.run import generator
from hpcopt.store.intervals import THRESHOLD, EstimateDoubt
from hpcopt.store.records import State
from hpcopt.usercode.arguments import Values

_SHOWN, _SHOWN_IN_ALL, _CHECKS = 1000, 4000, 8  # So many particles give the curve, so many its bands.


class FilteredFit:
    """A candidate has the `Coordinates` of the variables, and then those of the estimated sds."""

    def __init__(self, problem: FitProblem, values: Values) -> None:
        self._problem, self._values, self._series = problem, values, problem.series(values)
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
        return with_entries(self._values, self._problem.variables.by_name(natural))

    def _run(
        self, one: ParticleFilter, natural: np.ndarray, particles: int, keys: np.ndarray, shown: int = 0
    ) -> Filtered:
        return one.run(self._with(natural), self._problem.dispersions_at(self._values, natural), particles, keys, shown)

    def costs(self, candidates: np.ndarray, particles: int, keys: np.ndarray) -> np.ndarray:
        """A candidate at which the model fails has an infinite cost."""
        costs, natural = np.full(len(candidates), np.inf), self._scale.natural(candidates)
        for rows in repeats(natural):
            try:
                costs[rows] = self._run(self._filter, natural[rows[0]], particles, keys[rows]).costs
            except InputError:
                continue
        return costs

    def conclude(self, given: State, key: int) -> State:
        natural, particles, rng = self._scale.natural(given["centre"]), int(given["particles"]), generator(key)
        checked = self._run(self._filter, natural, particles, rng.integers(2**64, size=_CHECKS, dtype=np.uint64))
        if checked.failure or not np.isfinite(given["cost"]):
            advice = "Check that row, or take noise that allows for more, or raise problem.particles"
            collapse = f"the particle filter collapses at all parameters that were tried: {checked.collapse}"
            raise InputError(checked.failure or f"{collapse}. {advice}")
        weakest = Requested.fitted(self._series).observation[checked.effective.argmin()]
        results = {
            "fit_cost": given["cost"],
            "fit_error": 0,
            "fit_is_settled": given["is_settled"],
            "fit_particles": particles,
            "fit_monte_carlo_error": given["error"],
            "fit_filter_sd": given["sd"],
            "fit_weakest_row": self._series.row[weakest],
            "fit_effective_particles": checked.effective.min(),
        }
        (coarse,) = self._problem.replicator.coarseness(
            [self._filter.scenario(self._with(natural))], self._filter.finish
        )
        results |= {f"fit_dt_{name}": value for name, value in (coarse._asdict() if coarse else {}).items()}
        drawn = self._scale.natural(given["drawn"])
        results |= self._estimates(given, natural, drawn) | self._curves(natural, drawn, particles, rng)
        return {name: np.asarray(value) for name, value in results.items()}

    def _estimates(self, given: State, natural: np.ndarray, drawn: np.ndarray) -> State:
        model, centre, size = self._problem.model, given["centre"], len(natural)
        bound = (centre >= self._scale.upper) * 1 - (centre <= self._scale.lower)
        is_free = bound == 0
        errors, free = np.full((2, size), np.nan), np.ix_(is_free, is_free)
        if given["is_settled"] and (np.linalg.eigvalsh(given["hessian"][free]) > 0).all():
            covariance = np.linalg.inv(given["hessian"][free])
            errors[:, is_free] = np.sqrt([np.diag(covariance), np.diag(covariance @ given["noise"][free] @ covariance)])
        derived = np.array([model.derived_values(self._with(row)) for row in (natural, *drawn)])
        ends, limits, profiles = np.full((2, size), np.nan), np.zeros((2, size)), [np.empty((2, 0))] * size
        for entry in (entry for entry in range(size) if f"end {entry, 1}" in given):
            sides = [[given[f"{name} {entry, side}"] for side in (-1, 1)] for name in ("end", "candidates", "costs")]
            for row, (end, points) in enumerate(zip(*sides[:2], strict=True)):
                ends[row, entry] = self._scale.natural(np.full(size, end))[entry] if np.isfinite(end) else end
                limits[row, entry] = self._limit(points[-1], entry, bound) if np.isfinite(end) else 0
            steps, first = np.unique(self._scale.natural(np.vstack(sides[1]))[:, entry], return_index=True)
            profiles[entry] = np.array([steps, np.concatenate(sides[2])[first]])
        more, blank = derived.shape[1], np.full(derived.shape[1], np.nan)
        bound[len(self._problem.request.free) :] = 0  # The bounds of a size or an sd are not the user's.
        lower, upper = np.hstack([ends, self._derived_limits(given, derived[1:])])
        errors[1] = np.hypot(errors[1], given["bias"])
        errors *= self._scale.stretch(natural)
        return {
            "estimate": np.append(natural, derived[0]),
            "estimate_lower": lower,
            "estimate_upper": upper,
            "estimate_error": np.append(errors[0], derived[1:].std(axis=0, ddof=1) if len(drawn) else blank),
            "estimate_monte_carlo_error": np.append(errors[1], blank),
            "estimate_doubts": np.pad(EstimateDoubt.ROUGH * (np.isnan(errors[0]) & is_free), (0, more)),
            "estimate_lower_limit": np.pad(limits[0], (0, more)),
            "estimate_upper_limit": np.pad(limits[1], (0, more)),
            "estimate_bound": np.pad(bound, (0, more)),
            "profile_value": padded([*(one[0] for one in profiles), *[np.empty(0)] * more]),
            "profile_cost": padded([*(one[1] for one in profiles), *[np.empty(0)] * more]),
        }

    def _derived_limits(self, given: State, drawn: np.ndarray) -> np.ndarray:
        """The draws may miss the far part of a curved ridge, so the limits take in what the profiles have passed."""
        limits = bootstrap.limits(drawn)
        for name in (name.removeprefix("costs") for name in given if name.startswith("costs ")):
            inside = given[f"candidates{name}"][given[f"costs{name}"] <= given["cost"] + THRESHOLD]
            for row in self._scale.natural(inside):
                values = self._problem.model.derived_values(self._with(row))
                limits = np.array([np.minimum(limits[0], values), np.maximum(limits[1], values)])
        return limits

    def _limit(self, x: np.ndarray, entry: int, bound: np.ndarray) -> int:
        """Return a parameter that has reached a bound along a profile, as `estimate_lower_limit` has it, or 0."""
        reached = ((x >= self._scale.upper) * 1 - (x <= self._scale.lower))[: len(self._problem.request.free)]
        return next(
            (side * (at + 1) for at, side in enumerate(reached) if at != entry and side not in (0, bound[at])), 0
        )

    def _curves(self, natural: np.ndarray, drawn: np.ndarray, particles: int, rng: np.random.Generator) -> State:
        """Read each column at every row's time. Past the last fitted row the particles run on, as the forecast."""
        problem, series, fitted = self._problem, self._series, Requested.fitted(self._series)
        changes = np.array([one.change for one in problem.request.measures])
        is_read = ~changes[:, None] | (series.times + problem.lead(self._values) > 0)
        column, time = np.nonzero(is_read)
        places = (np.cumsum(is_read) - 1).reshape(is_read.shape)[series.column, series.time]
        wanted = Requested(*map(np.append, (column, time, np.full(len(time), -1)), fitted))
        reader = problem.particle_filter(self._values, wanted)
        keys = rng.integers(2**64, size=(len(drawn) + 1, 1), dtype=np.uint64)
        best = self._run(reader, natural, 4 * particles, keys[0], _SHOWN)
        shown = -(-_SHOWN_IN_ALL // max(len(drawn), 1))
        paths = [
            self._run(reader, row, particles, own, shown).filtered[: len(time)].T
            for row, own in zip(drawn, keys[1:], strict=True)
        ]
        means = np.vstack([np.empty((0, len(time))), *paths])
        noise = np.array([NOISES.index(one.noise) for one in problem.request.measures])[column]
        rows = np.vstack([natural, np.repeat(drawn, shown, axis=0)])
        dispersions = problem.dispersions_at(self._values, rows)[:, column]
        dispersions[:, places] = np.where(np.isnan(series.dispersion), dispersions[:, places], series.dispersion)
        predicted = best.predicted[places]
        residuals = _innovations(noise[places], series.value, predicted, dispersions[0, places])
        curves = (
            series.times[time],
            best.filtered[: len(time)].mean(axis=1),
            *bootstrap.bands(noise, means, dispersions[1:], int(keys[0, 0])),
        )
        results = curve_results(problem, series, column, places, curves, predicted.mean(axis=1), residuals)
        return results | {"fit_refits": np.array(sum(not np.isnan(one).all() for one in paths))}


def _innovations(noise: np.ndarray, observed: np.ndarray, predicted: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return how far each observation is from what the rows before it predict, in standard deviations."""
    with np.errstate(all="ignore"):
        is_log = noise == LOGNORMAL
        values = np.ma.masked_invalid(np.where(is_log[:, None], np.log(predicted), predicted))
        mean, variance = (found.filled(np.nan) for found in (values.mean(axis=1), values.var(axis=1)))
        own = np.select(
            [(noise == NORMAL) | is_log, noise == POISSON, noise == NEGATIVE_BINOMIAL],
            [dispersion**2, mean, mean + (mean**2 + variance) / dispersion],
        )
        gaps = np.where(is_log, np.log(observed), observed) - mean
        return np.asarray(np.where(gaps == 0, 0, gaps / np.sqrt(variance + own)))
