"""What a count of hits says about a hit rate."""

import functools
from statistics import NormalDist

import numpy as np

EXACT_MARGIN_RUNS = 2048  # above this, the table behind `margin` is too large to be quick


def wilson(hits: np.ndarray, runs: np.ndarray, risk: float) -> tuple[np.ndarray, np.ndarray]:
    """The two-sided Wilson score interval; NaN without runs."""
    z = NormalDist().inv_cdf(1 - risk / 2)
    runs = np.where(runs > 0, runs, np.nan)
    centre, spread = hits + z * z / 2, z * np.sqrt(hits * (runs - hits) / runs + z * z / 4)
    lower, upper = (centre - spread) / (runs + z * z), (centre + spread) / (runs + z * z)
    return np.where(hits == 0, 0 * runs, lower), np.where(hits == runs, 1.0, upper)


def lower_bound(hits: np.ndarray, runs: np.ndarray, risk: np.ndarray | float) -> np.ndarray:
    """The exact (Clopper-Pearson) bound, which is above the true rate with probability at most `risk`."""
    from scipy.special import betaincinv

    bounds, risks = np.zeros(len(hits)), np.broadcast_to(risk, len(hits))
    for level in np.unique(risks):
        at = np.flatnonzero((risks == level) & (hits > 0))
        # A million points share a few hundred counts, and the inverse is slow.
        cases, case = np.unique(runs[at].astype(np.int64) << 32 | hits[at], return_inverse=True)
        n, k = cases >> 32, cases & 0xFFFFFFFF
        bounds[at] = betaincinv(k, n - k + 1, level)[case]
    return bounds


def upper_bound(hits: np.ndarray, runs: np.ndarray, risk: np.ndarray | float) -> np.ndarray:
    return 1 - lower_bound(runs - hits, runs, risk)


def angle(hits: np.ndarray, runs: int) -> np.ndarray:
    """Anscombe's transform, on which a count's noise hardly depends on the rate."""
    return np.arcsin(np.sqrt((hits + 3 / 8) / (runs + 3 / 4)))


@functools.lru_cache(256)
def margin(runs: int, rivals: int, risk: float) -> float:
    """The least lead in `angle` that any of `rivals` gains over a truly best point with probability at most `risk`.

    This is Gupta's subset selection. The best point fares worst when all its rivals are just as good, so the
    probability is summed exactly for that case, at the least favourable of a fine grid of common rates.
    """
    from scipy.special import gammaln

    hits = np.arange(runs + 1)
    angles = angle(hits, runs)
    rates = np.sin(np.linspace(0, np.pi / 2, 403)[1:-1, None]) ** 2
    ways = gammaln(runs + 1) - gammaln(hits + 1) - gammaln(runs - hits + 1)
    mass = np.exp(ways + hits * np.log(rates) + (runs - hits) * np.log1p(-rates))
    at_least = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1]
    above = np.minimum(np.pad(at_least[:, 1:], ((0, 0), (0, 1))), 1 - 1e-16)
    any_rival_above = -np.expm1(rivals * np.log1p(-above))
    low, high = 0.0, np.pi / 2
    for _ in range(18):
        lead = (low + high) / 2
        tolerated = np.searchsorted(angles, angles + lead, side="right") - 1
        if (mass * any_rival_above[:, tolerated]).sum(axis=1).max() <= risk:
            high = lead
        else:
            low = lead
    return high
