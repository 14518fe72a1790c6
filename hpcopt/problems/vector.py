"""Any cost of a bounded vector: compiled if numba can, interpreted if not."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.kernels.cache import digest
from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, tuple_reader
from hpcopt.kernels.space import Callback, address_of, finite_or_infinity
from hpcopt.kernels.user_code import translate
from hpcopt.parameters import Parameter, non_negative
from hpcopt.problems import diagnosis
from hpcopt.problems.base import BoundedProblem, Values, declare, flatten
from hpcopt.problems.landscape import Landscape, check_lattice, make_space


class CostFunction(BoundedProblem):
    """`cost(x[, p])` takes a numpy vector with one entry per (low, high) pair in `bounds`, and returns a number."""

    def __init__(
        self,
        cost: Callable[..., float],
        bounds: Sequence[tuple[float, float]],
        *,
        parameters: Mapping[str, Any] | None = None,
        best_known: float | None = None,
    ) -> None:
        self._cost = cost
        self._takes_parameters = diagnosis.arity(cost, "cost", {1: "(x)", 2: "(x, p)"}) == 2
        if (pairs := as_bounds(bounds)) is None:
            raise InputError(f"bounds = {shorten(bounds)}: expected a list of finite (low, high) pairs")
        self._low, self._high = pairs.T
        self.parameters = declare(parameters, {"resolution": non_negative(0.0)})
        self.control_names = ["x"]
        self.best_known = [] if best_known is None else [({}, Parameter(0).check("best_known", best_known))]

    def functions(self) -> list[Callable[..., Any]]:
        return [self._cost]

    def structure(self) -> object:
        return self._low.tolist(), self._high.tolist()

    def check(self, values: Values) -> None:
        check_lattice(len(self._low), float(np.max(self._high - self._low)), values["resolution"])

    def rehearse(self, values: Values) -> None:
        rest, span = self._rest(values), self._high - self._low
        for share in (0.5, 0.3, 0.8):
            cost, place = diagnosis.call(self._cost, self._low + share * span, *rest)
            if not diagnosis.is_number(cost):
                raise InputError(f"cost must return one number, but returns {diagnosis.describe(cost)}\n{place}")
            if math.isfinite(cost):
                self.landscape(values)
                return
        diagnosis.call(self._cost, self._low + span / 2, *rest, strict=True)
        raise InputError(f"the cost is NaN or infinite at each of three points tried\n{place}")

    def landscape(self, values: Values) -> Landscape:
        address, callback = self._address, None
        if address is None:
            cost, rest = self._cost, self._rest(values)
            callback = Callback(lambda x: cost(x, *rest), len(self._low))
            address = callback.address
        numbers = np.array(flatten(self.arguments(values)), float)
        space = make_space(address, numbers, self._low[:, None], self._high[:, None], values["resolution"])
        return Landscape(space, bool(values["resolution"]), (self._low + self._high) / 2, callback)

    def cost(self, values: Values, candidate: np.ndarray) -> float:
        return float(self.landscape(values).costs(candidate[None])[0])

    def _rest(self, values: Values) -> list[Any]:
        return [self.arguments(values)] if self._takes_parameters else []

    @functools.cached_property
    def _address(self) -> int | None:
        given, key = translate(self._cost)
        function = given if self._takes_parameters else inlined(lambda x, p: given(x))
        read_parameters, size = tuple_reader(self.arguments_type, 1), len(self._low)

        def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
            p, vector = read_parameters(numbers, 0), np.empty(size)
            for lane in range(used):
                for entry in range(size):
                    vector[entry] = x[entry * LANES + lane]
                costs[lane] = finite_or_infinity(np.float64(function(vector, p)))

        try:
            return address_of(kernel(cost, digest(key, size, str(self.arguments_type), self.arguments_type.fields)))
        except Exception as error:  # numba raises many kinds on code it does not support
            warn_interpreted(error, self._cost)
            return None


def as_bounds(pairs: Any) -> np.ndarray | None:
    """Rows of finite (low, high), or None if they are anything else."""
    try:
        bounds = np.array(pairs, float)
        low, high = bounds.T
    except (ValueError, TypeError):
        return None
    return bounds if low.ndim == 1 and np.isfinite(high - low).all() and (low <= high).all() else None


def warn_interpreted(error: Exception, function: Callable[..., Any]) -> None:
    cause = diagnosis.compile_failure(error, function)
    warnings.warn(f"{function.__name__} runs interpreted, so slowly, as numba cannot compile it: {cause}", stacklevel=2)
