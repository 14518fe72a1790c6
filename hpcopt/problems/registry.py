"""From a built-in name, a model or a user's problem to the problem of one job."""

import copy
import functools
import importlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcopt.catalogue import PROBLEMS
from hpcopt.models.base import Model
from hpcopt.problems.base import Problem
from hpcopt.problems.control import ControlProblem
from hpcopt.problems.uncontrolled import Uncontrolled


def built_in(name: str, table: Mapping[str, Any], folder: Path = Path()) -> Problem:
    module = importlib.import_module(PROBLEMS[name])
    problem = as_problem(module.build(table, folder) if hasattr(module, "build") else module.problem, table)
    assert problem
    return problem


def as_problem(given: Any, table: Mapping[str, Any], folder: Path = Path()) -> Problem | None:
    """Tables that the job gives for array parameters are looked for in `folder`."""
    if isinstance(given, Model | Problem) and (arrays := given.array_names):
        given, read = copy.copy(given), functools.partial(_read_array, folder.absolute())
        given.parameters = given.parameters | {name: replace(given.parameters[name], read=read) for name in arrays}
    if isinstance(given, Model):
        return ControlProblem(given) if given.control_names else Uncontrolled(given)
    return given.for_job(table) if isinstance(given, Problem) else None


def _read_array(*arguments: Any) -> Any:
    from hpcopt.tables.arrays import read_array  # which most jobs need not load

    return read_array(*arguments)
