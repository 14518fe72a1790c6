"""The interface of a model that moves through time, with or without controls."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.parameters import Parameter
from hpcopt.problems.base import Outputs
from hpcopt.problems.interfaces import Bounded, FitContext, Fittable, PosedFit, Stepwise
from hpcopt.usercode.arguments import Values

MOST_NUMBERS = 100_000_000  # The trajectory of one run may have so many numbers.


class Simulation(Bounded, Stepwise, Fittable):
    """A model that can be simulated. A `candidate` holds its controls at all steps, and is empty if it has none."""

    inputs: Mapping[str, Parameter] = {}  # [simulate] may set these.
    simulation_declares: tuple[str, ...]  # The store of a simulation holds these kinds of result.

    def __init__(self, model: Model) -> None:
        self.model, self.code = copy.copy(model), model.code
        self.quantities = model.state_names  # A trajectory has these.

    def settled(self, values: Values) -> Values:
        """Return the values with a number in place of any that is to be chosen automatically."""
        return values

    def controls(self, values: Values, inputs: Mapping[str, Any]) -> np.ndarray:
        """Return the candidate that these checked values of [simulate] stand for."""
        return np.empty(0)

    @abstractmethod
    def simulated(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Return what is stored of one run."""

    @abstractmethod
    def coordinates(self, values: Values) -> dict[str, Any]:
        """Return those coordinates of the outputs that depend on the parameters."""

    @abstractmethod
    def _extent(self, values: Values) -> tuple[int, int, str]:
        """Return how many rows and times a trajectory has, and the parameters that set the times."""

    def replayed(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Return what a replay shows besides the stored outputs."""
        return {}

    def functions(self) -> list[Callable[..., Any]]:
        return self.model.functions()

    def checked_size(self, values: Values) -> int:
        """Return how many numbers a trajectory will have, and refuse too many before any memory is taken for them."""
        rows, times, remedy = self._extent(values)
        if rows * times > MOST_NUMBERS:
            raise InputError(
                f"{rows:,} states and outputs at {times:,} times are {rows * times:,} numbers in one trajectory "
                f"({rows * times / 125e6:.1f} GB); the limit is {MOST_NUMBERS:,}. Lower {remedy}, so that there are at "
                f"most {MOST_NUMBERS // rows:,} times"
            )
        return int(rows * times)

    def with_own_data(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Complete the keys of [fit] that a likelihood needs, if the problem holds data of its own."""
        return keys

    def as_fit(self, job: FitContext) -> PosedFit | None:
        if job.fit_table is None:
            return None
        from hpcopt.problems.fit.problem import FitByColumn, FitProblem  # Other jobs need not load the table readers.

        fit = FitByColumn if job.wants_front else FitProblem
        return fit(self.model, job.fit_table, job.folder), job.problem_table
