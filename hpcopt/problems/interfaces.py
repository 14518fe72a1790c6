"""Interfaces of only some problems: to take a user's values, be checked against the interpreter, or become a fit."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcopt.problems.base import Definition, Outputs, Problem
from hpcopt.usercode.arguments import Values
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.checking import Checker
from hpcopt.usercode.steps import Steps

PosedFit = tuple[Problem, Mapping[str, Any]]  # A fit comes with its [problem] section.


class Bounded(Definition):
    """A definition with bounded variables or controls, whose values a user can write out."""

    @abstractmethod
    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        """Return the natural values of all variables, from what a user gave under `key`. A guess may be rough."""


class Checkable(Definition):
    """A definition whose code is compiled, and so can be checked against the interpreter."""

    code: Adapted  # Messages name this function.

    @abstractmethod
    def compare(self, checker: Checker, values: Values, candidate: np.ndarray) -> list[str]:
        """Have the checker compare compiled code with the interpreter, and return its warnings."""

    def accuracy(self, values: Values, candidate: np.ndarray) -> Outputs:
        """Return what is stored of the numerical error in a candidate's cost."""
        return {}


class Stepwise(Checkable):
    """A model, which is checked at each step of its trajectory."""

    @abstractmethod
    def steps(self, values: Values, candidate: np.ndarray) -> list[Steps]: ...

    def compare(self, checker: Checker, values: Values, candidate: np.ndarray) -> list[str]:
        return checker.follow(lambda: self.steps(values, candidate))


class FitContext(NamedTuple):
    """The parts of a job that decide whether it is a fit, and which."""

    problem_table: Mapping[str, Any]
    fit_table: Mapping[str, Any] | None
    folder: Path
    swept: Collection[str]
    partly_swept: set[str]  # Only some scenarios or points set these.
    wants_front: bool


class Fittable(Definition):
    """A model, which [fit] makes a fit, or a problem that holds its own data."""

    @abstractmethod
    def as_fit(self, job: FitContext) -> PosedFit | None:
        """Return the fit that the job asks for, or None if it asks for none."""


def is_users_code(code: Adapted) -> bool:
    return not str(getattr(code.source, "__module__", "")).startswith("hpcopt.")
