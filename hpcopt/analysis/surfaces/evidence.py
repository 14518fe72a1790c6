"""What the runs at each setting add up to, pooled over instances with equal weight."""

from typing import NamedTuple

import numpy as np

_LEAST_CHANCE = 0.4  # The share of misses that is chance is an average, and may be higher at the best settings.


class Moments(NamedTuple):
    """The count, mean and scatter of one result's finite values. All are 0 where there is none."""

    runs: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # This is the sum of squares about the mean.
    is_binary: bool  # This is true if every value is 0 or 1.

    def take(self, at: np.ndarray) -> "Moments":
        return Moments(self.runs[at], self.means[at], self.squares[at], self.is_binary)


class Pooled(NamedTuple):
    """The moments of each setting, over all its instances."""

    runs: np.ndarray  # So many independent runs would give a mean that is as precise.
    means: np.ndarray
    squares: np.ndarray
    freedom: np.ndarray  # These are the degrees of freedom of `squares`.


def moments(values: np.ndarray, owners: np.ndarray, size: int) -> Moments:
    """Sum each value into its owner, a number under `size`. `owners` is broadcast to the values."""
    is_finite = np.isfinite(values)
    values, owners = values[is_finite], np.broadcast_to(owners, values.shape)[is_finite]
    runs, anchors = np.bincount(owners, minlength=size), np.zeros(size)
    anchors[owners] = values  # Measured from one of their own, equal values have no scatter from rounding.
    means = anchors + np.bincount(owners, values - anchors[owners], size) / np.maximum(runs, 1)
    squares = np.bincount(owners, (values - means[owners]) ** 2, size)
    return Moments(runs, means, squares, bool(((values == 0) | (values == 1)).all()))


def joined(parts: list[Moments]) -> Moments:
    runs, means, squares = (np.concatenate([part[field] for part in parts]) for field in range(3))
    return Moments(runs, means, squares, all(part.is_binary for part in parts))


def pooled(given: Moments) -> Pooled:
    """Pool moments that are shaped (setting, instance). A setting that has met only some instances is judged by those.

    For a result that is not binary, what each instance adds on average is first taken out, so that it does not matter
    which ones a setting has met.
    """
    runs, means, squares = given[:3]
    has_run = runs > 0
    met, repeats = has_run.sum(axis=1), np.maximum(runs - 1, 0).sum(axis=1)

    def over_instances(values: np.ndarray) -> np.ndarray:
        return np.asarray((values * has_run).sum(axis=1) / np.maximum(met, 1))

    effective = met / np.where(met > 0, over_instances(1 / np.maximum(runs, 1)), 1)
    is_whole = bool((met[met > 0] == runs.shape[1]).all())
    if given.is_binary or runs.shape[1] == 1 or (is_whole and repeats.any()):
        return Pooled(effective, over_instances(means), squares.sum(axis=1), repeats)
    effects = np.zeros(runs.shape[1])
    for _ in range(1 if is_whole else 20):
        levels = over_instances(means - effects)
        effects = ((means - levels[:, None]) * has_run).sum(axis=0) / np.maximum(has_run.sum(axis=0), 1)
        effects -= effects[has_run.any(axis=0)].mean() if has_run.any() else 0
    levels = over_instances(means - effects)
    between = (runs * (means - effects - levels[:, None]) ** 2).sum(axis=1)
    return Pooled(effective, levels, squares.sum(axis=1) + between, np.maximum(runs.sum(axis=1) - 1, 0))


def stratified(given: Moments) -> Moments:
    """Count the runs as more where easy and hard instances, and not chance, explain the misses.

    A setting that always solves four instances and never the other two has no chance in its rate at all. The share that
    is chance is measured from repeated runs, and until there are some, from how the instances differ on average.
    """
    is_whole = (given.runs > 0).all(axis=1)
    if not given.is_binary or given.runs.shape[1] == 1 or not is_whole.any():
        return given
    runs, rates, squares = (field[is_whole] for field in given[:3])
    overall = rates.mean(axis=1)
    binomial, deviations = overall * (1 - overall), rates - overall[:, None]
    common = (deviations.sum(axis=0) ** 2 - (deviations**2).sum(axis=0)).mean() / max(len(rates) - 1, 1)
    unexplained = 1 - common / (binomial.sum() + 1)
    chance = (squares.sum() + 2 * unexplained) / (binomial @ (runs - 1).sum(axis=1) + 2)
    return given._replace(runs=given.runs / np.where(is_whole, np.clip(chance, _LEAST_CHANCE, 1), 1)[:, None])
