"""Copies a user's function for numba to compile, with a cache key that covers all that the function can reach."""

import functools
import inspect
import math
import random
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import overload

from hpcopt.compiler.cache import digest
from hpcopt.kernels import maths
from hpcopt.usercode.copying import Copier
from hpcopt.usercode.scalar.bridge import HELPER, from_kernels


class Translated(NamedTuple):
    function: Any
    key: str


def _stand_in(for_arrays: Any, for_numbers: Any) -> Callable[[Any], Any]:
    call = from_kernels(for_numbers, numba.float64)

    def function(x: Any) -> Any:
        return for_arrays(x)

    @overload(function, jit_options={"forceinline": True, "error_model": "numpy"})
    def choose(x):  # type: ignore[no-untyped-def]  # numba requires the same signature as the lambdas'.
        if isinstance(x, numba.types.Float | numba.types.Integer):
            return lambda x: call((np.float64(x),))
        return lambda x: for_arrays(x)

    return function


# hpcopt's own exp and log give the same bits on every CPU, and let a loop over lanes be vectorised.
_exp, _log = _stand_in(np.exp, maths.exp), _stand_in(np.log, maths.log)
_SWAPS = {id(math.exp): _exp, id(np.exp): _exp, id(math.log): _log, id(np.log): _log}


def translate(function: Callable[..., Any], swap: Callable[[Any], Any] = lambda value: value) -> Translated:
    """An index that is out of range raises in the copy, as it does in Python."""
    copier = Copier(numba.njit(boundscheck=True, **HELPER), lambda value: _SWAPS.get(id(value)) or swap(value))
    translated = copier.copy(function, set())
    key = digest(copier.seen)
    for clone in copier.clones:
        clone.__qualname__ += key  # Compiled code is linked by name, and an edited helper keeps its name.
    return Translated(translated, key)


def translate_model(function: Callable[..., Any]) -> Translated:
    """numba cannot read a generator from a global. Each run seeds them all anyway, so numba's own stands in for it."""
    modules = {np.random.Generator: _generator_module(), np.random.RandomState: np.random, random.Random: random}
    return translate(function, lambda value: modules.get(type(value), value))


@functools.cache
def _generator_module() -> types.ModuleType:
    """Offer the functions of np.random under the names of a Generator's methods. numba names any that it lacks."""
    module = types.ModuleType(np.random.__name__)
    for name, method in inspect.getmembers(np.random.Generator, callable):
        if not name.startswith("_"):
            setattr(module, name, getattr(np.random, "randint" if name == "integers" else name, method))
    return module
