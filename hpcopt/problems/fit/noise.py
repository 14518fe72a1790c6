"""The kinds of noise in numpy: the form of a dataset, and what a model expects of its observations."""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcopt.problems.likelihood import densities
from hpcopt.problems.likelihood.densities import (
    BINOMIAL,
    COUNTS,
    LAPLACE,
    LOG_LAPLACE,
    LOGNORMAL,
    NEGATIVE_BINOMIAL,
    POISSON,
    STUDENT_T,
    THINNED,
    is_logarithmic,
    saturated_costs,
)
from hpcopt.problems.likelihood.terms import Likelihood


def columns_of(fit: Likelihood) -> np.ndarray:
    return np.repeat(np.arange(fit.columns), np.diff(fit.first))


def as_compared(noise: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Take the logarithms of the observations that have lognormal or log-Laplace noise."""
    with np.errstate(all="ignore"):
        return np.where(is_logarithmic(noise), np.log(observed), observed)


def dataset(fit: Likelihood, observed: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Put observations in the form that the kernels take. The arguments may have a row for each of several datasets."""
    noise, is_plain = fit.noise[columns_of(fit)], fit.is_plain[columns_of(fit)] == 1
    data = as_compared(noise, observed)
    constants = 0.5 * math.log(2 * math.pi) - np.log(fit.given) + np.where(noise == LOGNORMAL, data, 0)
    if (is_count := is_plain & (noise >= POISSON)).any():
        counts = observed[..., is_count]
        constants[..., is_count] = saturated_costs(counts.flatten()).reshape(counts.shape)
    is_filled, sums = np.diff(fit.first) > 0, np.zeros((*data.shape[:-1], fit.columns))
    sums[..., is_filled] = np.add.reduceat(np.where(is_plain, constants, 0), fit.first[:-1][is_filled], axis=-1)
    return np.concatenate([data, sums, *[sides] * (not fit.is_plain.all())], axis=-1)


def _as_laplace(normals: np.ndarray) -> np.ndarray:
    return np.asarray(-np.sign(normals) * np.log(np.vectorize(math.erfc)(abs(normals) / math.sqrt(2))))


class Outlook(NamedTuple):
    """The distributions of some observations. Apart from `noise`, each array has a row for each set of parameters.

    A mean is a chance under binomial noise, and a number of trials under thinned noise; see likelihood/densities.py.
    """

    noise: np.ndarray
    mean: np.ndarray
    dispersion: np.ndarray
    df: np.ndarray

    def at(self, places: Any) -> "Outlook":
        return Outlook(*(array[..., places] for array in self))

    def rows(self, rows: Any) -> "Outlook":
        return Outlook(self.noise, *(array[rows] for array in self[1:]))

    def with_given(self, dispersions: np.ndarray) -> "Outlook":
        """Put in the dispersions that are not NaN."""
        return self._replace(dispersion=np.where(np.isnan(dispersions), self.dispersion, dispersions))

    @property
    def expected(self) -> np.ndarray:
        """The expected observations, or their medians under lognormal noise."""
        return np.where(np.isin(self.noise, (BINOMIAL, THINNED)), self.mean * self.dispersion, self.mean)

    @property
    @np.errstate(all="ignore")
    def variance(self) -> np.ndarray:
        """The noise's variance, on the scale of `as_compared`. Student's noise has the square of its scale here."""
        noise, m, s, _ = self
        kinds = [noise == kind for kind in (POISSON, NEGATIVE_BINOMIAL, BINOMIAL, THINNED, LAPLACE, LOG_LAPLACE)]
        return np.select(kinds, [m, m + m**2 / s, s * m * (1 - m), s * m * (1 - s), 2 * s**2, 2 * s**2], s**2)

    @np.errstate(all="ignore")
    def residuals(self, observed: np.ndarray) -> np.ndarray:
        """Return how far each observation is from what all rows together expect, in standard deviations.

        Under Student's noise, that is the normal number which is just as rare.
        """
        centres = np.ma.masked_invalid(as_compared(self.noise, self.expected))
        mean, spread = (found.filled(np.nan) for found in (centres.mean(axis=0), centres.var(axis=0)))
        gaps, variance = as_compared(self.noise, observed) - mean, self.variance.mean(axis=0) + spread
        found = np.where((gaps == 0) | ((observed == 0) & (variance <= 0)), 0, gaps / np.sqrt(variance))
        if (at := self.noise == STUDENT_T).any():
            from scipy import special

            found[at] = -np.sign(found[at]) * special.ndtri(special.stdtr(self.df[0, at], -np.abs(found[at])))
        return found

    def costs(self, observed: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Return the cost of each observation in each row."""
        general = densities.general_address() if sides.any() or (self.noise >= BINOMIAL).any() else 0
        arrays = as_compared(self.noise, observed), sides, *self[1:]
        return np.asarray(densities.costs_of(general, self.noise, *(np.array(one, float, order="C") for one in arrays)))

    def draw(self, rng: np.random.Generator, normals: np.ndarray | None = None) -> np.ndarray:
        """Draw an observation for each entry, or NaN where a mean or a dispersion is.

        A column of `normals`, with one for each row, stands in for the draws of continuous noise.
        """
        drawn = np.full(self.mean.shape, np.nan)
        for kind in np.unique(self.noise).tolist():
            at = (self.noise == kind) & np.isfinite(self.mean) & (np.isfinite(self.dispersion) | (kind == POISSON))
            m, s = self.mean[at], self.dispersion[at]
            if kind in (BINOMIAL, THINNED):
                trials, chance = (s, m) if kind == BINOMIAL else (m, s)
                drawn[at] = rng.binomial((trials + rng.random(len(m))).clip(0, 1e18).astype(int), chance.clip(0, 1))
            elif kind in (POISSON, NEGATIVE_BINOMIAL):
                drawn[at] = rng.poisson((m * rng.gamma(s) / s if kind == NEGATIVE_BINOMIAL else m).clip(0, 1e18))
            elif kind in (LAPLACE, LOG_LAPLACE):
                errors = (
                    rng.laplace(size=len(m)) if normals is None else np.broadcast_to(_as_laplace(normals), at.shape)[at]
                )
            elif normals is None:
                errors = rng.standard_t(self.df[at]) if kind == STUDENT_T else rng.standard_normal(len(m))
            else:
                errors = np.broadcast_to(self._as_student(normals) if kind == STUDENT_T else normals, at.shape)[at]
            if kind not in COUNTS:
                drawn[at] = m * np.exp(s * errors) if is_logarithmic(kind) else m + s * errors
        return drawn

    def _as_student(self, normals: np.ndarray) -> np.ndarray:
        from scipy import special

        _, distinct, which = np.unique(self.df.sum(axis=0), return_index=True, return_inverse=True)
        return np.asarray(special.stdtrit(self.df[:, distinct], special.ndtr(normals))[:, which])
