"""The parameters of a model or a function, and the `p` through which its code reads them."""

import collections
import functools
import keyword
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import OneOf, Parameter, non_negative
from hpcopt.parameters.arrays import ArrayParameter, ArrayValue, is_array, same_limits

Values = Mapping[str, Any]  # These are all parameters, checked, by their short names.
Shapes = tuple[tuple[int, ...], ...]

FEASIBILITY = {"feasibility": non_negative(1e-5)}  # Whatever has constraints has this parameter.
MAX_STEP = non_negative(0.0)  # Whatever is solved with adaptive steps has this one, unless it has its own of that name.


class Parameterised:
    """Anything with parameters. A copy drops the cached compiled code, since a global may have changed meanwhile."""

    parameters: dict[str, Parameter]

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), functools.cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def defaults(self) -> dict[str, Any]:
        return {name: parameter.default for name, parameter in self.parameters.items()}

    def arguments(self, values: Values) -> Any:
        """Return the `p` that the functions receive."""
        return self._tuple(*(_frozen(values[name]) for name in self._tuple._fields))

    def numpy_arguments(self, values: Values) -> Any:
        """Return a `p` of numpy's floats, which like compiled code divide by zero without raising."""
        return self._tuple(*(np.float64(v) if isinstance(v, float) else v for v in self.arguments(values)))

    def shapes(self, values: Values) -> Shapes:
        """Return the shapes of the array parameters. Code is compiled for each set of them."""
        return tuple(values[name].array.shape for name in self.array_names)

    def has_new_shapes(self, values: Values) -> bool:
        """Tell whether any array has another shape than its default, which the user's code may not be able to take."""
        return any(values[name].array.shape != self.parameters[name].default.array.shape for name in self.array_names)

    def by_shapes(self, purpose: str, values: Values, build: Callable[[], Any]) -> Any:
        """Return what `build` gave when values with these shapes were first met."""
        if (key := (purpose, self.shapes(values))) not in self._built:
            self._built[key] = build()
        return self._built[key]

    @functools.cached_property
    def _built(self) -> dict[tuple[str, Shapes], Any]:
        return {}

    @functools.cached_property
    def array_names(self) -> list[str]:
        return [name for name, parameter in self.parameters.items() if isinstance(parameter, ArrayParameter)]

    @functools.cached_property
    def _tuple(self) -> Any:
        numeric = [name for name, parameter in self.parameters.items() if type(parameter.default) is not str]
        return collections.namedtuple("Parameters", numeric)


def declare(parameters: Mapping[str, Any] | None, standard: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """Join the user's parameters, given as numbers, arrays or Parameter objects, with those that are always there."""
    declared = dict(standard)
    for name, value in (parameters or {}).items():
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name[0] == "_" or name == "name":
            raise InputError(f"{shorten(name)} cannot name a parameter: use letters, digits and _, and not 'name'")
        # A number under the name of a choice of words is the user's own, from before there was that choice.
        is_standard = name in standard and (isinstance(value, str) or not isinstance(standard[name], OneOf))
        parameter = value if isinstance(value, Parameter) else standard[name] if is_standard else Parameter(value)
        if type(parameter) is Parameter and is_array(parameter.default):
            parameter = same_limits(ArrayParameter, parameter)
        default = parameter.check(f"parameters[{name!r}]", getattr(value, "default", value))
        declared[name] = replace(parameter, default=default)
    return declared


def readable(parameters: Mapping[str, Parameter]) -> list[str]:
    """List the names that an argument of the user's function can stand for."""
    return [name for name, one in parameters.items() if not isinstance(one, OneOf) and one is not FEASIBILITY.get(name)]


def flatten(value: Any) -> list[float]:
    """List the numbers of `p` that are in no array."""
    if isinstance(value, tuple):
        return [number for part in value for number in flatten(part)]
    return [] if isinstance(value, np.ndarray) else [value]


def array_entries(p: Any) -> np.ndarray:
    return np.concatenate([np.empty(0), *(value.ravel() for value in p if isinstance(value, np.ndarray))])


def refilled(
    like: Any,
    numbers: Iterator[Any],
    entries: Iterator[Any],
    array: Callable[[Any], Any] = np.array,
    whole: Callable[[Any], Any] = int,
) -> Any:
    """Undo `flatten` and `array_entries`."""
    if isinstance(like, np.ndarray):
        filled = array([next(entries) for _ in range(like.size)]).reshape(like.shape)
        filled.flags.writeable = False
        return filled
    if isinstance(like, tuple):
        return getattr(like, "_make", tuple)([refilled(part, numbers, entries, array, whole) for part in like])
    number = next(numbers)
    return whole(number) if isinstance(like, int) else number


def _frozen(value: Any) -> Any:
    if isinstance(value, ArrayValue):
        return value.array
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
