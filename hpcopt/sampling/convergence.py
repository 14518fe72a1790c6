"""R-hat and the effective sample size of draws shaped (chain, draw), both on ranks, as by Vehtari and others (2021)."""

import numpy as np
from scipy import fft, special


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank. Equal draws share their mean rank."""
    order, scores = np.argsort(draws, axis=None), np.empty(draws.size)
    ordered = draws.ravel()[order]
    edges = np.concatenate([[0], 1 + np.flatnonzero(ordered[1:] != ordered[:-1]), [draws.size]])
    ranks = (edges[1:] + edges[:-1] + 1) / 2
    scores[order] = np.repeat(special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4)), np.diff(edges))
    return scores.reshape(draws.shape)


def _r_hat(chains: np.ndarray) -> float:
    length, within = chains.shape[1], chains.var(axis=1, ddof=1).mean()
    return float(np.sqrt((length - 1) / length + chains.mean(axis=1).var(ddof=1) / within))


def _effective_size(chains: np.ndarray) -> float:
    """Sum the autocorrelations in pairs, for as long as those are positive, and make them fall."""
    length, centred = chains.shape[1], chains - chains.mean(axis=1, keepdims=True)
    padded = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(centred, padded)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(axis=0), padded)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + chains.mean(axis=1).var(ddof=1))
    correlations[0] = 1
    pairs = correlations[: 2 * ((length - 1) // 2)].reshape(-1, 2).sum(axis=1)
    last = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + max(correlations[2 * last], 0)
    return float(chains.size / max(time, 1 / np.log10(chains.size)))


@np.errstate(all="ignore")
def mixing(draws: np.ndarray, with_folded: bool = True) -> tuple[float, float]:
    """Return R-hat and the bulk's effective size. Both are NaN if a draw is, or if all draws are the same.

    R-hat is the worse of those of the draws and of their distances from the median, unless not `with_folded`.
    """
    if np.isnan(draws).any() or draws.min() == draws.max():
        return np.nan, np.nan
    halves = _halves(draws)
    scores = _normal_scores(halves)
    folded = _r_hat(_normal_scores(np.abs(halves - np.median(halves)))) if with_folded else np.nan
    return float(np.fmax(_r_hat(scores), folded)), _effective_size(scores)
