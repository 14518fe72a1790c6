"""Discrete problems whose cost is an expectation, searched by `ce` on simulated costs."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from hpcopt.problems.base import Problem, Values


class SampledProblem(Problem, ABC):
    """Solutions are rows of whole numbers: an order of 1 to n, or one option for each of several choices."""

    form: Literal["permutation", "categorical"]

    @abstractmethod
    def options(self, values: Values) -> np.ndarray:
        """How many options each entry of a solution has."""

    @abstractmethod
    def simulated_costs(self, values: Values, solutions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A noisy cost for each row. All rows meet the same random trials, which makes them easier to rank."""

    @abstractmethod
    def exact_cost(self, values: Values, solution: np.ndarray) -> float: ...

    def by_control(self, values: Values, solution: np.ndarray) -> np.ndarray:
        """Shaped (control, step), as stored."""
        return solution[None]
