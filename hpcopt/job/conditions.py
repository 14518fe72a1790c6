"""`when` in [points.ranges]: the points at which a parameter is not sampled, and keeps its default."""

import graphlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.job.rules import UNDECIDED, Rule
from hpcopt.job.sampling import SampledRange
from hpcopt.store.study import Axis, Study


def where_conditions_hold(
    sample: Axis,
    ranges: Mapping[str, SampledRange],
    usual: Mapping[str, Any],
    rest: Study,
    note: Callable[[str], None],
) -> list[list[Any]]:
    """Return the columns of a sample, with None wherever a range's condition does not hold.

    `ranges` and the `usual` values are by full name, and `rest` has the job's fixed values and other axes.
    """
    conditional = {key: one for key, one in ranges.items() if one.when}
    if not conditional:
        return list(sample.columns)
    # Rows are added with every kind of value that a range can give, so that a condition which is valid for one
    # sample is valid for all.
    count, spare = len(sample), 1 + max(1, *(len(one.choices) for one in ranges.values()))
    sampled, actual = dict(sample.parameters), {}
    for key, column in sampled.items():
        possible = (ranges[key].choices or column[:1]) + ([usual[key]] if key in conditional else [])
        actual[key] = column + list(itertools.islice(itertools.cycle(possible), spare))

    def rule(key: str, note: Callable[[str], None]) -> Rule:
        study = replace(rest, axes=(*rest.axes, replace(sample, columns=tuple(actual.values()))))
        return Rule(str(ranges[key].when), study, f"{ranges[key].key}.when", note)

    named = {key: rule(key, lambda _: None).named for key in conditional}
    for key in _in_dependency_order(named, ranges, rest):
        box = (*[slice(0, 1)] * len(rest.axes), slice(0, count))
        truths = rule(key, note).truths(box)
        for point in np.flatnonzero(truths == UNDECIDED).tolist():
            values = {one: actual[one][point] for one in sorted(named[key] & actual.keys())}
            # A default such as "auto" is neither above nor below a number, so there the condition does not hold.
            if not any(_stands_among_numbers(value, actual[one][count:]) for one, value in values.items()):
                where = ", ".join(f"{ranges[one].name}={value!r}" for one, value in values.items())
                raise InputError(
                    f"{ranges[key].key}.when cannot be decided{f' at {where}' * bool(where)}: it compares a number "
                    "that is undefined there, as after a division by zero"
                )
        if not (holds := truths == 1).any():
            note(f"{ranges[key].key}.when holds at no point, so {ranges[key].name} is always {shorten(usual[key])}")
        sampled[key] = [value if is_so else None for value, is_so in zip(sampled[key], holds.tolist(), strict=True)]
        actual[key][:count] = [usual[key] if value is None else value for value in sampled[key]]
    return list(sampled.values())


def _stands_among_numbers(value: Any, possible: list[Any]) -> bool:
    """Tell whether a value is no number though others are. Booleans count, since None is neither true nor false."""
    return not isinstance(value, int | float) and any(isinstance(one, int | float) for one in possible)


def _in_dependency_order(named: Mapping[str, set[str]], ranges: Mapping[str, SampledRange], rest: Study) -> list[str]:
    for key, axis in itertools.product(named, rest.axes):
        if outside := named[key] & {*axis.keys, *axis.parameters}:
            raise InputError(
                f"{ranges[key].key}.when names {min(outside)}, which varies on another axis. All its values share "
                "the same sampled points, so move it to [points.ranges] as { choices = [...] }"
            )
    try:
        return [key for key in graphlib.TopologicalSorter(named).static_order() if key in named]
    except graphlib.CycleError as error:
        first, *others = (ranges[key].name for key in reversed(error.args[1]))
        raise InputError(
            f"the conditions in points.ranges go in a circle: {first} depends on "
            f"{', which depends on '.join(others)}. Remove one `when`"
        ) from None
