"""Be-CoDiS for one country as a model that can be fitted by likelihood."""

from typing import Any

from hpcopt.becodis.indicators import reproduction_number, share_dying
from hpcopt.becodis.model import control, slope, varying_rates
from hpcopt.becodis.parameters import FATALITIES


def rates(state: Any, p: Any, t: float) -> Any:
    return slope(state, varying_rates(p, control(p, t)), p, p.birth_rate, p.death_rate)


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

_EARLY, _LATE = ({fatality, "recovery_days", "death_days"} for fatality in FATALITIES)
# Each quantity comes with the parameters that it depends on. Early is before control, and late is under full control.
DERIVED = {
    "R0": (
        lambda p: reproduction_number(p, 1.0),
        {"beta_i", "infectious_days", "hospital_ratio", "funeral_ratio", "burial_days", *_EARLY},
    ),
    "share_dying_early": (lambda p: share_dying(p, 1.0), _EARLY),
    "share_dying_late": (lambda p: share_dying(p, 0.0), {"days_saved", *_LATE}),
}
