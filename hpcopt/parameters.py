"""Declaring and checking the named values of problems and solvers."""

import math
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hpcopt.errors import InputError, shorten, suggest

_LIMITS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}


@dataclass(frozen=True)
class Parameter:
    """A default value and the values that may replace it: a finite number unless stated otherwise."""

    default: Any
    _: KW_ONLY
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    integer: bool = False

    def expected(self) -> str:
        """The valid values, in words."""
        limits = [
            f"{name.replace('_', ' ')} {limit:.10g}" for name in _LIMITS if (limit := getattr(self, name)) is not None
        ]
        noun = "a whole number" if self.integer else "a finite number"
        return f"{noun}, {' and '.join(limits)}" if limits else noun

    def clean(self, value: Any) -> Any:
        """The value in its one canonical, JSON-ready form. Raises ValueError if it is not valid."""
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise ValueError
        number = float(value) + 0.0
        if not math.isfinite(number) or (self.integer and not number.is_integer()):
            raise ValueError
        for name, holds in _LIMITS.items():
            if (limit := getattr(self, name)) is not None and not holds(number, limit):
                raise ValueError
        return int(value) if self.integer else number  # type: ignore[call-overload]

    def check(self, key: str, value: Any) -> Any:
        """Like `clean`, with an error that names the key, the value and what was expected."""
        try:
            return self.clean(value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{key} = {shorten(value)}: expected {self.expected()}") from None


@dataclass(frozen=True)
class Choice(Parameter):
    """One of a few words."""

    choices: tuple[str, ...] = ()

    def expected(self) -> str:
        return "one of " + ", ".join(map(repr, self.choices))

    def clean(self, value: Any) -> Any:
        if value not in self.choices:
            raise ValueError
        return value


@dataclass(frozen=True)
class Flag(Parameter):
    def expected(self) -> str:
        return "true or false"

    def clean(self, value: Any) -> Any:
        if not isinstance(value, bool):
            raise ValueError
        return value


@dataclass(frozen=True)
class Parsed(Parameter):
    """Any other kind of value: `parse` returns it JSON-ready or raises ValueError, and `meaning` describes it."""

    parse: Callable[[Any], Any] = str
    meaning: str = "text"

    def expected(self) -> str:
        return self.meaning

    def clean(self, value: Any) -> Any:
        return self.parse(value)


def probability(default: float) -> Parameter:
    return Parameter(default, at_least=0, at_most=1)


def non_negative(default: float) -> Parameter:
    return Parameter(default, at_least=0)


def whole(default: int, at_least: int = 1, at_most: int = 10**9) -> Parameter:
    return Parameter(default, at_least=at_least, at_most=at_most, integer=True)


def resolve(declared: Mapping[str, Parameter], given: Mapping[str, Any], section: str) -> dict[str, Any]:
    """Every declared name with its checked value, or its default where none is given."""
    for name in given:
        if name not in declared:
            raise InputError(f"unknown key {section}.{name} = {shorten(given[name])}. {suggest(name, declared, given)}")
    return {
        name: parameter.check(f"{section}.{name}", given[name]) if name in given else parameter.default
        for name, parameter in declared.items()
    }
