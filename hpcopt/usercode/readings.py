"""The ways in which the interpreter may read a model. Compiled code is right if it lies within their range.

A single number may be taken as numpy's float or as Python's, which differ in how their truths add up and in what
raises an error. And rounding may move any number, or the value of any elementary function, by a little.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from hpcopt.usercode.copying import uncompiled

_ROUNDED = {id(getattr(module, name)) for module in (math, np) for name in ("exp", "log", "sin", "cos", "tanh")}
_OF_A_FUNCTION, _OF_A_NUMBER = 1e-15, 1e-12
_SIGNS = [signs for signs in itertools.product((1, -1), repeat=4) if math.prod(signs) == 1]


class Reading(NamedTuple):
    is_plain: bool = False
    signs: tuple[int, ...] = ()  # The errors of successive numbers and function values have these signs.
    of_numbers: float = 0.0  # A state, a control or a parameter gets this relative error.
    whole: Callable[[int], int] = int  # This makes the step's number and the whole-number parameters.

    def numbers(self, values: Iterable[Any]) -> list[Any]:
        if self.of_numbers:
            # A whole number is exact, and is just what an event such as `t >= p.begin` is meant to meet.
            pairs = zip(values, itertools.cycle(self.signs))
            values = [one * (1 + sign * self.of_numbers) if one % 1 else one for one, sign in pairs]
        return list(map(float, values) if self.is_plain else values)

    def time(self, t: Any) -> Any:
        if isinstance(t, int):
            return self.whole(t)
        return float(t) if self.is_plain and isinstance(t, float) else t

    def function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if not self.signs:
            return function
        calls = 0

        def with_error(plain: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
            nonlocal calls
            calls += 1
            return plain(*arguments, **options) * (1 + self.signs[calls % len(self.signs)] * _OF_A_FUNCTION)

        def swap(value: Any) -> Any:
            return (lambda *given, **options: with_error(value, *given, **options)) if id(value) in _ROUNDED else value

        copy = uncompiled(function, swap)

        def from_the_first_sign(*arguments: Any) -> Any:
            nonlocal calls
            calls = 0
            return copy(*arguments)

        return from_the_first_sign


def perturbed(is_plain: bool) -> list[Reading]:
    return [Reading(is_plain, signs, size) for size in (0.0, _OF_A_NUMBER) for signs in _SIGNS]
