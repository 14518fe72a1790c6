"""Parameters that are vectors, matrices or series. A job gives one as a list, or as the name of a table's file."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter

MOST_NUMBERS = 100_000  # One parameter may hold this many.
_LONGEST_LABEL = 60
_KINDS = {1: "a list of numbers", 2: "a list of equally long lists of numbers"}

# A reader takes a file's name or options, the default's shape and the job's key. It gives a label, numbers and a note.
Reader = Callable[[Any, tuple[int, ...], str], tuple[str, np.ndarray, str]]


class ArrayValue(str):
    """The label under which a store and an axis show an array. The numbers go with it, and alone decide the seeds."""

    array: np.ndarray
    digest: str
    note: str  # This says how the array's file was read, if it has one.

    @classmethod
    def of(cls, numbers: np.ndarray, label: str = "", note: str = "") -> Self:
        array = np.array(numbers, float, order="C") + 0.0
        digest = hashlib.sha256(repr(array.shape).encode() + array.astype("<f8").tobytes()).hexdigest()[:16]
        if not label and (array.size > _LONGEST_LABEL or len(label := json.dumps(array.tolist())) > _LONGEST_LABEL):
            label = f"{in_words(array.shape)} #{digest}"
        value, array.flags.writeable = cls(label), False
        value.array, value.digest, value.note = array, digest, note
        return value

    def __reduce__(self) -> Any:
        return type(self).of, (self.array, str(self), self.note)


@dataclass(frozen=True)
class ArrayParameter(Parameter):
    """An array whose every entry must keep to the limits. A value may differ from the default in size, not in rank."""

    read: Reader | None = None

    def expected(self) -> str:
        if not isinstance(self.default, ArrayValue):
            return f"a vector or a matrix with at most {MOST_NUMBERS:,} entries, each {super().expected()}"
        kind = _KINDS[self.default.array.ndim]
        return f"{kind} or a table's file, with at most {MOST_NUMBERS:,} entries, each {super().expected()}"

    def check(self, key: str, value: Any) -> Any:
        if self.read and isinstance(value, str | Mapping) and not isinstance(value, ArrayValue):
            label, numbers, note = self.read(value, self.default.array.shape, key)
            value = ArrayValue.of(numbers, label, note)
        return super().check(key, value)

    def clean(self, value: Any) -> ArrayValue:
        array = np.asarray(value.array if isinstance(value, ArrayValue) else value)
        dimensions = [self.default.array.ndim] if isinstance(self.default, ArrayValue) else _KINDS
        if array.dtype.kind not in "biuf" or array.ndim not in dimensions or not 0 < array.size <= MOST_NUMBERS:
            raise ValueError
        for entry in (array.min(), array.max(), array.flat[np.argmax(np.nan_to_num(array * 1.0) % 1)]):
            super().clean(float(entry))
        return value if isinstance(value, ArrayValue) else ArrayValue.of(array)


def same_limits(kind: type[Parameter], parameter: Parameter) -> Parameter:
    return kind(**{field.name: getattr(parameter, field.name) for field in fields(Parameter)})


def is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def in_words(shape: tuple[int, ...]) -> str:
    return "one number" if not shape else f"{' × '.join(map(str, shape))} number{'s' * (shape != (1,))}"


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, place))}]" if shape else name for place in np.ndindex(shape)]


def with_entries(values: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` updated with `given`, in which a name such as `beta[2]` is one entry of an array."""
    changed, arrays = dict(values), dict[str, np.ndarray]()
    for key, value in given.items():
        name, _, place = key.removesuffix("]").partition("[")
        if not (place and isinstance(values.get(name), ArrayValue)):
            changed[key] = value
            continue
        try:
            arrays.setdefault(name, values[name].array.copy())[tuple(map(int, place.split(",")))] = value
        except (IndexError, ValueError):
            raise InputError(f"{shorten(key)}: problem.{name} has {in_words(values[name].array.shape)}") from None
    return changed | {name: ArrayValue.of(array) for name, array in arrays.items()}
