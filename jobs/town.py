"""A random epidemic among the children and adults of a synthetic town, with a measure that cuts contacts."""

import numpy as np


def simulate(r0, infectious_days, mixing, start, rng, cut=0.0, days=0, people=500):
    # All chance is drawn first, person by person (Sellke's construction). So paired runs have the same people.
    resistance = rng.exponential(size=(2, people))
    illness = np.ceil(rng.exponential(infectious_days - 0.5, (2, people)))
    infected_on, pressure = np.full((2, people), np.inf), np.zeros((2, 1))
    infected_on[0, :2] = 0
    day = peak = 0
    while (ill := (day < infected_on + illness) & (infected_on <= day)).any():
        contact = 1 - cut if start <= day < start + days else 1
        pressure += contact * r0 / infectious_days * (np.array(mixing) @ ill.mean(axis=1))[:, None]
        day, peak = day + 1, max(peak, ill.sum())
        infected_on[(resistance < pressure) & np.isinf(infected_on)] = day
    cases = np.isfinite(infected_on).sum()
    outcome = "died out" if cases < 50 else "overwhelmed" if peak > 150 else "contained"
    return {"cases": cases, "peak": peak, "outcome": outcome}
