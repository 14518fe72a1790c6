"""The axis of sampled or listed points: the values that runs get, and coordinates that a netCDF file can hold.

A coordinate has values of one type. Where a default such as "auto" stands among numbers it has NaN, and any other
mixture becomes texts. The axis then keeps the values themselves behind those, as it does behind labels.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from hpcopt.parameters import WrittenWhole
from hpcopt.store.study import Axis, is_written_out, token


def checked_by_kind(values: list[Any], check: Callable[[list[Any]], list[Any]]) -> list[Any]:
    """Check numbers, texts and booleans apart, since choices may mix them. A None stays as it is."""
    if len(set(map(type, values))) == 1 and values[0] is not None:
        return check(values)
    checked = list(values)
    for kind in (float, str, bool):
        if places := [place for place, value in enumerate(values) if _kind(value) is kind]:
            for place, value in zip(places, check([values[place] for place in places]), strict=True):
                checked[place] = value
    return checked


def filled(axis: Axis, written: dict[str, list[Any]], usual: Mapping[str, Any]) -> tuple[Axis, dict[str, list[Any]]]:
    """Put the `usual` value for each None, and keep only one of the points that then coincide.

    `written` has the values as the job writes them, by full name. Those of the points that are left are returned too,
    unless the axis itself has them.
    """
    values = {key: _with_default(column, usual.get(key)) for key, column in axis.parameters.items()}
    written = {key: _with_default(column, usual.get(key)) for key, column in written.items()}
    values, written = without_repeats(values, written)
    columns = tuple(_coordinate(column, usual.get(key)) for key, column in values.items())
    if all(shown is column for shown, column in zip(columns, values.values(), strict=True)):
        return replace(axis, columns=columns), written
    for key in filter(is_written_out, values):
        pairs = zip(written[key], values[key], strict=True)
        values[key] = [int(given) if type(given) in (int, WrittenWhole) else value for given, value in pairs]
    return replace(axis, columns=columns, labelled=values), {}


def without_repeats(*tables: dict[str, list[Any]]) -> list[dict[str, list[Any]]]:
    """Drop from each table of columns the rows that repeat an earlier one in the first table."""
    tokens = [column if _is_uniform(column) else list(map(token, column)) for column in tables[0].values()]
    first: dict[tuple[Any, ...], int] = {}
    for place, row in enumerate(zip(*tokens, strict=True)):
        first.setdefault(row, place)
    if len(first) == len(tokens[0]):
        return list(tables)
    return [{key: [column[place] for place in first.values()] for key, column in one.items()} for one in tables]


def _with_default(column: list[Any], default: Any) -> list[Any]:
    return [default if value is None else value for value in column] if None in column else column


def _kind(value: Any) -> type | None:
    if isinstance(value, bool | str):
        return bool if isinstance(value, bool) else str
    return float if isinstance(value, int | float) else None


def _is_uniform(column: list[Any]) -> bool:
    """Tell whether a column can be stored as it is. A default of 0 among fractions cannot: its runs need an int."""
    types = set(map(type, column))
    if types == {float}:
        return all(map(math.isfinite, column))
    if types == {int}:
        return max(map(abs, column)) < 2**63
    return types == {bool} or all(issubclass(one, str) for one in types)


def _coordinate(column: list[Any], default: Any) -> list[Any]:
    if _is_uniform(column):
        return column
    are_numbers = [_kind(value) is float and abs(value) < 1e308 for value in column]
    others = {token(value) for value, is_number in zip(column, are_numbers, strict=True) if not is_number}
    if any(are_numbers) and others <= {token(default)}:
        return [float(value) if is_number else math.nan for value, is_number in zip(column, are_numbers, strict=True)]
    return [str(value) if value is None or isinstance(value, str) else json.dumps(value) for value in column]
