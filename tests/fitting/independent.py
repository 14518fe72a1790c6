"""Optima, standard errors and profile intervals by scipy, from a cost that a test writes itself."""

import numpy as np
from scipy import optimize

THRESHOLD = 1.92073


def minimum(cost, start):
    start = np.asarray(start, float)
    scales = 0.02 * np.maximum(np.abs(start), 0.01)  # Short first steps keep the search where the cost has a value.
    found = optimize.minimize(lambda z: cost(start + z * scales), 0 * start, method="BFGS", jac="3-point", tol=1e-5)
    return start + found.x * scales, found.fun


def standard_errors(cost, x):
    steps = np.diag(1e-3 * np.maximum(np.abs(x), 0.01))
    rises = [[cost(x + a + b) - cost(x + a - b) - cost(x - a + b) + cost(x - a - b) for a in steps] for b in steps]
    return np.sqrt(np.diag(np.linalg.inv(np.array(rises) / (4 * np.outer(np.diag(steps), np.diag(steps))))))


def rise_at(cost, x, entry, value):
    """Return how much the least cost with one entry held is above that at `x`."""
    if len(x) == 1:
        return cost(np.array([value])) - cost(x)
    return minimum(lambda rest: cost(np.insert(rest, entry, value)), np.delete(x, entry))[1] - cost(x)


def assert_fit_of(cost, rows, total):
    """`rows` are the estimates, the lower and upper ends and the standard errors, in the cost's order."""
    estimate, lower, upper, error = rows
    x, least = minimum(cost, estimate * 1.02)
    np.testing.assert_allclose(total, least, atol=1e-4)
    np.testing.assert_allclose(error, standard_errors(cost, x), rtol=0.02)
    np.testing.assert_allclose((estimate - x) / error, 0, atol=0.01)
    rises = [rise_at(cost, x, entry, end[entry]) for entry in range(len(x)) for end in (lower, upper)]
    np.testing.assert_allclose(rises, THRESHOLD, atol=0.02)
