"""Be-CoDiS for one country as a fit by likelihood, for the solvers that take one cost."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.becodis import equations
from hpcopt.becodis.data import Outbreak
from hpcopt.becodis.meanings import IF_FAILED
from hpcopt.becodis.parameters import LIMITS, LOGARITHMIC, require_free
from hpcopt.becodis.periods import Periods, periods
from hpcopt.errors import InputError
from hpcopt.parameters import Parameter
from hpcopt.problems.fit.measures import PREVIOUS_ROW
from hpcopt.problems.fit.specification import FitSpecification
from hpcopt.problems.variables import Range
from hpcopt.tables.observations import Observations
from hpcopt.tables.places.countries import place_name
from hpcopt.usercode.arguments import Values

_ILL = ("infectious0", "hospitalised0")
_EMPTY_START = (
    "The model starts with nobody infectious or in hospital, though there are cases already, and the intervals take "
    "that as known. To allow for them, free infectious0 and hospitalised0 in [problem.parameters]."
)


def specify_fit(
    outbreak: Outbreak,
    values: Values,
    given: Mapping[str, Any],
    swept: Collection[str],
    check: Callable[[Values], None],
) -> FitSpecification:
    """Pose the fit. `values` has a number or a pair for every parameter, and `given` is what the job itself sets."""
    for name in sorted(given.keys() & swept):
        raise InputError(f"{name} is swept, and also set under [problem]: remove one of them")
    free = {name: value for name, value in values.items() if isinstance(value, list) and name not in swept}
    require_free(free)
    country, measures, found = outbreak.countries, outbreak.measures, periods(outbreak)
    declared = {name: replace(LIMITS[name], default=float(np.min(value))) for name, value in values.items()}
    constants = {"inhabitants": country.inhabitants, "birth_rate": country.births, "death_rate": country.mortality}
    declared |= {name: Parameter(float(value[0]), at_least=0) for name, value in constants.items()}
    _check_enough(outbreak, found, len(free) + len(measures))

    def check_point(fixed: Values) -> None:
        if any(fixed[name] != declared[name].default for name in constants):
            raise InputError(f"{', '.join(constants)} are data, which cannot be swept")
        check({**fixed, **free})

    counts = dict(zip(measures, found.counts.T, strict=True))
    fit_table = {
        "data": Observations.by_day(outbreak.start, found.days, outbreak.last_fitted_day, counts),
        "time": "date",
        "free": {name: _range(name, *bounds) for name, bounds in free.items()},
        "observe": {
            name: {"of": name, "change": True, "span": PREVIOUS_ROW, "noise": "negative_binomial"} for name in measures
        },
    }
    method = (
        f"The likelihood is that of the new {' and '.join(measures)} in each of "
        f"{np.sum(found.days <= outbreak.last_fitted_day) - 1} periods, with independent negative binomial noise."
    )
    starts_empty = bool(country.counts[0, 0]) and not any(values[name] or name in swept for name in _ILL)
    # Without deaths, a share who die would only repeat the assumed fatality.
    shown = equations.DERIVED if "deaths" in measures else ["R0"]
    return FitSpecification(
        rates=equations.rates,
        states=equations.STATES,
        parameters=declared,
        derived={name: one for name, (one, uses) in equations.DERIVED.items() if name in shown and uses & free.keys()},
        problem_table={name: values.get(name, value) for name, value in given.items() if name not in free},
        fit_table=fit_table,
        check=check_point,
        identity=outbreak.identity(),
        notes=[*outbreak.notes, *found.notes, method, *[_EMPTY_START] * starts_empty],
        origins={"control_day": str(outbreak.start)} if "control_day" in free else {},
        if_failed=IF_FAILED,
    )


def _range(name: str, low: float, high: float) -> Range:
    return Range(low, high, scale="log" if name in LOGARITHMIC and low > 0 else "linear")


def _check_enough(outbreak: Outbreak, found: Periods, unknowns: int) -> None:
    counts, name = found.counts[found.days <= outbreak.last_fitted_day], place_name(outbreak.places[0])
    advice = 'solver.name = "wasfga" fits the cumulative counts instead'
    for measure, column in zip(outbreak.measures, counts.T, strict=True):
        if not (column > 0).any():
            raise InputError(
                f"problem.reports has no new {measure} in {name} between one usable report and the next. A report "
                f"is usable if it gives both cases and deaths, and its counts do not fall. {advice}"
            )
    if (known := int(np.sum(~np.isnan(counts)))) < unknowns:
        raise InputError(
            f"problem.reports gives {known} counts of new {' or '.join(outbreak.measures)} in {name}, too few for "
            f"{unknowns} unknowns, the size of the noise among them. Fix more in [problem.parameters], or add reports"
        )
