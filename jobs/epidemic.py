"""An SEIR epidemic in daily steps, in which contacts fall from some day on. Results are shares of the population."""

import math


def simulate(r0, latent_days, infectious_days, distancing, start_day, seeds, days=240):
    exposed, infectious, peak = seeds / 1e6, 0.0, 0.0
    susceptible = 1 - exposed
    for day in range(days):
        contacts = r0 / infectious_days * (1 - distancing if day >= start_day else 1)
        infections = susceptible * (1 - math.exp(-contacts * infectious))
        onsets = exposed / latent_days
        susceptible, exposed = susceptible - infections, exposed + infections - onsets
        infectious += onsets - infectious / infectious_days
        peak = max(peak, infectious)
    return {"peak": peak, "infected": 1 - susceptible}
