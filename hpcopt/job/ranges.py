"""The values of an axis. Ranges are worked out in decimal, so that 0.35 is the very number that typing it gives."""

from decimal import Decimal
from typing import Any

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Flag, OneOf, Parameter, resolve, whole

MOST_VALUES = 1_000_000
SCALE = OneOf("linear", ("linear", "log"))
_KEYS = {"start": Parameter(None), "stop": Parameter(None), "step": Parameter(None), "count": whole(0)}
_KEYS |= {"scale": SCALE, "integer": Flag(False)}


def has_labels(value: Any) -> bool:
    """Tell whether a value is a table of labelled values. A table of numbers alone counts as a misspelt range."""
    if not isinstance(value, dict) or any(key in _KEYS and not is_nested(one) for key, one in value.items()):
        return False
    return not all(isinstance(one, int | float) for one in value.values())


def is_nested(value: Any) -> bool:
    return isinstance(value, list | dict)


def some_text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError
    return value


def axis_values(key: str, value: Any) -> list[Any]:
    """Read a list or a range. `key` is how messages name it."""
    if isinstance(value, dict):
        values = _range(key, value)
        return list(dict.fromkeys(map(round, values))) if value.get("integer") else values
    if not isinstance(value, list) or not value:
        raise InputError(f"{key} = {shorten(value)}: expected a non-empty list, or a range with start, stop and step")
    _check_length(key, len(value))
    return value


def _range(key: str, table: dict[str, Any]) -> list[Any]:
    incomplete = f"{key} = {shorten(table)}: expected start, stop, and either step or count"
    if table and table.keys().isdisjoint(_KEYS):
        raise InputError(f"{incomplete}. To give numbers labels, use [scenarios]")
    spec = resolve(_KEYS, table, key)
    if not {"start", "stop"} <= table.keys() or ("step" in table) == ("count" in table):
        raise InputError(incomplete)
    start, stop = Decimal(str(table["start"])), Decimal(str(table["stop"]))
    if "count" in table:
        _check_length(key, spec["count"])
        return _spaced(key, start, stop, spec["count"], spec["scale"])
    step = Decimal(str(table["step"]))
    if spec["scale"] == "log":
        raise InputError(f"{key}.scale = 'log': expected a count with it, not a step")
    if not step or (stop - start) / step < 0:
        expected = f"expected a step that is not zero and leads from {start} to {stop}"
        raise InputError(f"{key}.step = {table['step']!r}: {expected}")
    count = int((stop - start) / step) + 1
    _check_length(key, count)
    # A finer step leaves the whole numbers as they were. A decimal point in start, or in a whole step, asks for floats.
    has_whole = isinstance(table["start"], int) and (isinstance(table["step"], int) or step != int(step))
    values = (start + index * step for index in range(count))
    return [int(value) if has_whole and value == int(value) else float(value) for value in values]


def _spaced(key: str, start: Decimal, stop: Decimal, count: int, scale: str) -> list[float]:
    if count == 1:
        if start != stop:
            raise InputError(f"{key}.count = 1: expected at least 2, since both ends are included")
        return [float(start)]
    if scale == "linear":
        return [float(start + (stop - start) * index / (count - 1)) for index in range(count)]
    if start <= 0 or stop <= 0:
        raise InputError(f"{key}.scale = 'log': expected start and stop above 0, not {start} and {stop}")
    ratio, values = (stop / start) ** (Decimal(1) / (count - 1)), [start]
    for _ in range(count - 2):
        values.append(values[-1] * ratio)
    return [float(value) for value in (*values, stop)]


def _check_length(key: str, count: int) -> None:
    if count > MOST_VALUES:
        raise InputError(f"{key} has {Decimal(count):.3g} values; the limit for an axis is {MOST_VALUES:,}")
