"""The coordinates in which a fit by particle filters searches, chosen so that a quadratic can follow its cost."""

import numpy as np

from hpcopt.problems.fit.problem import FitProblem
from hpcopt.problems.fit.series import FitSeries

_SD_RANGE = 1e-3, 10  # An estimated sd is searched between these multiples of its column's scatter.
_SHIFT = 0.01  # This share of the upper bound is added before the logarithm is taken of a variable that may be 0.


class Coordinates:
    """A variable that cannot be negative is searched by its logarithm, in which the ridge of a product is straight.

    The cost levels off as a `size` grows. So its coordinate is -log(1 + knee / size), where the knee is a mean count.
    """

    def __init__(self, problem: FitProblem, fitted: FitSeries) -> None:
        request, variables = problem.request, problem.variables
        names = request.unknowns
        self.ends = np.pad([variables.low, variables.high], ((0, 0), (0, len(request.sds))))
        self._knees, self._shifts = np.zeros(len(names)), np.where(self.ends[0] == 0, _SHIFT * self.ends[1], 0)
        for column, measure in enumerate(request.measures):
            observed = fitted.value[fitted.column == column]
            if measure.dispersion in request.sds:
                scatter = np.std(np.log(observed) if measure.is_logarithmic else observed)
                self.ends[:, names.index(measure.dispersion)] = np.multiply(scatter or 1.0, _SD_RANGE)
                self._shifts[names.index(measure.dispersion)] = 0.3 * scatter
            elif measure.dispersion in names and measure.noise == "negative_binomial":
                self._knees[names.index(measure.dispersion)] = max(observed.mean(), 1.0)
        self._is_log = self.ends[0] >= 0
        self.lower, self.upper = self.searched(self.ends)

    @np.errstate(all="ignore")
    def searched(self, natural: np.ndarray) -> np.ndarray:
        plain = np.where(self._is_log, np.log(natural + self._shifts), natural)
        return np.where(self._knees > 0, -np.log1p(self._knees / natural), plain)

    @np.errstate(all="ignore")
    def natural(self, candidates: np.ndarray) -> np.ndarray:
        plain = np.where(self._is_log, np.exp(candidates) - self._shifts, candidates)
        found = np.where(self._knees > 0, self._knees / np.expm1(-candidates), plain).clip(*self.ends)
        return np.select([candidates <= self.lower, candidates >= self.upper], list(self.ends), found)

    def stretch(self, natural: np.ndarray) -> np.ndarray:
        """Return how fast each natural value changes with its coordinate."""
        plain = np.where(self._is_log, natural + self._shifts, 1)
        return np.where(self._knees > 0, natural * (1 + natural / np.maximum(self._knees, 1)), plain)
