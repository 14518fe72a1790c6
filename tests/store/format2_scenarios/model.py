def outbreak(size, rng, weights=(1, 2)):
    cases = size * sum(weights)
    return {"cases": cases + rng.random(), "outcome": "small" if cases < 5 else "large" if cases < 10 else "very large"}
