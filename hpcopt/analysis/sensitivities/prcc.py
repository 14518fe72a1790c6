"""Partial rank correlations: of each parameter with the result, in ranks, once the other parameters are taken out."""

import numpy as np
from scipy import special

from hpcopt.analysis.sensitivities.design import SampledDesign, ranked
from hpcopt.analysis.sensitivities.responses import CONSTANT, Indices, Response, is_constant
from hpcopt.analysis.wording import printable

LEAST_EXPLAINED = 0.7  # Correlations that explain less of the ranks' variance than this are doubted.
MOST_NOISE = 0.05  # Noise above this share of the means' variance is warned of.
BINS, LEAST_TURN = 6, 0.2  # A turn is in standard deviations of the ranks.
_EXACT = 1e-12


def rank_correlations(design: SampledDesign, response: Response, risk: float) -> Indices:
    is_usable = ~np.isnan(response.mean)  # An infinite value has a rank.
    found, means = Indices(int(is_usable.sum())), response.mean[is_usable]
    if found.samples < design.fewest:
        return found
    if (means == means[0]).all() or (np.isfinite(means).all() and is_constant(means)):
        return Indices(found.samples, lacking=CONSTANT)
    ranks = design.ranks if is_usable.all() else np.array([ranked(column) for column in design.values[:, is_usable]])
    varied = np.flatnonzero(np.ptp(ranks, axis=1))
    inputs, result = _standardised(ranks[varied]), _standardised(ranked(means)[None])[0]
    between = inputs @ inputs.T / len(means)
    if np.linalg.matrix_rank(between, 1e-9) < len(varied):
        return Indices(found.samples, lacking="the parameters vary together at the points that have results")
    inverse = np.linalg.inv(between)
    slopes = inverse @ (inputs @ result) / len(means)
    residuals = result - slopes @ inputs
    unexplained = max(float((residuals**2).mean()), _EXACT)
    slopes[np.abs(slopes) < _EXACT] = 0  # Where the other parameters explain all, nothing is left to correlate with.
    correlations = slopes / np.sqrt(slopes**2 + unexplained * np.diag(inverse))
    found.values["prcc"] = np.full((3, len(design.names)), np.nan)
    found.values["prcc"][:, varied] = correlations, *_bounds(correlations, residuals[np.argsort(result)], risk)

    turning = [
        printable(design.names[parameter])
        for parameter, slope, column in zip(varied, slopes, inputs, strict=True)
        if _turns(ranks[parameter], residuals + slope * column, np.sqrt(unexplained))
    ]
    advice = 'A correlation near 0 then does not mean that a parameter has no effect. Use method = "saltelli"'
    if names := ", ".join(turning):
        found.doubts["shape"] = f"it both rises and falls with {names}, which a correlation misses. {advice}"
    elif 1 - unexplained < LEAST_EXPLAINED:
        share = f"steady rises and falls explain only {100 * (1 - unexplained):.0f} % of the variation in its ranks"
        found.doubts["shape"] = f"{share}, and the rest is noise, interaction or turns. {advice}"
    _weigh_noise(design, response, found)
    return found


def _standardised(ranks: np.ndarray) -> np.ndarray:
    """Standardise each row in place."""
    ranks -= 0.5
    ranks /= np.sqrt(np.einsum("ij,ij->i", ranks, ranks) / ranks.shape[1])[:, None]
    return ranks


def _bounds(correlations: np.ndarray, residuals: np.ndarray, risk: float) -> np.ndarray:
    """Return the intervals by Fisher's transformation. The residuals are in the order of the results."""
    count, unexplained = len(residuals), max((residuals**2).mean(), _EXACT)
    variance = (1 + correlations**2 / 2) / (count - len(correlations) - 2)  # Ranks vary more than values.
    # The ranks of a sample stray from those of all results, with a mean variance of 2 / count in these units. That
    # counts where little is unexplained: it makes the residuals uncertain, and larger, which weakens a correlation.
    variance += 12 * (np.cumsum(residuals) / count).var() / count * (correlations / unexplained) ** 2
    weakening = correlations / (count * unexplained)
    centre, margin = np.arctanh(correlations), special.ndtri(1 - risk / 2) * np.sqrt(variance)
    return np.tanh([centre - margin + np.minimum(weakening, 0), centre + margin + np.maximum(weakening, 0)])


def _turns(shares: np.ndarray, effect: np.ndarray, scatter: float) -> bool:
    """Whether a parameter's effect reliably goes both up and down along its range."""
    bins = np.minimum(BINS * shares, BINS - 1).astype(int)
    sizes = np.bincount(bins)
    means, sizes = np.bincount(bins, effect)[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
    steps = np.triu(means - means[:, None])
    least = np.maximum(3.5 * scatter * np.sqrt(1 / sizes + 1 / sizes[:, None]), LEAST_TURN)
    return bool((steps > least).any() and (steps < -least).any())


def _weigh_noise(design: SampledDesign, response: Response, found: Indices) -> None:
    repeated = np.isfinite(response.mean) & (response.runs > 1)
    if repeated.sum() < design.fewest or is_constant(response.mean[repeated]):
        return
    unit = np.abs(response.mean[repeated]).max()
    spread = (response.mean[repeated] / unit).var()
    deviations = response.deviations[:, repeated] / unit
    errors = ((deviations - deviations.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
    within, share = ((deviations**2).sum(axis=0) * response.runs[repeated]).mean(), min(errors.mean() / spread, 1)
    found.noise = within / (within + spread * (1 - share))
    if share > MOST_NOISE:
        effect = "the intervals do not allow for" if design.is_paired else "pulls the correlations towards 0"
        cause = f"noise makes up {100 * share:.0f} % of the variance of its mean"
        found.doubts["noise"] = f"{cause}, which {effect}. Raise runs.count"
