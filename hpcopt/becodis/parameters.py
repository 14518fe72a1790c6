"""The parameters of Be-CoDiS as a job gives them, and the search space they make."""

import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.becodis.meanings import INITIAL, OTHERS
from hpcopt.becodis.model import Disease
from hpcopt.becodis.travel import Countries
from hpcopt.compiler.kernel import kernel
from hpcopt.errors import InputError
from hpcopt.kernels.maths import exp, log
from hpcopt.parameters import Parameter, Parsed

FATALITIES = ("fatality_early", "fatality_late")
_ASSUMED_FATALITY = 0.5  # This is near the values fitted to Ebola in Guinea.
_AFTER_DEATH = ("death_days", "funeral_ratio", "burial_days")
# Good values of these may lie anywhere over several orders of magnitude.
LOGARITHMIC = ("kappa", "hospital_ratio", "funeral_ratio", "mobility")
_RATE_PER_STEP, _TRAVEL_PER_STEP, _MOST_STEPS_PER_DAY = 0.6, 0.1, 100


@dataclass(frozen=True)
class FixedOrFree(Parsed):
    number: Parameter = field(default_factory=lambda: Parameter(0))  # Each value must pass this parameter's check.


def _fixed_or_free(default: float | list[float], **limits: Any) -> FixedOrFree:
    number = Parameter(0, **limits)

    def parse(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return number.clean(value)
        low, high = map(number.clean, value)
        if low > high:
            raise ValueError
        return low if low == high else [low, high]

    meaning = f"{number.expected()}, to fix it, or a rising pair [low, high] of such numbers to fit it"
    return FixedOrFree(parse(default), parse=parse, meaning=meaning, number=number)


_DISEASE = {
    "beta_i": _fixed_or_free([0.02, 0.6], at_least=0),
    "kappa": _fixed_or_free([0, 0.1], at_least=0),
    "control_day": _fixed_or_free([0, 365]),
    "fatality_early": _fixed_or_free([0.1, 0.95], at_least=0, at_most=1),
    "fatality_late": _fixed_or_free([0.1, 0.95], at_least=0, at_most=1),
    "exposed0": _fixed_or_free([0, 300], at_least=0),
    "hospital_ratio": _fixed_or_free(0.04, at_least=0),
    "funeral_ratio": _fixed_or_free(1, at_least=0),
    "infectious0": _fixed_or_free(0, at_least=0),
    "hospitalised0": _fixed_or_free(0, at_least=0),
    "incubation_days": _fixed_or_free(11.4, above=0),
    "infectious_days": _fixed_or_free(5, above=0),
    "recovery_days": _fixed_or_free(11.8, above=0),
    "death_days": _fixed_or_free(4.2, above=0),
    "burial_days": _fixed_or_free(2, above=0),
    "days_saved": _fixed_or_free(3, at_least=0),
    "exposed_filter": _fixed_or_free(0, at_least=0),
}
LIMITS = {name: one.number for name, one in _DISEASE.items()}


def declare(sets: Sequence[str], travel: bool) -> dict[str, Parameter]:
    """Declare the parameters. `sets` name the countries with values of their own, and OTHERS if there are any."""
    declared: dict[str, Parameter] = dict(_DISEASE)
    if travel:
        declared["exposed_filter"] = _fixed_or_free(1, at_least=0)
        declared["mobility"] = _fixed_or_free([0.1, 100], at_least=0)
    if len(sets) > 1:
        declared |= {
            f"{name}_{owner}": replace(parameter, default=None)  # None follows the plain name
            for owner in sets
            for name, parameter in _DISEASE.items()
            if owner != OTHERS or name not in INITIAL
        }
    return declared


def without_deaths(nobody_died: bool) -> dict[str, Parameter]:
    """Return the declarations that replace the usual ones in a fit to cases alone."""
    fatality = _fixed_or_free(0 if nobody_died else _ASSUMED_FATALITY, at_least=0, at_most=1)
    return dict.fromkeys(FATALITIES, fatality)


def check_without_deaths(values: Mapping[str, Any]) -> None:
    """Refuse to fit what cases say nothing about."""
    is_harmless = not any(values[name] for name in FATALITIES)
    for name in (*FATALITIES, *_AFTER_DEATH * is_harmless):
        if isinstance(values[name], list):
            cause = "cases alone cannot determine it" if name in FATALITIES else "it has no effect when nobody dies"
            raise InputError(
                f"{name} is free, but the reports have no deaths, and {cause}. Give it one number, or sweep it"
            )


class SearchSpace(NamedTuple):
    """Every value of the model in a row: a Disease for each set, then mobility. Genes set the `free` columns."""

    low: np.ndarray
    high: np.ndarray
    free: np.ndarray
    shift: np.ndarray  # Each gene has the scale of log(value + shift), or a linear one where this is NaN.


def column_names(sets: Sequence[str]) -> list[str]:
    return [f"{name}_{owner}" if len(sets) > 1 else name for owner in sets for name in Disease._fields] + ["mobility"]


def search_space(sets: Sequence[str], values: Mapping[str, Any]) -> SearchSpace:
    def setting(owner: str, name: str) -> Any:
        if owner == OTHERS and name in INITIAL:
            return 0.0
        return values[name] if (own := values.get(f"{name}_{owner}")) is None else own

    settings = [setting(owner, name) for owner in sets for name in Disease._fields] + [values.get("mobility", 0.0)]
    low, high = np.array([value if isinstance(value, list) else [value, value] for value in settings], float).T.copy()
    free = np.flatnonzero(low < high)
    logarithmic = np.isin([*Disease._fields * len(sets), "mobility"], LOGARITHMIC)
    shift = np.where(logarithmic, np.maximum(high / 1000 - low, 0), np.nan)
    return SearchSpace(low, high, free, shift[free])


@kernel
def decode(space: SearchSpace, genes: np.ndarray) -> np.ndarray:
    """Turn each row of genes in [0, 1] into a row of all values."""
    values = np.empty((len(genes), len(space.low)))
    for row in range(len(genes)):
        for column in range(len(space.low)):
            values[row, column] = space.low[column]
    for gene in range(len(space.free)):
        column = space.free[gene]
        low, high, shift = space.low[column], space.high[column], space.shift[gene]
        folds = log((high + shift) / (low + shift))
        for row in range(len(genes)):
            u = genes[row, gene]
            rise = u * (high - low) if np.isnan(shift) else (low + shift) * (exp(u * folds) - 1)
            values[row, column] = min(low + rise, high) if u < 1 else high
    return values


def require_free(free: Sized) -> None:
    if not len(free):
        raise InputError("every parameter is fixed, so there is nothing to fit. Free one, as in beta_i = [0.02, 0.6]")


def check_space(space: SearchSpace, sets: Sequence[str], countries: Countries) -> None:
    """Refuse bounds within which the model has no meaning."""
    require_free(space.free)
    for number, (owner, low, high) in enumerate(zip(sets, _diseases(space.low), _diseases(space.high), strict=True)):
        where = f" for {owner}" if len(sets) > 1 else ""
        if high.days_saved >= low.infectious_days:
            raise InputError(
                f"days_saved reaches {high.days_saved:g}{where}, but infectious_days can be {low.infectious_days:g}: "
                "control cannot save all the days before admission. Lower days_saved in [problem.parameters]"
            )
        if (ill := high.exposed0 + high.infectious0 + high.hospitalised0) > countries.inhabitants[number]:
            raise InputError(
                f"exposed0, infectious0 and hospitalised0 reach {ill:g} together{where}, but there are only "
                f"{countries.inhabitants[number]:g} inhabitants. Lower them in [problem.parameters]"
            )
    steps_per_day(space, countries)


def steps_per_day(space: SearchSpace, countries: Countries) -> int:
    """Return enough steps for the fastest process that the bounds allow."""
    needs = [(space.high[-1] * countries.busiest / _TRAVEL_PER_STEP, "mobility")]
    for low, high in zip(_diseases(space.low), _diseases(space.high), strict=True):
        rates = {
            "beta_i": high.beta_i,
            "kappa": high.kappa,
            "incubation_days": (2 if high.exposed_filter else 1) / low.incubation_days,
            "infectious_days less days_saved": 1 / (low.infectious_days - high.days_saved),
            "recovery_days": 1 / low.recovery_days,
            "death_days": 1 / low.death_days,
            "burial_days": 1 / low.burial_days,
        }
        needs += [(rate / _RATE_PER_STEP, name) for name, rate in rates.items()]
    steps, name = max(needs)
    if steps > _MOST_STEPS_PER_DAY:
        raise InputError(
            f"{name} makes the model so fast that it needs {steps:.3g} steps a day; the limit is "
            f"{_MOST_STEPS_PER_DAY}. Times are in days and rates per day: check [problem.parameters]"
        )
    return max(1, math.ceil(steps))


def _diseases(row: np.ndarray) -> list[Disease]:
    return [Disease(*values) for values in row[:-1].reshape(-1, len(Disease._fields)).tolist()]
