"""Any cost of a bounded vector: compiled if numba can, interpreted if not."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hpcopt.errors import InputError, shorten
from hpcopt.kernels.cache import digest, once
from hpcopt.kernels.jit import kernel
from hpcopt.kernels.memory import LANES, tuple_reader
from hpcopt.kernels.space import COST_ARGUMENTS, Callback, address_of, finite_or_infinity
from hpcopt.kernels.user_code import translate, uncompiled
from hpcopt.parameters import Parameter, non_negative
from hpcopt.problems import diagnosis
from hpcopt.problems.base import BoundedProblem, Values, declare, flatten
from hpcopt.problems.callables import Adapted, adapt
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
        if (pairs := as_bounds(bounds)) is None:
            raise InputError(f"bounds = {shorten(bounds)}: expected a list of finite (low, high) pairs")
        self._low, self._high = pairs.T
        self.parameters = declare(parameters, {"resolution": non_negative(0.0)})
        self.main = adapt(cost, "cost", ("x", "p"), 1, self.parameters)
        self.control_names = ["x"]
        self.best_known = [] if best_known is None else [({}, Parameter(0).check("best_known", best_known))]

    def functions(self) -> list[Callable[..., Any]]:
        return [self.main.given]

    def structure(self) -> object:
        return self._low.tolist(), self._high.tolist()

    def check(self, values: Values) -> None:
        check_lattice(len(self._low), float(np.max(self._high - self._low)), values["resolution"])

    def rehearse(self, values: Values) -> None:
        p, span = self.arguments(values), self._high - self._low
        for doubt in self.main.doubts:
            warnings.warn(doubt, stacklevel=2)
        for share in (0.5, 0.3, 0.8):
            cost, place = diagnosis.call(self.main, self._low + share * span, p)
            if not diagnosis.is_number(cost):
                raise InputError(f"cost must return one number, but returns {diagnosis.describe(cost)}\n{place}")
            if math.isfinite(cost):
                self.landscape(values)
                return
        diagnosis.call(self.main, self._low + span / 2, p, strict=True)
        raise InputError(f"the cost is NaN or infinite at each of three points tried\n{place}")

    def landscape(self, values: Values) -> Landscape:
        address, callback, cost, p = self._address, None, self.main.call, self.arguments(values)
        if address is None:
            callback = Callback(lambda x: cost(x, p), len(self._low))
            address = callback.address
        numbers = np.array(flatten(p), float)
        space = make_space(address, numbers, self._low[:, None], self._high[:, None], values["resolution"], 1)

        def retrace(x: np.ndarray) -> object:
            return uncompiled(cost)(x, self.numpy_arguments(values))

        return Landscape(space, bool(values["resolution"]), (self._low + self._high) / 2, callback, retrace)

    def cost(self, values: Values, candidate: np.ndarray) -> float:
        return float(self.landscape(values).costs(candidate[None])[0])

    def in_python(self, values: Values) -> Callable[[np.ndarray], float] | None:
        p = self.numpy_arguments(values)
        return None if self._address is None else lambda x: self.main.call(x, p)

    @functools.cached_property
    def _address(self) -> int | None:
        (function, key), kind, size = translate(self.main.call), self.arguments_type, len(self._low)
        read_parameters, key = tuple_reader(kind, 1), digest(key, size, str(kind), kind.fields)

        def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
            p, vector = read_parameters(numbers, 0), np.empty(size)
            for lane in range(used):
                for entry in range(size):
                    vector[entry] = x[entry * LANES + lane]
                costs[lane] = finite_or_infinity(np.float64(function(vector, p)))

        compiled = compiled_or_none(cost, key, COST_ARGUMENTS, self.main)
        return compiled and address_of(compiled)


def as_bounds(pairs: Any) -> np.ndarray | None:
    """Rows of finite (low, high), or None if they are anything else."""
    try:
        bounds = np.array(pairs, float)
        low, high = bounds.T
    except (ValueError, TypeError):
        return None
    return bounds if low.ndim == 1 and np.isfinite(high - low).all() and (low <= high).all() else None


def compiled_or_none(loop: Callable[..., Any], key: str, signature: Any, function: Adapted) -> Any:
    """The loop around a user's function as a kernel or, after a warning, None."""

    def attempt() -> Any:
        compiled = kernel(loop, key)
        try:
            compiled.compile(signature)
        except Exception as error:  # numba raises many kinds on code it does not support
            return diagnosis.compile_failure(error, function)
        return compiled

    if isinstance(outcome := once(key, attempt), str):
        warnings.warn(
            f"{function.name} runs interpreted, so slowly, as numba cannot compile it: {outcome}", stacklevel=2
        )
        return None
    return outcome
