"""The parameters of a model or a function, and the `p` through which its code reads them."""

import collections
import functools
import keyword
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numba
import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter

Values = Mapping[str, Any]  # every parameter, checked, by short name


class Parameterised:
    """Its cached properties hold compiled code. A copy drops them, since a global may have changed meanwhile."""

    parameters: dict[str, Parameter]

    def __getstate__(self) -> dict[str, Any]:
        cached = {name for name in vars(self) if isinstance(getattr(type(self), name, None), functools.cached_property)}
        return {name: value for name, value in vars(self).items() if name not in cached}

    def defaults(self) -> dict[str, Any]:
        return {name: parameter.default for name, parameter in self.parameters.items()}

    def arguments(self, values: Values) -> Any:
        """The `p` that the functions receive."""
        return self._tuple(*(_frozen(values[name]) for name in self._tuple._fields))

    def numpy_arguments(self, values: Values) -> Any:
        """With numpy's floats, which like compiled code divide by zero without raising."""
        return self._tuple(*(np.float64(v) if isinstance(v, float) else v for v in self.arguments(values)))

    @functools.cached_property
    def arguments_type(self) -> Any:
        return numba.typeof(self.arguments(self.defaults()))

    @functools.cached_property
    def _tuple(self) -> Any:
        numeric = [name for name, parameter in self.parameters.items() if not isinstance(parameter.default, str)]
        return collections.namedtuple("Parameters", numeric)


def declare(parameters: Mapping[str, Any] | None, standard: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """The user's own parameters, as numbers or Parameter objects, joined with those that are always there."""
    declared = dict(standard)
    for name, value in (parameters or {}).items():
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name[0] == "_" or name == "name":
            raise InputError(f"{shorten(name)} cannot name a parameter: use letters, digits and _, and not 'name'")
        parameter = value if isinstance(value, Parameter) else standard.get(name, Parameter(value))
        default = parameter.check(f"parameters[{name!r}]", getattr(value, "default", value))
        declared[name] = replace(parameter, default=default)
    return declared


def flatten(value: Any) -> list[float]:
    return [number for part in value for number in flatten(part)] if isinstance(value, tuple) else [value]


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
