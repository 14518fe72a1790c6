"""Fits of different models, set against each other by their AIC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpcopt.analysis.fits.diagnostics import doubts
from hpcopt.analysis.fits.fitted import fits_of
from hpcopt.analysis.wording import counted, printable
from hpcopt.store import Store

_CLOSE = 2.0  # One idle parameter would make this difference in AIC.
_COUNTS = ("poisson", "negative_binomial")


class RankedFit:
    """One fit, with the values that it was fitted to."""

    def __init__(self, store: Store, point: int, name: str) -> None:
        self.name, self.fit = name, next(fits_of(store, np.array([point])))
        self.fitted, self.held_out = self._values(False), self._values(True)

    def _values(self, held_out: bool) -> list[list[float]]:
        """Return each column's values in order of time. Headings and the origin of time affect no likelihood."""
        fit = self.fit
        columns = range(len(fit.about["observe"])) if fit.is_concluded else ()
        return sorted(fit["observed"][fit.observations(column, held_out)].tolist() for column in columns)

    @property
    def size(self) -> int:
        return sum(map(len, self.fitted))

    def held_out_scores(self) -> dict[str, float]:
        fit = self.fit
        rows = fit["observed_is_held_out"] == 1
        errors = (fit["observed"] - fit["observed_mean"])[rows]
        return {
            "held_out": rows.sum(),
            "held_out_inside": fit["observed_is_inside"][rows].sum(),
            "held_out_error": np.sqrt(np.mean(errors**2)),
        }


def obstacle(first: RankedFit, second: RankedFit) -> str:
    """Say why two fits cannot be compared, or return "" if they can."""
    both = f"{first.name} and {second.name} cannot be compared"
    for one in (first, second):
        if not one.fit.is_concluded:
            return f"{both}, since {one.name} {'is not finished' if one.fit.has_start else 'has no fit'}."
    if first.fitted == second.fitted:
        return ""
    if len(first.fitted) != len(second.fitted):
        how = f"{counted(len(first.fitted), 'column')} against {len(second.fitted):,}"
    else:
        how = f"{counted(first.size, 'value')} against {second.size:,}" if first.size != second.size else "other values"
    return f"{both}, since they were fitted to different data ({how}). Costs and AICs compare only on the same rows."


def rank(fits: Sequence[RankedFit]) -> xr.Dataset:
    """The figures of fits to the same data along `fit`, in the order given. The attribute `text` is the verdict."""
    least = min(one.fit.aic for one in fits)
    rows: list[dict[str, Any]] = [
        {"cost": fit.cost, "parameters": fit.unknowns, "aic": fit.aic, "aic_difference": fit.aic - least}
        for fit in (one.fit for one in fits)
    ]
    notes = [f"AIC is twice the sum of the cost and the number of parameters. Each fit has {fits[0].size:,} values."]
    if any(one.held_out != fits[0].held_out for one in fits):
        notes.append("They hold out different values, so their forecasts are not compared.")
    elif any(fits[0].held_out):
        rows = [row | one.held_out_scores() for row, one in zip(rows, fits, strict=True)]
    if len({sum(column["noise"] in _COUNTS for column in one.fit.about["observe"]) for one in fits}) > 1:
        mixture = "One gives the probability of counts where another gives a density"
        notes.append(f"{mixture}, and these compare well only if the counts are large.")
    if doubted := [one.name for one in fits if next(doubts(one.fit), None)]:
        notes.append(f"Read the warnings on {', '.join(doubted)} before you rely on this.")
    arrays = {name: ("fit", [row[name] for row in rows]) for name in rows[0]}
    attrs = {"text": printable(_verdict(fits), 1000), "note": " ".join(notes)}
    return xr.Dataset(arrays, {"fit": [one.name for one in fits]}, attrs)


def _verdict(fits: Sequence[RankedFit]) -> str:
    best, second, *others = sorted(fits, key=lambda one: one.fit.aic)
    low, high, rival = best.fit.aic, second.fit.aic, second.name + ", the next best" * bool(others)
    if round(high - low, 2) == 0:
        return f"{best.name} and {second.name} have the same AIC, {low:.2f}, so the data favour neither."
    figures = f"its AIC is {low:.2f}, against {high:.2f} for {rival}."
    if high - low < _CLOSE:
        return f"The data slightly favour {best.name}: {figures} A difference under {_CLOSE:g} is weak evidence."
    return f"The data favour {best.name}: {figures}"
