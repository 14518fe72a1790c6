import pandas as pd

import hpcopt


def measure(x, rng):
    return {"cases": pd.Series({"north": x, f"site {int(rng.integers(3))}": x + 0.5}).rename_axis("place")}


problem = hpcopt.CostFunction(
    lambda x: abs(x[0] - 0.25) + abs(x[1] - 3), {"share": (0, 1), "beds": hpcopt.Range(0, 9, integer=True)}
)
