"""[scenarios] and [together]: axes along which several parameters vary at once."""

from collections.abc import Mapping
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.job.file import flatten_axes
from hpcopt.job.ranges import axis_values

Scenarios = dict[str, dict[str, Any]]  # Each scenario's label leads to the values that it sets.
Lists = dict[str, list[Any]]  # Each parameter's name leads to its values.


def read_scenarios(section: Mapping[str, Any]) -> dict[str, Scenarios]:
    for axis, table in section.items():
        if not isinstance(table, dict) or not table or not all(isinstance(one, dict) for one in table.values()):
            raise InputError(
                f"scenarios.{axis} = {shorten(table)}: expected an axis with a table of parameters under each label, "
                "such as [scenarios.policy] with the lines `none = {}` and `masks = { r0 = 1.5 }`. Equally long lists "
                f"go under [together.{axis}]"
            )
        if not any(table.values()):
            raise InputError(f"scenarios.{axis}: no scenario sets a parameter")
    return {axis: {label: flatten_axes(one) for label, one in table.items()} for axis, table in section.items()}


def read_together(section: Mapping[str, Any]) -> dict[str, Lists]:
    axes = {}
    for axis, table in section.items():
        if not isinstance(table, dict) or not table:
            raise InputError(
                f"together.{axis} = {shorten(table)}: expected an axis with a list or a range for each parameter, "
                "such as [together.course] with the lines `dose = [1, 2]` and `days = [14, 7]`"
            )
        lists = {name: axis_values(f"together.{axis}.{name}", given) for name, given in flatten_axes(table).items()}
        if len(set(map(len, lists.values()))) != 1:
            lengths = ", ".join(f"{name} has {len(values):,}" for name, values in lists.items())
            raise InputError(f"together.{axis}: expected as many values for each parameter, but {lengths}")
        axes[axis] = lists
    return axes


def partly_set(section: Mapping[str, Any]) -> set[str]:
    """Return the parameters that some scenario leaves as they are. The problem's have their short names."""
    found = set[str]()
    for axis in read_scenarios(section).values():
        names = [{name.removeprefix("problem.") for name in one} for one in axis.values()]
        found |= set.union(*names) - set.intersection(*names)
    return found


def parameter_names(scenarios: Mapping[str, Scenarios], together: Mapping[str, Lists]) -> list[str]:
    """List all parameters that these axes set, as the job spells them."""
    tables: list[Mapping[str, Any]] = [one for axis in scenarios.values() for one in axis.values()]
    return list(dict.fromkeys(name for table in (*tables, *together.values()) for name in table))
