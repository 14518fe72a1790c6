"""Declaring and checking the named values of problems and solvers."""

import inspect
import math
import numbers
import operator
import tomllib
from collections.abc import Callable, Collection, Container, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hpcopt.errors import InputError, shorten, suggest

UNSET = object()  # This stands for a default that is absent, or that cannot be stored.
_LIMITS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}


class WrittenWhole(float):
    """A number that a table writes without a decimal point, in a column that also has fractions."""


@dataclass(frozen=True)
class Parameter:
    """A parameter's default value, and the values that a job may give it instead.

    Args:
        default: A finite number.
        at_least, above: Lower limits, with and without the limit itself.
        at_most, below: Upper limits, with and without the limit itself.
        integer: Whether it is a whole number. Your code then receives an `int`, and otherwise a `float`.

    Example:
        >>> terms = hpcopt.Parameter(3, at_least=1, integer=True)
        >>> problem = hpcopt.CostFunction(lambda x, p: x[0] ** p.terms, [(0, 2)], parameters={"terms": terms})
        >>> hpcopt.cost(problem, [2], terms=4)
        16.0
    """

    default: Any
    _: KW_ONLY
    at_least: float | None = None
    above: float | None = None
    at_most: float | None = None
    below: float | None = None
    integer: bool = False

    def expected(self) -> str:
        """Describe the valid values."""
        given = {name.replace("_", " "): getattr(self, name) for name in _LIMITS}
        limits = [f"{words} {limit:.10g}" for words, limit in given.items() if limit is not None]
        noun = "a whole number" if self.integer else "a finite number"
        return f"{noun}, {' and '.join(limits)}" if limits else noun

    def clean(self, value: Any) -> Any:
        """Return the value in its canonical form, which JSON can hold. Raise ValueError if it is not valid."""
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
        """Clean the value, or raise an InputError that names the key, the value and what was expected."""
        try:
            return self.clean(value)
        except InputError:
            raise
        except (ValueError, TypeError, OverflowError):
            raise InputError(f"{key} = {shorten(value)}: expected {self.expected()}") from None


@dataclass(frozen=True)
class OneOf(Parameter):
    """A parameter that is one of a few words."""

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
    """A parameter of any other kind, which `meaning` describes. `parse` cleans a value, or raises ValueError."""

    parse: Callable[[Any], Any] = str
    meaning: str = "text"

    def expected(self) -> str:
        return self.meaning

    def clean(self, value: Any) -> Any:
        return self.parse(value)


def optional(parameter: Parameter, word: str | None = None) -> Parameter:
    """Return a parameter that also takes `word`, such as "auto" or None, and has that as its default."""
    meaning = parameter.expected() + (f", or {word!r}" if word else "")
    return Parsed(
        word, lambda value: word if value == word else parameter.clean(value), meaning, integer=parameter.integer
    )


def plain(value: Any) -> Any:
    """Return a copy that is made only of what JSON can hold, or raise ValueError."""
    if type(value) is float and math.isfinite(value):  # This spares sampled points the slow tests below.
        return value
    if value is None or isinstance(value, bool | str):
        return value
    if type(value).__module__ == "numpy" and type(value).__name__ == "bool":
        return bool(value)
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real) and not math.isnan(value):
        return float(value)
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: plain(part) for key, part in value.items()}
    raise ValueError


def argument(default: Any) -> Parameter:
    """Declare a keyword argument of a user's function, which may be given any plain value."""
    try:
        default = plain(default)
    except ValueError:
        default = UNSET
    return Parsed(default, plain, "a number other than NaN, text, true or false, or a list or table of those")


def keyword_defaults(signature: Collection[inspect.Parameter], mentioned: Collection[str]) -> dict[str, Any]:
    """Return a function's keywords with their defaults. One with **keywords also takes all that a job mentions."""
    named = {one.name: one.default for one in signature if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)}
    takes_any = any(one.kind is one.VAR_KEYWORD for one in signature)
    return dict.fromkeys(mentioned if takes_any else (), inspect.Parameter.empty) | named


def is_same(value: Any, default: Any) -> bool:
    return type(value) is type(default) and value == default


def probability(default: float) -> Parameter:
    return Parameter(default, at_least=0, at_most=1)


def non_negative(default: float) -> Parameter:
    return Parameter(default, at_least=0)


def whole(default: int, at_least: int = 1, at_most: int = 10**9) -> Parameter:
    return Parameter(default, at_least=at_least, at_most=at_most, integer=True)


def refuse_unknown(table: Mapping[str, Any], valid: Collection[str], section: str, in_use: Container[str] = ()) -> None:
    for key, value in table.items():
        if key not in valid:
            raise InputError(f"unknown key {section}.{key} = {shorten(value)}. {suggest(key, valid, in_use)}")


def resolve(declared: Mapping[str, Parameter], given: Mapping[str, Any], section: str) -> dict[str, Any]:
    """Return every declared name with its checked value, or with its default if none is given."""
    refuse_unknown(given, declared, section, in_use=given)
    return {
        name: parameter.check(f"{section}.{name}", given[name]) if name in given else parameter.default
        for name, parameter in declared.items()
    }


def parse_assignments(assignments: list[str], option: str) -> dict[str, Any]:
    """Parse a command line's `key=value` pairs. A value that is not valid TOML is kept as text."""
    parsed = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{option} {shorten(assignment)}: expected key=value")
        try:
            parsed[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            parsed[key.strip()] = text.strip()
    return parsed
