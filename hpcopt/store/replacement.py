"""Reading a store that a running job replaces meanwhile. A local file then stays readable, but one on NFS does not."""

import contextlib
import errno
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from hpcopt.errors import InputError

_ATTEMPTS = 5
_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


class StoreReplaced(InputError):
    """A store was replaced while it was being read. The argument is the store's path."""

    def __str__(self) -> str:
        return f"{self.args[0]} was renewed by a running job while it was being read. It is intact: read it again"


def is_stale(error: BaseException | None) -> bool:
    """Return whether this error, or one that led to it, is NFS's for a file that another host replaced or removed."""
    while error and getattr(error, "errno", None) != errno.ESTALE:
        error = error.__cause__ or error.__context__
    return error is not None


def rereading(read: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make `read` start over if its store is replaced, since rows of the old and the new must not be mixed."""

    @functools.wraps(read)
    def attempts(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        for _ in range(_ATTEMPTS - 1):
            with contextlib.suppress(StoreReplaced):
                return read(*arguments, **keywords)
        return read(*arguments, **keywords)

    return attempts
