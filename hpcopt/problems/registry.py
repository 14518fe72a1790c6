"""Turns a built-in name, a model or a user's problem into the definition that one job uses."""

import copy
import functools
import importlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcopt.catalogue import PROBLEMS
from hpcopt.errors import InputError
from hpcopt.models.base import Model
from hpcopt.models.curves import CurveModel
from hpcopt.parameters.draws import ParameterDraws
from hpcopt.problems.base import Definition, Problem
from hpcopt.problems.control import ControlProblem
from hpcopt.problems.robust import RobustProblem
from hpcopt.problems.uncontrolled import Uncontrolled


def built_in(name: str, table: Mapping[str, Any], folder: Path = Path()) -> Definition:
    module = importlib.import_module(PROBLEMS[name])
    problem = as_problem(module.build(table, folder) if hasattr(module, "build") else module.problem, table)
    assert problem
    return problem


def as_problem(
    given: Any, table: Mapping[str, Any], folder: Path = Path(), is_fitted: bool = False
) -> Definition | None:
    """Tables for array parameters are looked for in `folder`. If it `is_fitted`, a function can stand for a model."""
    if is_fitted and callable(given) and not isinstance(given, type):
        given = CurveModel(given)
    if isinstance(given, Model | Problem) and (arrays := given.array_names):
        given, read = copy.copy(given), functools.partial(_read_array, folder.absolute())
        given.parameters = given.parameters | {name: replace(given.parameters[name], read=read) for name in arrays}
    if isinstance(given, Model):
        return ControlProblem(given) if given.control_names else Uncontrolled(given)
    return given.for_job(table) if isinstance(given, Problem) else None


def searchable(name: str, definition: Definition, draws: ParameterDraws | None = None, seed: int = 1) -> Problem:
    """`seed` chooses the replicates of a random model."""
    if not isinstance(definition, Problem):
        advice = "Fit it with [fit], or run it with [simulate]"
        raise InputError(f"{name} has no controls, so it has no cost to minimise. {advice}")
    if isinstance(definition, ControlProblem) and (draws or definition.model.may_be_random):
        return RobustProblem(definition.model.observing(()), draws, seed)
    if draws:
        raise InputError(f"problem.from has draws, which need a model that moves through time, and {name} is not one")
    return definition


def _read_array(*arguments: Any) -> Any:
    from hpcopt.tables.arrays import read_array  # Most jobs need not load the table readers.

    return read_array(*arguments)
