"""How the values of a program depend on the states: on which of them, and whether linearly."""

from hpcopt.system.graph import STATES, TIME, Program

_CONSTANT, _OF_TIME, _LINEAR, _OTHER = range(4)


def states_read(program: Program) -> list[set[int]]:
    """Return the states that each value depends on."""
    masks: list[int] = []
    for operation, operands, detail in program.nodes:
        mask = 1 << detail[1] if operation == "input" and detail[0] == STATES else 0
        for operand in operands:
            mask |= masks[operand]
        masks.append(mask)
    found = (masks[output] for output in program.outputs[:-1])
    return [{state for state in range(mask.bit_length()) if mask >> state & 1} for mask in found]


def are_linear(program: Program) -> list[bool]:
    """Tell for each value whether it is a sum of states with constant factors, and of terms without any state."""
    forms: list[int] = []
    for operation, operands, detail in program.nodes:
        given = [forms[operand] for operand in operands]
        highest = max(given, default=_CONSTANT)
        if operation == "input":
            highest = {STATES: _LINEAR, TIME: _OF_TIME}.get(detail[0], _CONSTANT)
        elif highest == _LINEAR and not keeps_linearity(operation, [form == _CONSTANT for form in given]):
            highest = _OTHER
        forms.append(highest)
    return [forms[output] <= _LINEAR for output in program.outputs[:-1]]


def keeps_linearity(operation: str, are_constant: list[bool]) -> bool:
    """Tell whether an operation on constant and linear operands has a linear result."""
    match operation:
        case "multiply":
            return any(are_constant)
        case "divide":
            return are_constant[1]
        case "where":
            return are_constant[0]
    return operation in ("add", "subtract", "negative")
