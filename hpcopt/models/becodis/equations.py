"""Be-CoDiS for one country in plain Python, as a fit by likelihood takes it. The same system as in model.py."""

import math
from typing import Any

from hpcopt.models.becodis.parameters import FATALITIES


def rates(state: Any, p: Any, t: float) -> tuple[float, ...]:
    s, e, i, h, r, d, _, _ = state
    m = math.exp(-p.kappa * max(t - p.control_day, 0.0))
    saved = p.days_saved * (1 - m)
    fatality = m * p.fatality_early + (1 - m) * p.fatality_late
    alive = s + e + i + h + r
    infections = m * p.beta_i * (i + p.hospital_ratio * h + p.funeral_ratio * d) * s / alive
    onsets = min(e, max(2 * e - p.exposed_filter, 0.0)) / p.incubation_days
    cases = i / (p.infectious_days - saved)
    recoveries = (1 - fatality) * h / (p.recovery_days + saved)
    deaths = fatality * h / (p.death_days + saved)
    return (
        p.birth_rate * alive - p.death_rate * s - infections,
        infections - p.death_rate * e - onsets,
        onsets - p.death_rate * i - cases,
        cases - p.death_rate * h - recoveries - deaths,
        recoveries - p.death_rate * r,
        deaths - d / p.burial_days,
        cases,
        deaths,
    )


def _susceptible(p: Any) -> Any:
    return p.inhabitants - p.exposed0 - p.infectious0 - p.hospitalised0


# Cases and deaths are counted from t = 0, since only their changes are compared.
STATES: dict[str, Any] = {
    "susceptible": _susceptible,
    "exposed": "exposed0",
    "infectious": "infectious0",
    "hospitalised": "hospitalised0",
    "recovered": 0,
    "unburied": 0,
    "cases": 0,
    "deaths": 0,
}


def _in_hospital(p: Any, fatality: float, saved: float) -> tuple[float, float]:
    """The mean stay in days, and the share of stays that end in death."""
    dying = fatality / (p.death_days + saved)
    leaving = (1 - fatality) / (p.recovery_days + saved) + dying
    return 1 / leaving, dying / leaving


def _reproduction_number(p: Any) -> Any:
    stay, share = _in_hospital(p, p.fatality_early, 0)
    return p.beta_i * (p.infectious_days + p.hospital_ratio * stay + p.funeral_ratio * share * p.burial_days)


_EARLY, _LATE = ({fatality, "recovery_days", "death_days"} for fatality in FATALITIES)
# Each with the parameters that it depends on. Early is before control, and late is under full control.
DERIVED = {
    "R0": (
        _reproduction_number,
        {"beta_i", "infectious_days", "hospital_ratio", "funeral_ratio", "burial_days", *_EARLY},
    ),
    "share_dying_early": (lambda p: _in_hospital(p, p.fatality_early, 0)[1], _EARLY),
    "share_dying_late": (lambda p: _in_hospital(p, p.fatality_late, p.days_saved)[1], {"days_saved", *_LATE}),
}
