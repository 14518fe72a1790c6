"""Turns whatever a user's function returns into named texts and arrays, with their dimensions and labels."""

import dataclasses
import datetime
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from hpcopt.errors import InputError, shorten

MOST_NUMBERS = 10_000_000  # One array that a call returns may have so many numbers.
LONGEST_TEXT = 200
_MOST_LEVELS = 10  # Dicts may be nested this deep.
_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]{0,200}[^/\s\x00-\x1f\x7f])?")  # NetCDF allows these names.
_UNFIT_IN_TEXT = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_TAKEN = ("status", "run", "point", "hpcopt")

Labels = tuple[Any, ...] | None


class Form(NamedTuple):
    """A result's name, dimensions and labels, without its numbers or its text."""

    name: str
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    labels: tuple[Labels, ...] = ()
    is_text: bool = False


class Interpreter:
    def __init__(self, arguments: list[str], warn: Callable[[str], None]) -> None:
        self._taken, self._warn = {*_TAKEN, *arguments}, warn
        self.keeps_labels = True  # A store of format version 1 has none; see job/history.py.
        self._scalars: dict[str, Form] = {}

    def parts(self, result: Any) -> tuple[tuple[Form, ...], list[Any]]:
        """Return the form and the content of each thing to store. Raise InputError if the run has failed."""
        forms, values, has_value = [], [], False
        leaves = list(_leaves(result, "")) if _fields(result) else [("", result)]
        for key, value in leaves:
            form = self._scalars.get(key) or self._scalar(key)
            if isinstance(value, float | int) or (value is None and key):
                value = math.nan if value is None else float(value)
                has_value |= value == value
            elif isinstance(value, str):
                text = _text(value, key)
                form, value = (form._replace(is_text=True), text) if text else (form, math.nan)
                has_value |= bool(text)
            else:
                form, value = self._array(form.name, value, f" under {key!r}" if key else "", leaves)
                has_value = has_value or not value.size or not np.isnan(value).all()
            forms.append(form)
            values.append(value)
        if not has_value:
            what = "NaN or empty text" if any(isinstance(value, str) for _, value in leaves) else "NaN"
            raise InputError(f"the function returned {what}" + " under every key" * bool(leaves and leaves[0][0]))
        if len(forms) > 1 and len({form.name for form in forms}) < len(forms):
            keys = [key for key, _ in leaves]
            raise InputError(f"the function returned keys that would share a stored name: {shorten(keys)}")
        return tuple(forms), values

    def _scalar(self, key: str) -> Form:
        if key and not _NAME.fullmatch(key):
            raise InputError(f"the function returned the key {shorten(key)}: expected a name, without '/'")
        is_taken = key in self._taken or re.search(r"_dim\d+$", key)
        self._scalars[key] = Form(f"{key}_result" if is_taken else key or "value")
        return self._scalars[key]

    def _array(self, name: str, value: Any, where: str, leaves: list[tuple[str, Any]]) -> tuple[Form, np.ndarray]:
        axes = None
        if hasattr(value, "dims") or hasattr(value, "axes"):
            if self.keeps_labels:
                value, axes = _unpacked(value)
            else:
                self._warn(
                    f"the store was begun by a release that kept {name!r} by position and dropped its labels, so "
                    "further runs do the same. If the labels vary between runs, its numbers are wrong: use a new store"
                )
        array = _numbers(value, where)
        dims, labels = [], []
        for number, (given, index) in enumerate(axes or [(None, None)] * array.ndim):
            dim = str(given)
            if given is None or not _NAME.fullmatch(dim) or re.fullmatch(r"dim_\d+", dim) or dim in dims:
                dim = f"{name}_dim{number}"
            elif dim in self._taken or dim in (name, *(key for key, _ in leaves)):
                dim = f"{name}_{dim}"
            dims.append(dim)
            labels.append(None if index is None else self._labels(index, dim))
        return Form(name, tuple(dims), array.shape, tuple(labels)), array

    def _labels(self, index: Any, dim: str) -> Labels:
        labels = [_label(label) for label in index.tolist()]
        kinds = set(map(type, labels))
        if kinds == {int, float}:
            labels = list(map(float, labels))
        elif len(kinds) > 1:
            labels = list(map(str, labels))
        if len(set(labels)) == len(labels):
            return tuple(labels)
        self._warn(f"the labels along {dim!r} repeat, so results are stored by position there, without them")
        return None


def _text(value: str, key: str) -> str:
    text = str.strip(value)  # This gives a plain str even for a member of an enumeration.
    if len(text) > LONGEST_TEXT or _UNFIT_IN_TEXT.search(text):
        expected = f"expected a text to be one line of at most {LONGEST_TEXT} characters"
        raise InputError(f"the function returned {shorten(text)}{f' under {key!r}' * bool(key)}: {expected}")
    return text


