"""Python's int, with a record of the powers that numba's int gets wrong.

A model that draws is always left to numba, and the interpreter cannot repeat its draws to compare the results. So the
interpreter runs it with these as the step's number and as whole-number parameters.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

from hpcopt.introspection.tracebacks import caller


class WatchedInt(int):
    faults: ClassVar[dict[tuple[str, int], str]] = {}  # This holds the first wrong power on each line of the user's.

    def __neg__(self) -> int:
        return WatchedInt(-int(self))


def _watched(plain: Callable[[int, int], Any], is_reflected: bool) -> Callable[[int, Any], Any]:
    def method(self: int, other: Any) -> Any:
        if not isinstance(other, int):
            return NotImplemented
        left, right = (int(other), int(self)) if is_reflected else (int(self), int(other))
        result = plain(left, right)
        if plain is operator.pow and right < 0:
            if abs(left) > 1:
                WatchedInt.faults.setdefault(caller(), f"{left}**{right}, which compiled code makes 0")
            return result
        # Only a power counts, since a hash's products may overflow and still leave the right remainder.
        if plain is operator.pow and not -(2**63) <= result < 2**63:
            WatchedInt.faults.setdefault(caller(), f"{left}**{right}, which overflows in compiled code")
        return WatchedInt(result)

    return method


for _name in ("add", "sub", "mul", "floordiv", "mod", "pow"):
    setattr(WatchedInt, f"__{_name}__", _watched(getattr(operator, _name), False))
    setattr(WatchedInt, f"__r{_name}__", _watched(getattr(operator, _name), True))
