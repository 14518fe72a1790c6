"""Three test functions of five variables. An instance moves the minimum, which is always 0, to another place."""

import numpy as np

import hpcopt

SIZE = 5


def cost(x, p):
    total, previous = 0.0, 0.0
    for i in range(SIZE):
        z = x[i] - 3 * np.sin(p.instance * (i + 1.7))
        if p.shape == 0:  # An ellipsoid, whose axes differ in length.
            total += 10.0**i * z**2
        elif p.shape == 1:  # Rosenbrock's curved valley.
            total += 100 * (z + 1 - (previous + 1) ** 2) ** 2 + previous**2 if i else 0.0
        else:  # Rastrigin's many local minima.
            total += z**2 + 10 * (1 - np.cos(2 * np.pi * z))
        previous = z
    return total


problem = hpcopt.CostFunction(cost, [(-5, 5)] * SIZE, parameters={"shape": 0, "instance": 1})
