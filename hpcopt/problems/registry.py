"""From a built-in name, a model or a user's problem to the problem of one job."""

import importlib
from collections.abc import Mapping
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


def as_problem(given: Any, table: Mapping[str, Any]) -> Problem | None:
    if isinstance(given, Model):
        return ControlProblem(given) if given.control_names else Uncontrolled(given)
    return given.for_job(table) if isinstance(given, Problem) else None
