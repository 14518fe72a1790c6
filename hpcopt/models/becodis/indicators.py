"""Reproduction numbers and the share of cases who die, from the parameters of one country.

`m` is the share of contacts that control leaves, as in model.py. Births, other deaths and travel are left out.
Nothing here is compiled, so that a summary need not load the compiler.
"""

from collections.abc import Mapping

import numpy as np

Setting = Mapping[str, float]  # a value for each parameter
_DAYS_FOLLOWED = 1000  # after the last admission; from then on the rates are taken as constant


def contacts_left(p: Setting, days: np.ndarray) -> np.ndarray:
    return np.exp(-p["kappa"] * np.maximum(days - p["control_day"], 0))


def _days_to_admission(p: Setting, m: np.ndarray) -> np.ndarray:
    return p["infectious_days"] - p["days_saved"] * (1 - m)


def _exits(p: Setting, m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rate of leaving hospital, (1 − ω) γ_HR + ω γ_HD, and the share of those leaving who die."""
    saved, fatality = p["days_saved"] * (1 - m), m * p["fatality_early"] + (1 - m) * p["fatality_late"]
    recovery, death = (1 - fatality) / (p["recovery_days"] + saved), fatality / (p["death_days"] + saved)
    return recovery + death, death / (recovery + death)


def share_dying(p: Setting, m: np.ndarray) -> np.ndarray:
    """If control stayed at `m`."""
    return _exits(p, m)[1]


def reproduction_number(p: Setting, m: np.ndarray) -> np.ndarray:
    """Infections by one case before admission, in hospital and unburied, if all are susceptible and `m` stays."""
    leaving, dying = _exits(p, m)
    weighted_days = (
        _days_to_admission(p, m) + p["hospital_ratio"] / leaving + p["funeral_ratio"] * dying * p["burial_days"]
    )
    return m * p["beta_i"] * weighted_days


def overall_share_dying(p: Setting, cases: np.ndarray) -> float:
    """Of the new cases in a daily cumulative series from day 0, each followed until it leaves hospital."""
    new = np.diff(cases)
    if not new.sum() > 0:
        return np.nan
    leaving, dying = _exits(p, contacts_left(p, np.arange(len(cases) + _DAYS_FOLLOWED) + 0.5))
    stays, risk = np.exp(-leaving), dying.copy()  # the risk of one who is in hospital as that day begins
    for day in range(len(risk) - 2, -1, -1):
        risk[day] = (1 - stays[day]) * dying[day] + stays[day] * risk[day + 1]
    return float(np.average((risk[: len(new)] + risk[1 : len(cases)]) / 2, weights=new))


def _slope(daily: np.ndarray) -> np.ndarray:
    """By central differences, of fourth order away from the ends."""
    slope = np.gradient(daily, edge_order=2 if len(daily) > 2 else 1)
    slope[2:-2] = (8 * (daily[3:-1] - daily[1:-3]) - (daily[4:] - daily[:-4])) / 12
    return slope


def share_susceptible(p: Setting, cases: np.ndarray, deaths: np.ndarray, inhabitants: float) -> np.ndarray:
    """Among the living, from the model's daily cumulative counts, whose slopes give those not yet counted as cases."""
    admissions = _slope(cases)
    infectious = admissions * _days_to_admission(p, contacts_left(p, np.arange(len(cases))))
    exposed = p["incubation_days"] * (_slope(infectious) + admissions)
    infected = p["hospitalised0"] + cases - cases[0] + infectious + exposed
    infected[0] = p["hospitalised0"] + p["infectious0"] + p["exposed0"]
    return np.clip((inhabitants - infected) / (inhabitants - (deaths - deaths[0])), 0, 1)
