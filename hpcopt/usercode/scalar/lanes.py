"""Compiles a model's function that cannot be traced, as a loop over lanes that a graph can call."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from hpcopt.compiler import backend
from hpcopt.compiler.cache import digest, once
from hpcopt.kernels.memory import LANES
from hpcopt.usercode.callables import Adapted
from hpcopt.usercode.scalar.bridge import HELPER, POINTER, address_in, exported, offset, reader, store_values
from hpcopt.usercode.scalar.cache import cached
from hpcopt.usercode.scalar.failures import model_failure
from hpcopt.usercode.scalar.translation import translate_model


def over_lanes(
    function: Callable[..., Any], examples: tuple[Any, ...], count: int, code: Adapted
) -> tuple[str, Callable[[], object]]:
    """Return the loop's symbol, and a function that compiles and links the loop.

    The user's function takes arguments like the examples, and returns `count` numbers. Messages name `code`.
    """
    (compiled, key), (read, reader_key) = translate_model(function), reader(examples, LANES)
    symbol = f"opaque{digest(key, reader_key, count)}"

    def loop(operands: Any, results: Any, used: int, arrays: Any) -> None:
        for lane in range(used):
            store_values(offset(results, lane), LANES, count, compiled(*read(offset(operands, lane), arrays)))

    def link() -> object:
        loop.__qualname__ += symbol
        entry = cached(exported(symbol, numba.njit(**HELPER)(loop), (POINTER, POINTER, numba.int64, POINTER)), symbol)
        try:
            entry.compile(())
        except (NumbaError, UnsupportedBytecodeError, NotImplementedError) as error:
            raise model_failure(error, code) from None
        backend.add_symbol(symbol, address_in(entry, symbol))
        return entry

    return symbol, lambda: once(symbol, link)
