"""Sobol indices of the mean over runs, by the estimators of Saltelli and others (2010), with their intervals.

Every part of an index is a mean of products of two results. So the part that noise adds is the same mean of products
of the runs' deviations, and is subtracted. The intervals come from the delta method, since scipy's bootstrap takes
time in proportion to the square of the number of base points.
"""

import numpy as np
from scipy import stats

from hpcopt.analysis.sensitivities.design import SampledDesign
from hpcopt.analysis.sensitivities.responses import CONSTANT, Indices, Response, is_constant
from hpcopt.analysis.statistics.reductions import student

NEGLIGIBLE = 0.01  # A smaller share of the variance does not matter.
CLOSE, FEWEST_CLOSE, MOST_CLOSE = 0.02, 8, 128  # Points are close within this share of a range. The others count pairs.
FEWEST_CARRYING = 10  # A variance that rests on fewer points than this is not trusted.


def sobol_indices(design: SampledDesign, response: Response, risk: float) -> Indices:
    is_usable, is_noisy = np.isfinite(response.mean), len(response.deviations) > 0
    if is_noisy:
        is_usable &= response.runs > 1  # One run tells nothing of a point's noise.
    rows = design.rows[:, is_usable[design.rows].all(axis=0)]
    found = Indices(rows.shape[1])
    if found.samples < design.fewest:
        return found
    if is_constant(response.mean[rows]):
        return Indices(found.samples, lacking=CONSTANT)
    if is_constant(response.mean[rows[:2]]):
        return Indices(found.samples, lacking="it varies at too few points. Raise points.count")
    # Shaped (the mean and then each group's deviation, row, base point), in units that cannot overflow.
    layers = np.vstack([response.mean, response.deviations])[:, rows] / np.abs(response.mean[rows]).max()
    within = ((layers[1:, :2] ** 2).sum(axis=0) * response.runs[rows[:2]]).mean()  # This is the variance of one run.
    layers -= layers[:, :2].mean(axis=(1, 2), keepdims=True)
    variances = layers[:, :2].var(axis=(1, 2))
    variance = variances[0] - variances[1:].sum()
    terms = _products(layers[0], layers[0]) - sum(_products(layer, layer) for layer in layers[1:])
    if is_noisy and variance <= 3 * terms[0].std() / np.sqrt(found.samples):
        return Indices(found.samples, lacking="its mean varies too little beside the noise. Raise runs.count")

    parts = _scipy_indices(layers) * variances[:, None]
    estimates = (parts[0] - parts[1:].sum(axis=0)) / variance
    margins = _sampling_margins((terms[1:] - estimates[:, None] * terms[0]) / variance, risk)
    if is_noisy and design.shares_noise:
        margins = np.hypot(margins, _run_margins(layers, estimates, risk) / variance)
    first, total = np.split(estimates + np.outer([0, -1, 1], margins), 2, axis=1)
    found.values = {"first": first, "total": total}

    if is_noisy:
        found.noise = within / (within + variance)
    elif response.runs.max() > 1:
        found.noise = 0.0
    else:
        _look_for_noise(design, rows, layers[0] / np.sqrt(variance), found, response.per_run)
    squares = layers[0, :2] ** 2
    if squares.sum() ** 2 / (squares**2).sum() < min(FEWEST_CARRYING + found.samples / 100, found.samples / 4, 50):
        fault = "a few extreme results make most of the variance, so the indices and their intervals are not reliable"
        found.doubts["tails"] = f"{fault}. Raise points.count, or store the logarithm of the result"
    return found


def _scipy_indices(layers: np.ndarray) -> np.ndarray:
    """Return the first indices and then the total ones, for each layer of centred results."""
    # scipy takes only a power of two of base points. Zeros scale both parts of each ratio alike, so change nothing.
    count = 1 << (layers.shape[2] - 1).bit_length()
    rows = np.pad(layers, ((0, 0), (0, 0), (0, count - layers.shape[2]))).swapaxes(0, 1)
    # It fails on one result of one parameter, so B is passed as one more parameter.
    found = stats.sobol_indices(func={"f_A": rows[0], "f_B": rows[1], "f_AB": rows[1:]}, n=count)
    return np.hstack([np.atleast_2d(indices)[:, 1:] for indices in (found.first_order, found.total_order)])


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return each base point's term in the variance, and in the numerator of each first and total index."""
    variance, change = (left[:2] * right[:2]).mean(axis=0), right[2:] - right[0]
    return np.vstack([variance, left[1] * change, (left[2:] - left[0]) * change / 2])


def _sampling_margins(influence: np.ndarray, risk: float) -> np.ndarray:
    """Return the intervals' half-widths. Heavy tails make a standard error uncertain, so they lower its freedom."""
    count, squares = influence.shape[1], influence**2
    spread = squares.mean(axis=1)
    with np.errstate(all="ignore"):
        freedom = np.fmin(2 * count * spread**2 / squares.var(axis=1), count - 1)
    return np.asarray(student(np.maximum(freedom, 2), risk) * np.sqrt(spread / (count - 1)))


def _run_margins(layers: np.ndarray, estimates: np.ndarray, risk: float) -> np.ndarray:
    """Return half-widths, times the variance, for noise that base points share and so do not average away."""
    mean, deviations = layers[0], [layer for layer in layers[1:] if layer.any()]
    linear = [(_products(mean, layer) + _products(layer, mean)).mean(axis=1) for layer in deviations]
    square = [_products(layer, layer).mean(axis=1) for layer in deviations]  # These remain where an index is 0.
    parts = np.reshape(linear + square, (-1, 1 + len(estimates)))
    error = np.linalg.norm(parts[:, 1:] - estimates * parts[:, :1], axis=0)
    return np.asarray(student(max(len(deviations) - 1, 1), risk) * error)


def _look_for_noise(
    design: SampledDesign, rows: np.ndarray, results: np.ndarray, found: Indices, per_run: bool
) -> None:
    """Look for noise where each point has one value. It shows as differences between points that all but coincide."""
    first, total = found.values["first"][0], found.values["total"][0]
    varied = (rows[2:] != rows[0]).any(axis=1)
    if (ceiling := total[varied].min()) < NEGLIGIBLE:  # Noise adds to every total index.
        return
    distance = np.abs(design.ranks[:, rows[0]] - design.ranks[:, rows[1]]).ravel()
    close = np.flatnonzero((distance > 0) & (distance < CLOSE))
    close = close[np.argsort(distance[close], kind="stable")[:MOST_CLOSE]]
    jumps = np.sort((results[2:] - results[0]).ravel()[close] ** 2 / 2)
    if len(jumps) < FEWEST_CLOSE:
        if (excess := (total - first)[varied].min()) > 5 * NEGLIGIBLE and per_run:
            harm = f"noise may make up {excess:.2f} of each total index"
            advice = "One run a point cannot tell: set runs.count to 2 or more"
            found.doubts["noise"] = f"if it is random, {harm}. {advice}"
    elif jumps[:-2].mean() > NEGLIGIBLE / 2:  # The largest jumps may be at a threshold of the model.
        found.inflation = min(jumps.mean(), ceiling)
        remedy = "With runs.count = 2 or more, it is removed" if per_run else "Raise runs.count, or search for longer"
        cause = "it differs between points that all but coincide, so it seems to be random"
        harm = f"The noise adds about {found.inflation:.2f} to each total index, and lowers the first indices"
        found.doubts["noise"] = f"{cause}. {harm}. {remedy}"
