"""What a count of hits says about a hit rate."""

import functools
from statistics import NormalDist

import numpy as np

EXACT_MARGIN_RUNS = 2048  # With more runs, the table behind `_margin` is too large to be quick.


def wilson(hits: np.ndarray, runs: np.ndarray, risk: float) -> tuple[np.ndarray, np.ndarray]:
    """The two-sided Wilson score interval; NaN without runs."""
    z = NormalDist().inv_cdf(1 - risk / 2)
    runs = np.where(runs > 0, runs, np.nan)
    centre, spread = hits + z * z / 2, z * np.sqrt(hits * (runs - hits) / runs + z * z / 4)
    lower, upper = (centre - spread) / (runs + z * z), (centre + spread) / (runs + z * z)
    return np.where(hits == 0, 0 * runs, lower), np.where(hits == runs, 1.0, upper)


def lower_bound(hits: np.ndarray, runs: np.ndarray, risk: np.ndarray | float) -> np.ndarray:
    """Return the exact (Clopper-Pearson) bound, which is above the true rate with probability at most `risk`."""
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


def trails(
    hits: np.ndarray, runs: int, rival_hits: np.ndarray, rival_runs: int, rivals: int, risk: float
) -> np.ndarray:
    """Whether `hits` is reliably below `rival_hits`, which is the highest of `rivals` independent counts.

    A point whose true rate is no lower than any rival's is said to trail with probability at most `risk`.
    """
    if runs > EXACT_MARGIN_RUNS:
        upper = upper_bound(hits, np.full(len(hits), runs), risk / 2)
        return upper < lower_bound(rival_hits, np.full(len(hits), rival_runs), risk / 2 / rivals)
    return _angle(rival_hits / rival_runs, runs) > _angle(hits / runs, runs) + _margin(runs, rival_runs, rivals, risk)


@functools.lru_cache(1024)
def _margin(runs: int, rival_runs: int, rivals: int, risk: float) -> float:
    """The least lead that keeps to `risk`, as in Gupta's subset selection.

    The best point fares worst when all its rivals are just as good, so the probability is summed exactly for that
    case, at the least favourable of a fine grid of common rates.
    """
    mass = _mass(runs)
    at_least = np.minimum(np.cumsum(_mass(rival_runs)[:, ::-1], axis=1)[:, ::-1], 1 - 1e-16)
    any_reaches = np.pad(-np.expm1(rivals * np.log1p(-at_least)), ((0, 0), (0, 1)))
    angles, rival_angles = (_angle(np.arange(count + 1) / count, runs) for count in (runs, rival_runs))
    low, high = 0.0, np.pi / 2
    for _ in range(18):
        lead = (low + high) / 2
        fatal = np.searchsorted(rival_angles, angles + lead, side="right")
        if (mass * any_reaches[:, fatal]).sum(axis=1).max() <= risk:
            high = lead
        else:
            low = lead
    return high


def _mass(runs: int) -> np.ndarray:
    """The binomial distribution, shaped (rate, hits)."""
    from scipy.special import gammaln

    hits, rates = np.arange(runs + 1), np.sin(np.linspace(0, np.pi / 2, 403)[1:-1, None]) ** 2
    ways = gammaln(runs + 1) - gammaln(hits + 1) - gammaln(runs - hits + 1)
    return np.exp(ways + hits * np.log(rates) + (runs - hits) * np.log1p(-rates))


def _angle(rates: np.ndarray, runs: int) -> np.ndarray:
    """The arcsine scale, on which noise hardly depends on the rate. One more hit and miss tame its ends, which
    would otherwise set the margin for all rates."""
    return np.arcsin(np.sqrt((rates * runs + 1) / (runs + 2)))
