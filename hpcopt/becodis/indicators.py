"""Reproduction numbers and the share of cases who die, from the parameters of one country.

`m` is the share of contacts that control leaves, as in model.py. Births, other deaths and travel are left out.
"""

from typing import Any

import numpy as np

from hpcopt.becodis.model import Disease, control, varying_rates

_DAYS_FOLLOWED = 1000  # So many days after the last admission, the rates are taken to be constant.


def contacts_left(p: Disease, days: np.ndarray) -> np.ndarray:
    return np.array([control(p, day) for day in days.tolist()])


def _exits(p: Disease, m: Any) -> tuple[Any, Any]:
    """Return the rate of leaving hospital, and the share of those leaving who die."""
    _, _, recovery, death = varying_rates(p, m)
    return recovery + death, death / (recovery + death)


def share_dying(p: Disease, m: Any) -> Any:
    """Return the share of cases who would die if control stayed at `m`."""
    return _exits(p, m)[1]


def reproduction_number(p: Disease, m: Any) -> Any:
    """Count the infections by one case before admission, in hospital and unburied, if all others are susceptible."""
    (contact, admission, _, _), (leaving, dying) = varying_rates(p, m), _exits(p, m)
    return contact * (1 / admission + p.hospital_ratio / leaving + p.funeral_ratio * dying * p.burial_days)


def overall_share_dying(p: Disease, cases: np.ndarray) -> float:
    """Return the share who die of the new cases in a daily cumulative series, each followed through hospital."""
    new = np.diff(cases)
    if not new.sum() > 0:
        return np.nan
    leaving, dying = _exits(p, contacts_left(p, np.arange(len(cases) + _DAYS_FOLLOWED) + 0.5))
    stays, risk = np.exp(-leaving), dying.copy()  # This is the risk of one who is in hospital as a day begins.
    for day in range(len(risk) - 2, -1, -1):
        risk[day] = (1 - stays[day]) * dying[day] + stays[day] * risk[day + 1]
    return float(np.average((risk[: len(new)] + risk[1 : len(cases)]) / 2, weights=new))


def _slope(daily: np.ndarray) -> np.ndarray:
    """Differentiate by central differences, of fourth order away from the ends."""
    slope = np.gradient(daily, edge_order=2 if len(daily) > 2 else 1)
    slope[2:-2] = (8 * (daily[3:-1] - daily[1:-3]) - (daily[4:] - daily[:-4])) / 12
    return slope


def share_susceptible(p: Disease, cases: np.ndarray, deaths: np.ndarray, inhabitants: float) -> np.ndarray:
    """Return the susceptible share of the living. The slopes of the daily counts tell who is not yet a case."""
    admissions = _slope(cases)
    infectious = admissions / varying_rates(p, contacts_left(p, np.arange(len(cases))))[1]
    exposed = p.incubation_days * (_slope(infectious) + admissions)
    infected = p.hospitalised0 + cases - cases[0] + infectious + exposed
    infected[0] = p.hospitalised0 + p.infectious0 + p.exposed0
    return np.clip((inhabitants - infected) / (inhabitants - (deaths - deaths[0])), 0, 1)
