"""What compiled solvers see of a problem: bounds, a lattice, and a cost function that is called by address.

Calling by address costs a nanosecond per block of lanes. In return a solver is compiled once for all problems.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hpcopt.kernels.jit import inlined, kernel
from hpcopt.kernels.memory import LANES, raw

_FLOATS = types.CPointer(types.float64)
# (x, used, costs, numbers): x[j * LANES + lane] is entry j of a lane's candidate, for the first `used` lanes.
# With constraints, `costs` has one more row of LANES for each of their values; see constraints.py.
COST_ARGUMENTS = (_FLOATS, types.intp, _FLOATS, _FLOATS)


class Space(NamedTuple):
    """Entry `step * width + control` of a candidate lies on levels 0 to `top`, `spacing` apart from `low`."""

    address: int
    numbers: np.ndarray  # the problem's parameters, packed for its cost function
    width: int
    steps: int
    low: np.ndarray
    high: np.ndarray
    spacing: np.ndarray
    top: np.ndarray
    stop: np.ndarray  # one flag, which another thread may raise to end a search
    vector: int  # lanes that cost no more than one does
    failed: np.ndarray  # after an exception: the block that raised it, and then how many of its lanes were used
    ceiling: float  # a cost from this up is that of a candidate that is no solution


class CallbackFailed(Exception):
    """An interpreted cost function raised. Its `Callback` holds the exception."""


class Callback:
    """A Python function of one candidate, behind an address that kernels can call. It returns a value for each row."""

    def __init__(self, rows: Callable[[np.ndarray], Sequence[float]], size: int) -> None:
        self.error: BaseException | None = None
        floats = ctypes.POINTER(ctypes.c_double)

        @ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, floats, ctypes.c_ssize_t, floats, floats)
        def call(_result: int, _exception: int, x: Any, used: int, costs: Any, _numbers: Any) -> int:
            block = np.ctypeslib.as_array(x, (size, LANES))
            try:
                for lane in range(used):
                    cost, *constraints = map(float, rows(block[:, lane].copy()))
                    costs[lane] = cost if np.isfinite(cost) else np.inf
                    for row, value in enumerate(constraints, 1):
                        costs[row * LANES + lane] = value
            except BaseException as error:
                self.error = error
                return -1
            return 0

        self._call = call
        self.address = int(ctypes.cast(call, ctypes.c_void_p).value or 0)


def address_of(function: Any, arguments: tuple[Any, ...] = COST_ARGUMENTS) -> int:
    """Compile a kernel for these arguments, or load it from the cache."""
    function.compile(arguments)
    compiled = function.overloads[arguments]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def caller(arguments: tuple[Any, ...]) -> Any:
    """Makes `call(address, values)` for kernels that take these arguments. Their exceptions pass through."""

    @intrinsic
    def call(_: Any, address: Any, values: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            convention = context.call_conv
            function = builder.inttoptr(args[0], ir.PointerType(convention.get_function_type(types.none, arguments)))
            given = cgutils.unpack_tuple(builder, args[1])
            status, _ = convention.call_function(builder, function, types.none, arguments, given)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)

        return types.none(types.intp, types.BaseTuple.from_types(arguments)), emit

    return call


@intrinsic
def _call(_: Any, address: Any, x: Any, used: Any, costs: Any, numbers: Any, failed: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # numba's own calling convention, unlike C's, lets an exception in the user's model through.
        convention = context.call_conv
        kind = ir.PointerType(convention.get_function_type(types.none, COST_ARGUMENTS))
        status, _ = convention.call_function(
            builder, builder.inttoptr(args[0], kind), types.none, COST_ARGUMENTS, args[1:5]
        )
        with builder.if_then(status.is_error, likely=False):
            with builder.if_then(status.is_python_exc):
                convention.return_user_exc(builder, CallbackFailed)
            count = builder.mul(args[6], args[6].type(LANES))
            cgutils.raw_memcpy(builder, args[5], args[1], count, 8)
            builder.store(builder.sitofp(args[2], ir.DoubleType()), builder.gep(args[5], [count]))
            convention.return_status_propagate(builder, status)

    return types.none(types.intp, *COST_ARGUMENTS, _FLOATS, types.intp), emit


@inlined
def evaluate(space: Space, x: Any, used: int, costs: Any) -> None:
    """The costs of the first `used` lanes, with infinity for any that is not finite."""
    if space.stop[0]:
        raise InterruptedError
    _call(space.address, x, used, costs, space.numbers, space.failed, space.width * space.steps)


@inlined
def whole_vectors(space: Space, used: int) -> int:
    """Lanes to compute so that none but a lone one is left to scalar code."""
    return used if used == 1 else (used + space.vector - 1) & -space.vector


@inlined
def finite_or_infinity(cost: float) -> float:
    return cost if abs(cost) < np.inf else np.inf


@inlined
def level(space: Space, entry: int, code: int) -> float:
    value, high = space.low[entry] + code * space.spacing[entry], space.high[entry]
    return value if value < high else high


@kernel
def _evaluate_rows(arrays: Space, rows: np.ndarray, block: np.ndarray, costs: np.ndarray) -> None:
    space, x = raw(arrays), raw(block)
    for first in range(0, len(rows), LANES):
        used = min(LANES, len(rows) - first)
        for lane in range(used):
            row = raw(rows[first + lane])
            for entry in range(rows.shape[1]):
                x[entry * LANES + lane] = row[entry]
        evaluate(space, x, used, raw(costs[first:]))


def evaluate_rows(space: Space, rows: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The cost of each row."""
    costs = np.empty(len(rows))
    _evaluate_rows(space, np.array(rows, float, order="C"), block, costs)
    return costs


@kernel
def _evaluate_varied(arrays: Space, centre: np.ndarray, values: np.ndarray, block: np.ndarray, out: np.ndarray) -> None:
    space, x, size = raw(arrays), raw(block), len(centre)
    for entry in range(size):
        for lane in range(LANES):
            x[entry * LANES + lane] = centre[entry]
    for first in range(0, len(values), LANES):
        used = min(LANES, len(values) - first)
        for lane in range(used):
            x[(first + lane) % size * LANES + lane] = values[first + lane]
        evaluate(space, x, used, raw(out[first:]))
        for lane in range(used):
            x[(first + lane) % size * LANES + lane] = centre[(first + lane) % size]


def evaluate_varied(space: Space, centre: np.ndarray, alternatives: np.ndarray, block: np.ndarray) -> np.ndarray:
    """For each row of alternatives and each entry, the cost of `centre` with that one entry taken from the row."""
    costs = np.empty(alternatives.shape)
    _evaluate_varied(space, np.array(centre, float), alternatives.flatten(), block, costs.ravel())
    return costs
