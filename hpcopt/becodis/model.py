"""Be-CoDiS within one country: systems (1) and (2) of Ferrández et al. 2019 without the travel terms. Time is in days.

A state is (susceptible, exposed, infectious, hospitalised, recovered, unburied, cumulative cases, cumulative deaths).
The buried are the deaths less the unburied, so they need no equation.

The equations stand only here. The world kernel compiles them, a fit traces them, and the indicators run them in Python.
"""

import math
from typing import Any, NamedTuple

from hpcopt.compiler.library import compiled_as
from hpcopt.kernels import maths
from hpcopt.kernels.vectors import fma

SUSCEPTIBLE, EXPOSED, INFECTIOUS, HOSPITALISED, RECOVERED, UNBURIED, CASES, DEATHS = range(8)


class Disease(NamedTuple):
    """The parameters of one country, as jobs name them."""

    beta_i: float
    kappa: float
    control_day: float
    fatality_early: float
    fatality_late: float
    exposed0: float
    hospital_ratio: float
    funeral_ratio: float
    infectious0: float
    hospitalised0: float
    incubation_days: float
    infectious_days: float
    recovery_days: float
    death_days: float
    burial_days: float
    days_saved: float
    exposed_filter: float


@compiled_as(maths.exp)
def exp(x: float) -> float:
    return math.exp(x)


def control(p: Disease, t: float) -> Any:
    """Return m, the share of contacts that control measures leave."""
    late = t - p.control_day
    return exp(-p.kappa * (late if late > 0.0 else 0.0))


def filtered(exposed: float, epsilon: float) -> float:
    """Return χ_ε, which keeps a sliver of a person from starting an outbreak."""
    ramp = 2.0 * exposed - epsilon
    return exposed if exposed >= epsilon else (ramp if ramp > 0.0 else 0.0)


def varying_rates(p: Disease, m: Any) -> tuple[Any, Any, Any, Any]:
    """Return m β_I, γ_I, (1 − ω) γ_HR and ω γ_HD. Control moves days from before admission to after it."""
    saved = p.days_saved * (1.0 - m)
    fatality = fma(m, p.fatality_early - p.fatality_late, p.fatality_late)
    return (
        m * p.beta_i,
        1.0 / (p.infectious_days - saved),
        (1.0 - fatality) / (p.recovery_days + saved),
        fatality / (p.death_days + saved),
    )


def slope(state: Any, rates: Any, p: Disease, birth: float, mortality: float) -> Any:
    s, e, i, h, r, d, _, _ = state
    contact, admission, recovery, death = rates
    alive = (s + e) + (i + h + r)
    infections = s / alive * (contact * fma(p.funeral_ratio, d, fma(p.hospital_ratio, h, i)))
    onsets = filtered(e, p.exposed_filter) * (1.0 / p.incubation_days)
    cases, recoveries, deaths = admission * i, recovery * h, death * h
    return (
        fma(birth, alive, -mortality * s) - infections,
        infections - fma(mortality, e, onsets),
        onsets - fma(mortality, i, cases),
        cases - fma(mortality, h, recoveries + deaths),
        fma(-mortality, r, recoveries),
        fma(-d, 1.0 / p.burial_days, deaths),
        cases,
        deaths,
    )
