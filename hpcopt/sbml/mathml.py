"""Turns libSBML's trees of MathML into formulas."""

import math
from collections.abc import Mapping
from typing import Any

import libsbml

from hpcopt.errors import InputError
from hpcopt.sbml.formulas import OPERATIONS, RATE, TIME, Formula, substituted

_NAMED = {
    "PLUS": "add", "TIMES": "multiply", "DIVIDE": "divide", "POWER": "power", "FUNCTION_POWER": "power",
    "FUNCTION_ABS": "absolute", "FUNCTION_CEILING": "ceil", "FUNCTION_LN": "log", "FUNCTION_REM": "fmod",
    "FUNCTION_MIN": "minimum", "FUNCTION_MAX": "maximum", "RELATIONAL_EQ": "equal", "RELATIONAL_NEQ": "not_equal",
    "RELATIONAL_LT": "less", "RELATIONAL_LEQ": "less_equal", "RELATIONAL_GT": "greater",
    "RELATIONAL_GEQ": "greater_equal",
}  # fmt: skip
# All other operations are called just as libSBML calls them.
_OPERATIONS = {
    code: name
    for name in OPERATIONS
    for kind in ("", "FUNCTION_")
    if (code := getattr(libsbml, f"AST_{kind}{name.upper()}", 0))
} | {getattr(libsbml, f"AST_{kind}"): name for kind, name in _NAMED.items()}
_COMPOUND: dict[int, Any] = {
    libsbml.AST_MINUS: lambda *operands: ("subtract" if len(operands) == 2 else "negative", *operands),
    libsbml.AST_FUNCTION_LOG: lambda base, x: ("log10", x) if base == 10 else ("divide", ("log", x), ("log", base)),
    libsbml.AST_FUNCTION_ROOT: lambda degree, x: ("power", x, ("divide", 1.0, degree)),
    libsbml.AST_FUNCTION_QUOTIENT: lambda top, bottom: ("trunc", ("divide", top, bottom)),
    libsbml.AST_FUNCTION_RATE_OF: lambda name: (RATE, name),
    libsbml.AST_LOGICAL_IMPLIES: lambda premise, conclusion: ("logical_or", ("logical_not", premise), conclusion),
    libsbml.AST_NAME_TIME: lambda: TIME,
    libsbml.AST_NAME_AVOGADRO: lambda: 6.02214179e23,  # SBML fixes this value.
    libsbml.AST_CONSTANT_E: lambda: math.e,
    libsbml.AST_CONSTANT_PI: lambda: math.pi,
    libsbml.AST_CONSTANT_TRUE: lambda: 1.0,
    libsbml.AST_CONSTANT_FALSE: lambda: 0.0,
}


def formula_of(node: Any, functions: Mapping[str, Any], calling: tuple[str, ...] = ()) -> Formula:
    """Calls of the file's own `functions` are written out."""
    kind, name = node.getType(), node.getName()
    if node.isNumber():
        return float(node.getValue())
    if kind == libsbml.AST_NAME:
        return str(name)
    if kind == libsbml.AST_FUNCTION_DELAY:
        raise InputError("a delay, which hpcopt cannot simulate")
    operands = [formula_of(node.getChild(at), functions, calling) for at in range(node.getNumChildren())]
    if kind == libsbml.AST_FUNCTION:
        if name in calling or name not in functions or functions[name].getBody() is None:
            raise InputError(f"a call of {name}, which {'calls itself' if name in calling else 'is not defined'}")
        own = functions[name]
        arguments = [own.getArgument(at).getName() for at in range(own.getNumArguments())]
        if len(arguments) != len(operands):
            raise InputError(f"a call of {name} with {len(operands)} arguments, where it takes {len(arguments)}")
        body = formula_of(own.getBody(), functions, (*calling, name))
        return substituted(body, dict(zip(arguments, operands, strict=True)))
    if kind not in _COMPOUND and kind not in _OPERATIONS:
        raise InputError(f"the function {name}, which hpcopt does not have")
    if not node.hasCorrectNumberArguments() and kind not in (libsbml.AST_FUNCTION_PIECEWISE, libsbml.AST_FUNCTION_MIN):
        raise InputError(f"{name or node.getCharacter()} with {len(operands)} arguments, which is not valid")
    return _COMPOUND[kind](*operands) if kind in _COMPOUND else (_OPERATIONS[kind], *operands)
