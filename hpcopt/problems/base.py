"""What all single-objective problems share: named parameters, and what is known of the best cost."""

import collections
import copy
import functools
import keyword
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numba
import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.parameters import Parameter
from hpcopt.problems.callables import Adapted
from hpcopt.problems.landscape import Landscape

Values = Mapping[str, Any]  # every parameter of a problem, checked, by short name


class Trajectory(NamedTuple):
    cost: float
    states: np.ndarray  # (state, time)


class Parameterised:
    parameters: dict[str, Parameter]
    main: Adapted  # the function that messages name

    def as_it_is_now(self) -> Self:
        """A copy that has forgotten what it compiled, since a global that the code reads may have changed."""
        return copy.copy(self)

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        return {
            k: v for k, v in vars(self).items() if not isinstance(getattr(kind, k, None), functools.cached_property)
        }

    def defaults(self) -> dict[str, Any]:
        return {name: parameter.default for name, parameter in self.parameters.items()}

    @functools.cached_property
    def _tuple(self) -> Any:
        numeric = [name for name, parameter in self.parameters.items() if not isinstance(parameter.default, str)]
        return collections.namedtuple("Parameters", numeric)

    def arguments(self, values: Values) -> Any:
        """The `p` that the problem's functions receive."""
        return self._tuple(*(_frozen(values[name]) for name in self._tuple._fields))

    def numpy_arguments(self, values: Values) -> Any:
        """With numpy's floats, which like compiled code divide by zero without raising."""
        return self._tuple(*(np.float64(v) if isinstance(v, float) else v for v in self.arguments(values)))

    @functools.cached_property
    def arguments_type(self) -> Any:
        return numba.typeof(self.arguments(self.defaults()))


class Problem(Parameterised):
    control_names: list[str]
    state_names: Sequence[str] = ()
    best_known: Sequence[tuple[dict[str, Any], float]] = ()  # parameters that differ from the defaults, and the cost
    tolerance = 0.001
    is_continuous = False  # in time

    def times(self, values: Values, samples: int) -> np.ndarray:
        """When the entries of a control or a trajectory apply."""
        return np.linspace(0, values["duration"], samples) if self.is_continuous else np.arange(samples)

    def check(self, values: Values) -> None:
        """Refuse parameters that are valid alone but not together."""

    def rehearse(self, values: Values) -> None:
        """Try the problem's code and compile it, explaining any mistake by file and line."""

    def functions(self) -> list[Callable[..., Any]]:
        """The Python code that decides its costs."""
        return []

    def structure(self) -> object:
        """All else that does, apart from parameters."""
        return None


class BoundedProblem(Problem, ABC):
    """A cost of numbers between bounds. Every solver works on it."""

    @abstractmethod
    def landscape(self, values: Values) -> Landscape: ...

    @abstractmethod
    def cost(self, values: Values, candidate: np.ndarray) -> float: ...

    @abstractmethod
    def in_python(self, values: Values) -> Callable[[np.ndarray], float] | None:
        """The cost by the interpreter, or None if it is that anyway or would take too long."""


def declare(parameters: Mapping[str, Any] | None, standard: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """A problem's own parameters, as numbers or Parameter objects, joined with those every such problem has."""
    declared = dict(standard)
    for name, value in (parameters or {}).items():
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or keyword.iskeyword(name)
            or name[0] == "_"
            or name == "name"
        ):
            raise InputError(f"{shorten(name)} cannot name a parameter: use letters, digits and _, and not 'name'")
        parameter = value if isinstance(value, Parameter) else standard.get(name, Parameter(value))
        default = parameter.check(f"parameters[{name!r}]", getattr(value, "default", value))
        declared[name] = type(parameter)(**vars(parameter) | {"default": default})
    return declared


def flatten(value: Any) -> list[float]:
    return [number for part in value for number in flatten(part)] if isinstance(value, tuple) else [value]


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
