"""A random outbreak in generations of infection (Reed and Frost), as a plain Python function."""


def simulate(r0, vaccinated, rng, population=1000, strategy="none"):
    susceptible, infected = round(population * (1 - vaccinated)), 1
    cases = peak = 1
    while infected:
        contact = r0 / population * (0.5 if strategy == "isolate" and cases > 20 else 1)
        infected = rng.binomial(susceptible, 1 - (1 - contact) ** infected)
        susceptible -= infected
        cases, peak = cases + infected, max(peak, infected)
    return {"cases": cases, "peak": peak}