def _fields(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, float | int | np.ndarray):
        return None
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value) if isinstance(value, SimpleNamespace) else None


def _leaves(value: Any, prefix: str, level: int = 0) -> Iterator[tuple[str, Any]]:
    if level > _MOST_LEVELS:
        raise InputError(f"the function returned dicts that are nested more than {_MOST_LEVELS} deep")
    for key, inner in (_fields(value) or {}).items():
        if not isinstance(key, str | int | np.integer) or key == "":
            raise InputError(f"the function returned the key {shorten(key)}: expected a name or a whole number")
        if _fields(inner) is None:
            yield f"{prefix}{key}", inner
        else:
            yield from _leaves(inner, f"{prefix}{key}.", level + 1)


def _unpacked(value: Any) -> tuple[Any, list[tuple[Any, Any]] | None]:
    """Return the values of a Series, DataFrame or DataArray, and the name and index of each of its axes."""
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if xarray and isinstance(value, xarray.DataArray):
        if any(index.nlevels > 1 for index in value.indexes.values()):
            value = value.unstack()
        return value.values, [(dim, value.indexes.get(dim)) for dim in value.dims]
    if not pandas or not isinstance(value, pandas.Series | pandas.DataFrame):
        return value, None
    levels = [[axis.get_level_values(level) for level in range(axis.nlevels)] for axis in value.axes]
    if all(len(axis) == 1 for axis in levels) or not all(axis.is_unique for axis in value.axes):
        return value, [(axis.name, axis) for axis in value.axes]
    # Each level of a MultiIndex becomes a dimension.
    factors = [[level.factorize(use_na_sentinel=False) for level in axis] for axis in levels]
    shape = [len(labels) for axis in factors for _, labels in axis]
    if math.prod(shape) > MOST_NUMBERS:
        raise InputError(f"the levels of the function's result span {math.prod(shape):,} numbers; reset its index")
    spread = np.full(shape, np.nan)
    places = [codes.reshape(-1, *[1] * (value.ndim - 1 - at)) for at, axis in enumerate(factors) for codes, _ in axis]
    spread[tuple(places)] = _numbers(value, "")
    names = [level.name for axis in levels for level in axis]
    return spread, list(zip(names, (labels for axis in factors for _, labels in axis), strict=True))


def _label(label: Any) -> Any:
    """Convert a label to a value that both JSON and netCDF can hold."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, datetime.datetime) and label == label:
        return label.isoformat().removesuffix("T00:00:00")
    if isinstance(label, bool) or (isinstance(label, int | float) and abs(label) < 2**63):
        return label
    return str(label).replace("\0", " ")


def _numbers(value: Any, where: str) -> np.ndarray:
    """Convert a value to floats, with NaN for what is masked or missing."""
    if pandas := sys.modules.get("pandas"):
        if value is pandas.NA:
            return np.array(np.nan)
        if isinstance(value, pandas.Series | pandas.DataFrame | pandas.api.extensions.ExtensionArray):
            columns = list(value.dtypes) if value.ndim == 2 else [value.dtype]
            if all(column.kind in "biuf" for column in columns):
                value = value.astype(float).to_numpy()
    try:
        array = np.asarray(_unmasked(value))
        if array.dtype.hasobject and array.size and all(map(_is_number_or_none, array.flat)) and value is not None:
            array = array.astype(float)
    except ValueError:  # The lists are ragged.
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        expected = "expected a number, a text, an array of numbers or a dict"
        raise InputError(f"the function returned {shorten(value)}{where}: {expected}")
    if array.size > MOST_NUMBERS:
        raise InputError(f"the function returned {array.size:,} numbers{where}; the limit is {MOST_NUMBERS:,}")
    return array.astype(float)


def _is_number_or_none(value: Any) -> bool:
    return value is None or isinstance(value, int | float | np.integer | np.floating | np.bool_)


def _unmasked(value: Any) -> Any:
    if isinstance(value, list | tuple):
        is_flat = set(map(type, value)) <= {float, int}
        if not is_flat and any(hasattr(part, "axes") or hasattr(part, "dims") for part in value):
            _refuse_unlike(value)
        return value if is_flat else [_unmasked(part) for part in value]
    if type(value) is not np.ndarray and hasattr(value, "filled") and value.dtype.kind in "biuf":
        return value.astype(float).filled(np.nan) if value.ndim else np.nan if value.mask else float(value)
    return value


def _refuse_unlike(parts: Any) -> None:
    """Refuse a list whose members have different labels, since a list loses them."""
    axes = [_unpacked(part)[1] or [] for part in parts]
    if len({tuple(tuple(() if index is None else index) for _, index in one) for one in axes if one}) > 1:
        raise InputError("the function returned a list of results with different labels. Return them in a dict")
