def measure(rate, rng, **others):
    return rate + others["% vaccinated"] + rng.random()
