"""SBML models and PEtab problems. The libraries that read them are the extra `sbml`, and load only when needed."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from hpcopt.errors import InputError
from hpcopt.tables.text import read_bytes

_MODELS, _PROBLEMS = (".xml", ".sbml"), (".yaml", ".yml")


def is_such_a_file(name: str) -> bool:
    return Path(name).suffix.lower() in _MODELS + _PROBLEMS


def is_petab(name: str) -> bool:
    return Path(name).suffix.lower() in _PROBLEMS


def load(path: Path, mentioned: Collection[str]) -> Any:
    """Return the problem in a file. It can be run at random only if `method` is among the `mentioned` parameters."""
    read_bytes(path)  # This explains a file that is missing.
    try:
        if is_petab(path.name):
            from hpcopt.sbml.petab_problem import PetabProblem

            return PetabProblem(path)
        from hpcopt.problems.uncontrolled import Uncontrolled
        from hpcopt.sbml.models import CountedSbmlModel, SbmlModel
        from hpcopt.sbml.reader import read_network

        return Uncontrolled((CountedSbmlModel if "method" in mentioned else SbmlModel)(read_network(path)))
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in ("libsbml", "petab", "sympy"):
            raise
        advice = (
            'Install hpcopt\'s extra for them: pip install ".[sbml]" in its clone, or pip install python-libsbml petab'
        )
        raise InputError(f"{path.name} needs the libraries for SBML and PEtab. {advice}") from None
    except RecursionError:
        raise InputError(f"{path} has a formula that is nested too deeply") from None
