"""The built-in single-objective problems. Each is the module of that name, imported only when asked for."""

import importlib
from collections.abc import Mapping
from typing import Any

from hpcopt.problems.base import Problem

NAMES = ("sir1p", "sir2p", "sis2p", "sirc", "sirnp", "sisnp", "best_choice", "routing")


def built_in(name: str, given: Mapping[str, Any]) -> Problem:
    """A module has either a `problem`, or a `build` that shapes one from the job's values."""
    module = importlib.import_module(f"hpcopt.problems.{name}")
    problem: Problem = module.build(given) if hasattr(module, "build") else module.problem
    return problem
