"""The four kinds of noise in numpy: their constants, their residuals and draws from them."""

import math

import numpy as np

from hpcopt.problems.likelihood.terms import LOGNORMAL, NEGATIVE_BINOMIAL, NORMAL, POISSON, Likelihood, saturated_costs


def columns_of(fit: Likelihood) -> np.ndarray:
    return np.repeat(np.arange(fit.columns), np.diff(fit.first))


def dataset(fit: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Put observations in the form that the kernels take. `observed` may have a row for each of several datasets."""
    noise = fit.noise[columns_of(fit)]
    with np.errstate(all="ignore"):
        data = np.where(noise == LOGNORMAL, np.log(observed), observed)
    constants = 0.5 * math.log(2 * math.pi) - np.log(fit.given) + np.where(noise == LOGNORMAL, data, 0)
    if (is_count := noise >= POISSON).any():
        counts = observed[..., is_count]
        constants[..., is_count] = saturated_costs(counts.flatten()).reshape(counts.shape)
    return np.concatenate([data, np.add.reduceat(constants, fit.first[:-1], axis=-1)], axis=-1)


def residuals(noise: np.ndarray, observed: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the residuals in standard deviations of the noise. Each argument has an entry for each observation."""
    with np.errstate(all="ignore"):
        variance = np.where(noise == POISSON, mean, mean + mean**2 / dispersion)
        of_counts = np.where((observed == 0) & (mean <= 0), 0, (observed - mean) / np.sqrt(variance))
        return np.select(
            [noise == NORMAL, noise == LOGNORMAL],
            [(observed - mean) / dispersion, np.log(observed / mean) / dispersion],
            of_counts,
        )


def draw(
    noise: np.ndarray,
    mean: np.ndarray,
    dispersion: np.ndarray,
    rng: np.random.Generator,
    normals: np.ndarray | None = None,
) -> np.ndarray:
    """Draw observations around the means, whose last axis goes with `noise`. A NaN mean or dispersion gives NaN.

    `normals` stand in for the standard normal draws.
    """
    mean, dispersion = np.broadcast_arrays(mean, dispersion)
    drawn = np.full(mean.shape, np.nan)
    for kind in np.unique(noise).tolist():
        at = (noise == kind) & np.isfinite(mean) & (np.isfinite(dispersion) | (kind == POISSON))
        m, s = mean[at], dispersion[at]
        if kind in (NORMAL, LOGNORMAL):
            error = s * (rng.standard_normal(len(m)) if normals is None else np.broadcast_to(normals, mean.shape)[at])
            drawn[at] = m + error if kind == NORMAL else m * np.exp(error)
        else:
            drawn[at] = rng.poisson((m * rng.gamma(s) / s if kind == NEGATIVE_BINOMIAL else m).clip(0, 1e18))
    return drawn
