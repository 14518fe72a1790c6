"""`fit.conditions`: the values that parameters had in each of several experiments, which are all fitted together."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from hpcopt.errors import InputError, shorten, suggest
from hpcopt.models.base import Model

Condition = Mapping[str, float | str]  # Each parameter is set to a number, or to the value of another parameter.


class Experiment(NamedTuple):
    """One solve of the model. A condition that is None changes no parameter."""

    condition: str | tuple[str, ...] | None = None  # Several are applied in turn.
    after: str | None = None  # The solve begins at the steady state of this condition, if it names one.
    is_steady: bool = False  # If this is set, the solve goes on to its own steady state, and only that is read.


PLAIN = Experiment()
OF_THE_MODEL = "the model's steady_state"  # This condition stands for what the model itself declares.


def read_conditions(table: Mapping[str, Any], model: Model, others: Collection[str]) -> dict[str, Condition]:
    """`others` are the names that a value may have besides those of the model's parameters."""
    conditions: dict[str, Condition] = {} if model.steady_state is None else {OF_THE_MODEL: model.steady_state}
    for name, given in table.items():
        if not isinstance(given, Mapping):
            raise InputError(f"fit.conditions.{name} = {shorten(given)}: expected a table such as {{ dose = 10 }}")
        conditions[name] = model.checked_changes(f"fit.conditions.{name}", given, others)
    return conditions


def read_experiment(key: str, given: Experiment, conditions: Collection[str], model: Model) -> Experiment:
    for role, name in (("condition", given.condition), ("after", given.after)):
        if isinstance(name, str) and name not in conditions:
            raise InputError(f"{key}.{role} = {name!r} is not in fit.conditions. {suggest(name, conditions)}")
    if (given.after or given.is_steady) and not model.is_continuous:
        raise InputError(f"{key} asks for a steady state, which needs a model in continuous time")
    return given._replace(after=OF_THE_MODEL) if given.after is None and model.steady_state is not None else given
