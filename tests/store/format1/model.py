def measure(x, label, rng):
    return {"value": x + int(rng.integers(100)) / 128, "pair": [x, len(label)]}
