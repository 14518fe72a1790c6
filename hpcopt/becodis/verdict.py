"""Whether a fit failed. docs/calibration.md states the rule."""

import numpy as np

from hpcopt.analysis.findings import Finding, warning
from hpcopt.becodis.meanings import IF_FAILED
from hpcopt.becodis.stored import CountryFit

_MOST_ERROR = 0.15  # three times that of the worst Ebola series
_NOISE = 2.0  # Poisson deviations, so that a handful of deaths cannot fail a fit by chance
_MOST_NAMED = 4


def misses(fit: CountryFit) -> dict[str, float]:
    """The measures that the fit fails to follow, each with its error relative to what was new since the start.

    The model is given the counts at the start, so matching those is no merit.
    """
    found = {}
    for measure in fit.errors:
        days = np.flatnonzero(~np.isnan(fit.reported[measure][: fit.last + 1]))
        gap, new = fit.residuals(measure)[days], np.abs(fit.reported[measure][days] - fit.fitted[measure][0])
        miss, size, level = np.sqrt(np.trapezoid([gap**2, new**2, new], days) / (days[-1] - days[0]))
        if not miss <= max(_MOST_ERROR * size, _NOISE * max(level, 1)):
            found[measure] = miss / size if size else np.inf
    return found


def failure_warnings(fits: list[CountryFit]) -> list[Finding]:
    missed = [
        f"the {measure} in {fit.name} by " + (f"{100 * error:.0f} %" if error < 10 else "over 1000 %")
        for fit in fits
        for measure, error in misses(fit).items()
    ]
    if not missed:
        return []
    more = [f"{len(missed) - _MOST_NAMED} more series"] * (len(missed) > _MOST_NAMED)
    text = (
        f"the fit failed, so do not use its numbers. It misses {' and '.join(missed[:_MOST_NAMED] + more)} "
        f"(the limit is {100 * _MOST_ERROR:.0f} % of what was reported after the start). {IF_FAILED}"
    )
    return [warning(text)]
