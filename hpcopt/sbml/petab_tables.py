"""Reads and checks the files of a PEtab problem through the petab library, and turns its formulas into ours."""

import logging
import logging.handlers
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import petab.v1
import sympy
from petab.v1.math import sympify_petab

from hpcopt.errors import InputError
from hpcopt.sbml.formulas import OPERATIONS, TIME, Formula

_NAMED = {
    "Add": "add", "Mul": "multiply", "Pow": "power", "Abs": "absolute", "Min": "minimum", "Max": "maximum",
    "And": "logical_and", "Or": "logical_or", "Not": "logical_not", "Equality": "equal", "Unequality": "not_equal",
    "StrictLessThan": "less", "LessThan": "less_equal", "StrictGreaterThan": "greater", "GreaterThan": "greater_equal",
}  # fmt: skip


def read_problem(path: Path) -> Any:
    """The library reports the faults that it finds to a log, from which they are taken for the message."""
    log, faults = logging.getLogger("petab"), logging.handlers.BufferingHandler(10_000)
    was_propagating, log.propagate = log.propagate, False
    log.addHandler(faults)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            config = petab.v1.yaml.load_yaml(path)
            if isinstance(config, dict) and not str(config.get("format_version", 1)).startswith("1"):
                raise InputError(f"{path} is in PEtab {config['format_version']}, and hpcopt reads PEtab 1")
            if isinstance(config, dict) and config.get("extensions"):
                raise InputError(f"{path} needs extensions of PEtab, which hpcopt does not read")
            problem = petab.v1.Problem.from_yaml(path.absolute())
            parts = {"SBML model": problem.model, "table of conditions": problem.condition_df}
            parts |= {"table of observables": problem.observable_df, "table of measurements": problem.measurement_df}
            for name in (
                name for name, part in (parts | {"table of parameters": problem.parameter_df}).items() if part is None
            ):
                raise InputError(f"{path} names no {name}")
            _check_numbers(path, "measurements", problem.measurement_df, ("time", "measurement"))
            _check_numbers(path, "parameters", problem.parameter_df, ("lowerBound", "upperBound", "nominalValue"))
            _check_bounds(path, problem.parameter_df)
            is_faulty = petab.v1.lint_problem(problem)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as a PEtab problem: {type(error).__name__}: {error}") from None
    finally:
        log.removeHandler(faults)
        log.propagate = was_propagating
    if is_faulty:
        causes = [one.getMessage() for one in faults.buffer if one.levelno >= logging.ERROR]
        raise InputError(f"{path} is not a valid PEtab problem: {' '.join(one for one in causes if one != 'Not OK')}")
    return problem


def _check_numbers(path: Path, name: str, table: pd.DataFrame, headings: tuple[str, ...]) -> None:
    """The library's own message for text among numbers does not say where it is."""
    for heading in (one for one in headings if one in table):
        cells, numbers = table[heading], pd.to_numeric(table[heading], errors="coerce")
        is_bad = ~np.isfinite(numbers) if heading == "measurement" else numbers.isna()
        for row in np.flatnonzero(cells.notna() & is_bad):
            raise InputError(
                f"{path}: row {row + 2} of the table of {name} has '{cells.iloc[row]}' as its {heading}. "
                "PEtab needs a plain number there, with a decimal point"
            )


def _check_bounds(path: Path, table: pd.DataFrame) -> None:
    """The library would call a blank bound one that lies beyond the other."""
    for heading in (one for one in ("lowerBound", "upperBound") if one in table and "estimate" in table):
        for name in table.index[table[heading].isna() & (pd.to_numeric(table["estimate"], errors="coerce") == 1)]:
            raise InputError(f"{path}: the parameter {name} is to be estimated, but its {heading} is blank")


def parsed(text: Any) -> Formula:
    return _formula_of(sympify_petab(text))


def _formula_of(node: Any) -> Formula:
    if node.is_Symbol:
        return TIME if node.name == "time" else str(node.name)
    if isinstance(node, sympy.logic.boolalg.BooleanAtom):
        return float(bool(node))
    if node.is_number and node.is_extended_real:
        return float(node)
    if isinstance(node, sympy.Piecewise):
        return "piecewise", *(_formula_of(part) for piece in node.args for part in piece.args)
    if isinstance(node, sympy.ITE):
        return "piecewise", *(_formula_of(node.args[at]) for at in (1, 0, 2))
    kind = type(node).__name__
    if (name := _NAMED.get(kind, f"arc{kind[1:]}" if kind.startswith("a") else kind)) not in OPERATIONS:
        raise InputError(f"a formula has {node}, which hpcopt cannot compute")
    return name, *map(_formula_of, node.args)
