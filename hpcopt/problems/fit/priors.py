"""The entries of `fit.priors`: densities on a parameter's natural scale, cut at its bounds."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.parameters import Parameter
from hpcopt.problems.likelihood.penalties import FAMILIES
from hpcopt.problems.variables import Range

_FORMS = {
    "normal": "[mean, sd]",
    "lognormal": "[median, sd of the log]",
    "gamma": "[shape, rate]",
    "exponential": "a rate",
    "beta": "[a, b]",
    "cauchy": "[centre, scale]",
    "laplace": "[centre, scale]",
    "loglaplace": "[median, scale of the log]",
    "uniform": "[low, high]",
    "normal_of_log": "[mean, sd]",
    "laplace_of_log": "[centre, scale]",
}
_OF_LOG = "_of_log"  # Such a density is that of the logarithm, so its mode is not that of the value.
_CENTRED = (
    "normal",
    "cauchy",
    "laplace",
    "uniform",
    "normal_of_log",
    "laplace_of_log",
)  # These allow any value, and the others none below 0.
_NO_MASS = 1e-6
_NEAR_A_POLE = 1e-12  # A density that is infinite at 0 stops rising at this share of the upper bound.


class Prior(NamedTuple):
    family: str
    a: float
    b: float

    @classmethod
    def read(cls, key: str, given: Any) -> "Prior":
        if not isinstance(given, Mapping) or len(given) != 1:
            raise InputError(f"{key} = {shorten(given)}: expected one density, such as {{ normal = [2, 1] }}")
        ((family, numbers),) = given.items()
        if family not in _FORMS:
            raise InputError(f"{key}: {shorten(family)} is no kind of prior. {suggest(str(family), _FORMS)}")
        is_rate, listed = family == "exponential", numbers if isinstance(numbers, list | tuple) else [numbers]
        try:
            a, b = [1, *listed] if is_rate else listed
            a = Parameter(1, above=None if family in _CENTRED else 0).clean(a)
            b = Parameter(a + 1, above=a).clean(b) if family == "uniform" else Parameter(1, above=0).clean(b)
            return cls("gamma" if is_rate else family, a, b)
        except (ValueError, TypeError):
            which = "the second" if family in _CENTRED else "that" if is_rate else "both"
            least = "the first" if family == "uniform" else 0
            raise InputError(
                f"{key}.{family} = {shorten(numbers)}: expected {_FORMS[family]}, {which} above {least}"
            ) from None

    @property
    def is_of_log(self) -> bool:
        return self.family.endswith(_OF_LOG)

    def _of_value(self) -> "Prior":
        """Return the same distribution as a density of the value itself."""
        return Prior(f"log{self.family.removesuffix(_OF_LOG)}", math.exp(self.a), self.b) if self.is_of_log else self

    def below(self, values: Any) -> np.ndarray:
        """Return the mass below each value, before the density is cut at any bounds."""
        from scipy import special  # Most fits have no priors, and the import takes a while.

        family, a, b = self._of_value()
        x = np.asarray(values, float)
        with np.errstate(all="ignore"):
            z = (np.log(np.maximum(x, 0) / a) if family.startswith("log") else x - a) / b
            if family == "uniform":
                return np.asarray(np.clip((x - a) / (b - a), 0, 1))
            if family == "gamma":
                return np.asarray(special.gammainc(a, b * np.maximum(x, 0)))
            if family == "beta":
                return np.asarray(special.betainc(a, b, np.clip(x, 0, 1)))
            if family.endswith("laplace"):
                return np.where(z < 0, np.exp(z) / 2, 1 - np.exp(-z) / 2)
            return np.asarray(np.arctan2(1, -z) / np.pi if family == "cauchy" else special.ndtr(z))

    def cut(self, key: str, bounds: Range) -> Range:
        """Return the part of the bounds that the prior allows, or refuse if it has next to no mass there."""
        if self.is_of_log and bounds.scale != "log":
            raise InputError(f'{key} is a density of the logarithm, so its bounds need scale = "log"')
        low, high = self.below([bounds.low, bounds.high])
        if not high > low or high < _NO_MASS or low > 1 - _NO_MASS:
            raise InputError(
                f"{key} has no mass inside the bounds, from {bounds.low:g} to {bounds.high:g}: nearly all of it lies "
                f"{'above' if high < 0.5 else 'below'} them. A prior is on the natural scale. Change it, or the bounds"
            )
        least, most = -np.inf if self.family in _CENTRED else 0, 1 if self.family == "beta" else np.inf
        least, most = self[1:] if self.family == "uniform" else (least, most)
        return replace(bounds, low=max(bounds.low, least), high=min(bounds.high, most))

    def row(self, variable: int, bounds: Range, share: float) -> list[float]:
        """Return the prior as problems/likelihood/penalties.py takes it."""
        family, a, b = self._of_value()
        if family == "uniform":
            constant = math.log(b - a)
        elif family == "gamma":
            constant = math.lgamma(a) - a * math.log(b)
        elif family == "beta":
            constant = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
        else:
            constant = math.log(
                b * {"cauchy": math.pi, "laplace": 2, "loglaplace": 2}.get(family, math.sqrt(2 * math.pi))
            )
        constant += math.log(np.diff(self.below([bounds.low, bounds.high])).item())
        has_pole = family in ("gamma", "beta") and a < 1 and not bounds.low
        least = -np.inf if family in _CENTRED else _NEAR_A_POLE * bounds.high if has_pole else 1e-100
        most = 1 - _NEAR_A_POLE if family == "beta" else np.inf
        return [variable, FAMILIES.index(family), a, b, constant, least, most, share, self.is_of_log]
