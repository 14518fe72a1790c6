"""The problem of minimising any function of a bounded vector: compiled if numba can, interpreted if not."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcopt.errors import InputError
from hpcopt.kernels.cache import digest
from hpcopt.kernels.memory import LANES, offset, tuple_reader
from hpcopt.kernels.scales import natural
from hpcopt.kernels.space import COST_ARGUMENTS, Callback, address_of, finite_or_infinity
from hpcopt.kernels.user_code import translate, uncompiled
from hpcopt.parameters import Parameter, non_negative
from hpcopt.problems.base import Facts, Outputs, Problem
from hpcopt.problems.landscape import KernelLandscape, Landscape
from hpcopt.problems.variables import Bounds, Variables, check_lattice, parse_bounds, variables_of
from hpcopt.usercode import diagnosis
from hpcopt.usercode.arguments import Values, declare, flatten
from hpcopt.usercode.callables import Adapted, adapt
from hpcopt.usercode.compiling import compiled_or_none


class CostFunction(Problem):
    """The problem of minimising a function of a vector.

    Args:
        cost: `cost(x)` or `cost(x, p)` takes a numpy vector with an entry for each bound, and returns a number.
        bounds: A (low, high) pair or a `Range` for each entry, in a list or in a dict by name.
        parameters: Each name in `p` and its default, as a number or a `Parameter`. A job can set or sweep them.
            `resolution` (0, which is none), the spacing of the values of linear variables, is always there.
        best_known: The best cost at the default parameters, against which hits are counted.

    Example:
        >>> def bowl(x, p):
        ...     return (x[0] - p.centre) ** 2 + x[1] ** 2
        >>> problem = hpcopt.CostFunction(bowl, {"a": (-5, 5), "b": (1, 2)}, parameters={"centre": 3})
        >>> {name: round(value, 6) for name, value in hpcopt.solve(problem, "lbfgs").variables.items()}
        {'a': 3.0, 'b': 1.0}
    """

    code: Adapted

    def __init__(
        self,
        cost: Callable[..., float],
        bounds: Bounds,
        *,
        parameters: Mapping[str, float | Parameter] | None = None,
        best_known: float | None = None,
    ) -> None:
        self._ranges, self._is_named = parse_bounds(bounds), isinstance(bounds, Mapping)
        self.parameters = declare(parameters, {"resolution": non_negative(0.0)})
        self.code = adapt(cost, "cost", ("x", "p"), 1, self.parameters)
        self.best_known = [] if best_known is None else [({}, Parameter(0).check("best_known", best_known))]

    def facts(self) -> Facts:
        labels = {"control": ["x"], "state": [], "parameter": list(self._ranges)}
        return Facts(labels, details={"continuous": False, "named": self._is_named})

    def functions(self) -> list[Callable[..., Any]]:
        return [self.code.given]

    def structure(self) -> object:
        return repr(self._ranges)

    def check(self, values: Values) -> None:
        variables = self._variables
        widest = float(np.max((variables.high - variables.low) * ~variables.is_log * ~variables.is_integer))
        check_lattice(variables.size, widest, values["resolution"])

    def try_out(self, values: Values) -> None:
        p, variables = self.arguments(values), self._variables
        trials = variables.natural(variables.lower + np.outer([0.5, 0.3, 0.8], variables.upper - variables.lower))
        for doubt in self.code.doubts:
            warnings.warn(doubt, stacklevel=2)
        for trial in trials:
            cost, place = diagnosis.call(self.code, trial.copy(), p)
            if not diagnosis.is_number(cost):
                raise InputError(f"cost must return one number, but returns {diagnosis.describe(cost)}\n{place}")
            if math.isfinite(cost):
                self.landscape(values)
                return
        diagnosis.call(self.code, trials[0], p, strict=True)
        raise InputError(f"the cost is NaN or infinite at each of three points tried\n{place}")

    def landscape(self, values: Values) -> KernelLandscape:
        resolution = values["resolution"]
        return self._landscape(values, variables_of(self._ranges, resolution) if resolution else self._variables)

    def cost(self, values: Values, natural: np.ndarray) -> float:
        as_they_are = Variables(self._variables.low, self._variables.high)
        return float(self._landscape(values, as_they_are).costs(natural[None])[0])

    def in_python(self, values: Values) -> Callable[[np.ndarray], float] | None:
        p = self.numpy_arguments(values)
        return None if self._address is None else lambda x: self.code.call(self._variables.natural(x), p)

    def candidate(self, values: Values, given: Any, key: str, is_guess: bool) -> np.ndarray:
        return self._variables.parsed(given, key, fill=is_guess)

    def outputs(self, values: Values, landscape: Landscape, solutions: np.ndarray) -> Outputs:
        found = landscape.variables.natural(solutions[0])
        named: Outputs = {"best_parameters": (("parameter",), found)} if self._is_named else {}
        return {"best_controls": (("control", "step"), found[None])} | named

    def _landscape(self, values: Values, variables: Variables) -> KernelLandscape:
        function, p = self.code.call, self.arguments(values)
        cost = self._address or Callback(lambda x: function(variables.natural(x), p), variables.size)

        def retrace(x: np.ndarray) -> object:
            return uncompiled(function)(variables.natural(x), self.numpy_arguments(values))

        return KernelLandscape(variables, cost, np.append(flatten(p), variables.table), 1, retrace)

    @functools.cached_property
    def _variables(self) -> Variables:
        return variables_of(self._ranges)

    @functools.cached_property
    def _address(self) -> int | None:
        (function, key), kind, size = translate(self.code.call), self.arguments_type, len(self._ranges)
        read_parameters, is_natural = tuple_reader(kind, 1), self._variables.is_natural
        table_start = len(flatten(self.arguments(self.defaults())))

        def cost(x: Any, used: int, costs: Any, numbers: Any) -> None:
            p, table, vector = read_parameters(numbers, 0), offset(numbers, table_start), np.empty(size)
            for lane in range(used):
                for entry in range(size):
                    value = x[entry * LANES + lane]
                    vector[entry] = value if is_natural else natural(table, entry, value)
                costs[lane] = finite_or_infinity(np.float64(function(vector, p)))

        key = digest(key, size, is_natural, str(kind), kind.fields)
        compiled = compiled_or_none(cost, key, COST_ARGUMENTS, self.code)
        return compiled and address_of(compiled)
