"""What `~` makes of Python's True or False: -2 or -1, which means "not" only until it meets a truth in an `&`."""

from typing import Any, NoReturn

from hpcopt.introspection.tracebacks import caller, quote
from hpcopt.system.graph import Misleading


class InvertedBool:
    """Masks such as `(t > 2) & ~(t > 6)` mean what they seem to mean. Every other use of this value is refused."""

    __array_ufunc__ = None  # This makes numpy leave `mask & self` to the methods below.

    def __init__(self, truth: Any) -> None:
        self._truth, self._place = truth, caller()

    def __and__(self, other: Any) -> Any:
        if isinstance(other, InvertedBool):
            return InvertedBool(self._truth | other._truth)
        return other & +(self._truth == 0)  # The plus makes it a whole number, as Python's is.

    def __or__(self, other: Any) -> Any:
        return InvertedBool(self._truth & other._truth) if isinstance(other, InvertedBool) else self._refuse()

    def __invert__(self) -> Any:
        return +self._truth

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Misleading(
            "applies ~ to a plain True or False, which Python makes -2 or -1. Write `not` in its place\n"
            + quote(*self._place)
        )

    __rand__ = __and__


_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "xor")
_OTHERS = ("ror", "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "bool", "float", "int", "index", "array")
for _name in (*_BINARY, *(f"r{one}" for one in _BINARY), *_OTHERS):
    setattr(InvertedBool, f"__{_name}__", InvertedBool._refuse)
