"""Reasons not to take a posterior at its word. A summary gives these before any number."""

from collections.abc import Iterator

import numpy as np

from hpcopt.analysis.fits.fitted import Fitted
from hpcopt.analysis.wording import listed, number, percent, printable
from hpcopt.store.intervals import BAD_R_HAT, GOOD_R_HAT, EstimateDoubt

_FEW_DRAWS = 400
_MORE_STEPS = "Raise fit.chain_steps and repeat the command, or narrow the bounds, or give priors"


def chain_doubts(fit: Fitted) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of each doubt."""
    if not fit.is_sampled:
        return
    names = list(map(printable, fit.names))
    for entry in np.flatnonzero(~np.isnan(fit["estimate_gap"]))[:1]:
        share, gap = fit["estimate_gap_share"][entry], number(fit["estimate_gap"][entry], 3)
        where = f"{percent(round(share, 2))} of it has {names[entry]} below {gap}, and the rest above"
        advice = "A median and an interval describe that badly. Look at the pairs, or narrow the bounds to one mode"
        yield "modes", f"the posterior has several modes: {where}. {advice}"
    if text := unmixed(fit):
        yield "mixing", text
    if len(idle := fit.doubted(EstimateDoubt.ONLY_PRIOR)):
        which = listed([names[entry] for entry in idle])
        yield (
            f"prior {which}",
            f"the data say next to nothing about {which}, whose posterior is only the prior within the bounds",
        )
    for side, doubt in ((-1, EstimateDoubt.ON_LOWER), (1, EstimateDoubt.ON_UPPER)):
        for entry in fit.doubted(doubt):
            name, bound = names[entry], fit.bound(entry, side)
            advice = "Widen that if the model allows, or give a prior" if fit.names[entry] in fit.about["free"] else ""
            advice = advice or (
                "Poisson noise would do as well" if fit.is_own_size(entry) and side > 0 else "Give it a prior"
            )
            yield (
                f"bound {name}",
                f"the posterior of {name} rests on its {bound}, so its interval depends on that. {advice}",
            )


def unmixed(fit: Fitted) -> str:
    """Say if the chains have not converged, or return ""."""
    is_derived = np.arange(len(fit.names)) >= fit.unknowns
    # A derived quantity may be constant, and then has neither figure.
    r_hats = np.where(
        is_derived, np.nan_to_num(fit["estimate_r_hat"]), np.nan_to_num(fit["estimate_r_hat"], nan=np.inf)
    )
    sizes, is_poor = (
        np.nan_to_num(fit["estimate_ess"], nan=np.inf),
        r_hats > np.where(is_derived, BAD_R_HAT, GOOD_R_HAT),
    )
    if not (is_poor.any() or sizes.min() < _FEW_DRAWS):
        return ""
    worst = int((r_hats * is_poor).argmax() if is_poor.any() else sizes.argmin())
    figures = f"{printable(fit.names[worst])} has an R-hat of {r_hats[worst]:.3f}"
    figures += f" and an effective sample size of {sizes[worst]:,.0f}"
    verdict = "so do not use these numbers" if r_hats[worst] > BAD_R_HAT else "so the ends of the intervals are rough"
    return f"the chains have not converged in {fit['fit_steps']:,.0f} steps, {verdict}: {figures}. {_MORE_STEPS}"
