"""Fits of different models, set against each other by their AIC."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from hpcopt.analysis.fits.diagnostics import doubts
from hpcopt.analysis.fits.fitted import fits_of
from hpcopt.analysis.wording import counted, listed, printable
from hpcopt.store import Store

_CLOSE = 2.0  # One idle parameter would make this difference in AIC.
_COUNTS = ("poisson", "negative_binomial", "binomial", "thinned")


class RankedFit:
    """One fit, or those of all groups of one table, with the values that it was fitted to."""

    def __init__(self, store: Store, points: np.ndarray, name: str) -> None:
        self.name, self.fits = name, list(fits_of(store, np.sort(points)))
        self.about, self.is_concluded = self.fits[0].about, all(fit.is_concluded for fit in self.fits)
        self.cost, self.aic = np.sum([(fit.cost, fit.aic) for fit in self.fits], axis=0)
        self.fitted, self.held_out = self._values(False), self._values(True)

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([fit.optional(name, np.nan * fit["observed"]) for fit in self.fits])

    def _values(self, held_out: bool) -> list[list[complex]]:
        """Return each column's values in order of time. Headings and the origin of time affect no likelihood.

        The imaginary part of a censored value is its side.
        """
        if not self.is_concluded:
            return []
        values = self._joined("observed") + 1j * np.nan_to_num(self._joined("observed_side"))
        order = np.lexsort((values.imag, values.real, self._joined("observed_time")))
        columns = np.where(self._joined("observed_is_held_out") == held_out, self._joined("observed_column"), -1)[order]
        return sorted(
            (values[order][columns == column].tolist() for column in range(len(self.about["observe"]))), key=repr
        )

    @property
    def size(self) -> int:
        return sum(map(len, self.fitted))

    def held_out_scores(self) -> dict[str, float]:
        rows = self._joined("observed_is_held_out") == 1
        errors = (self._joined("observed") - self._joined("observed_mean"))[
            rows & ~(abs(self._joined("observed_side")) > 0)
        ]
        return {
            "held_out": rows.sum(),
            "held_out_inside": self._joined("observed_is_inside")[rows].sum(),
            "held_out_error": np.sqrt(np.mean(errors**2)) if len(errors) else np.nan,
            "held_out_cost": self._joined("observed_score")[rows].sum(),
        }


def obstacle(first: RankedFit, second: RankedFit) -> str:
    """Say why two fits cannot be compared, or return "" if they can."""
    both = f"{first.name} and {second.name} cannot be compared"
    for one in (first, second):
        if not one.is_concluded:
            is_started = all(fit.has_start for fit in one.fits)
            return f"{both}, since {one.name} {'is not finished' if is_started else 'has no fit'}."
    if first.fitted == second.fitted:
        return ""
    if len(first.fitted) != len(second.fitted):
        how = f"{counted(len(first.fitted), 'column')} against {len(second.fitted):,}"
    else:
        how = f"{counted(first.size, 'value')} against {second.size:,}" if first.size != second.size else "other values"
    return f"{both}, since they were fitted to different data ({how}). Costs and AICs compare only on the same rows."


def rank(fits: Sequence[RankedFit]) -> xr.Dataset:
    """The figures of fits to the same data along `fit`, in the order given. The attribute `text` is the verdict."""
    least = min(one.aic for one in fits)
    rows: list[dict[str, Any]] = [
        {"cost": one.cost, "parameters": round(sum(fit.parameter_count for fit in one.fits))}
        | {"aic": one.aic, "aic_difference": one.aic - least}
        for one in fits
    ]
    notes = [f"AIC is twice the sum of the cost and the number of parameters. Each fit has {fits[0].size:,} values."]
    if any(one.held_out != fits[0].held_out for one in fits):
        notes.append("They hold out different values, so their forecasts are not compared.")
    elif any(fits[0].held_out):
        rows = [row | one.held_out_scores() for row, one in zip(rows, fits, strict=True)]
    if len({sum(column["noise"] in _COUNTS for column in one.about["observe"]) for one in fits}) > 1:
        mixture = "One gives the probability of counts where another gives a density"
        notes.append(f"{mixture}, and these compare well only if the counts are large.")
    if inexact := [
        one.name for one in fits if one.about.get("priors") or (one.fits[0].is_sampled and one.fits[0].is_filtered)
    ]:
        cause = "its likelihood is taken at the estimate, which is not where that is highest"
        notes.append(f"The AIC of {listed(inexact)} is somewhat too high, since {cause}. It leaves out any priors.")
    if doubted := [one.name for one in fits if any(next(doubts(fit), None) for fit in one.fits)]:
        notes.append(f"Read the warnings on {', '.join(doubted)} before you rely on this.")
    arrays = {name: ("fit", [row[name] for row in rows]) for name in rows[0]}
    attrs = {"text": printable(_verdict(fits) + _of_forecasts(fits, rows), 1000), "note": " ".join(notes)}
    return xr.Dataset(arrays, {"fit": [one.name for one in fits]}, attrs)


def _of_forecasts(fits: Sequence[RankedFit], rows: list[dict[str, Any]]) -> str:
    costs = np.array([row.get("held_out_cost", np.nan) for row in rows])
    if np.isnan(costs).any():
        return ""
    best, second = np.argsort(costs, kind="stable")[:2]
    figures = f"their cost is {costs[best]:.1f}, against {costs[second]:.1f} for {fits[second].name}"
    if not costs[second] - costs[best] > _CLOSE / 2:
        return f" {fits[best].name} and {fits[second].name} forecast the held-out values about equally well."
    agrees = best == np.argmin([one.aic for one in fits])
    return f" {'It also' if agrees else f'But {fits[best].name}'} forecasts the held-out values best: {figures}."


def _verdict(fits: Sequence[RankedFit]) -> str:
    best, second, *others = sorted(fits, key=lambda one: one.aic)
    low, high, rival = best.aic, second.aic, second.name + ", the next best" * bool(others)
    if round(high - low, 2) == 0:
        return f"{best.name} and {second.name} have the same AIC, {low:.2f}, so the data favour neither."
    figures = f"its AIC is {low:.2f}, against {high:.2f} for {rival}."
    if high - low < _CLOSE:
        return f"The data slightly favour {best.name}: {figures} A difference under {_CLOSE:g} is weak evidence."
    return f"The data favour {best.name}: {figures}"
