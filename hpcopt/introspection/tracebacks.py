"""Points at the user's code in a traceback, and leaves out the frames of libraries."""

import errno
import functools
import linecache
import os
import re
import sys
import sysconfig
import traceback
from pathlib import Path
from types import FrameType

from hpcopt.errors import HpcoptError

_PACKAGE = str(Path(__file__).parents[1]) + os.sep
_LIBRARIES = (_PACKAGE, "<frozen", *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")))
_EXHAUSTED = re.compile("out of memory|allocate memory|bad_alloc|can't start new thread", re.IGNORECASE)
_NOT_WHOLE = re.compile("as an integer|be (an )?integers?|only integers|by non-int|of integers|an integer is required")


def is_user_file(file: str) -> bool:
    path = file if file.startswith("<") else os.path.abspath(file)
    return not path.startswith(_LIBRARIES) and "/site-packages/" not in path and "/dist-packages/" not in path


_is_known_user_file = functools.lru_cache(maxsize=1000)(is_user_file)


def quote(file: str, line: int) -> str:
    linecache.checkcache(file)
    return f'  File "{file}", line {line}\n    {linecache.getline(file, line).strip()}'.rstrip()


def caller() -> tuple[str, int]:
    """Return the file and line of the innermost frame of the user's own code that is running."""
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(None)]
    return next((frame for frame in frames if is_user_file(frame[0])), frames[0])


def line_below(outer: FrameType) -> tuple[str, int] | None:
    """Return the innermost line of the user's own code that is running within a call from this frame."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        if frame is outer:
            break
        if _is_known_user_file(frame.f_code.co_filename):
            return frame.f_code.co_filename, line
    return None


def locate(error: BaseException) -> str:
    """Quote the last line of the user's own code that the exception passed through."""
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return quote(error.filename, error.lineno)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_user_file(frame.filename)] or frames
    return quote(own[-1].filename, own[-1].lineno or 0) if own else ""


def describe_error(error: BaseException) -> tuple[str, str]:
    """Return a one-line message, and the traceback from the user's first frame on, or whole if no frame is theirs."""
    if isinstance(error, HpcoptError):
        return _printable(str(error), 2000), ""
    entry = error.__traceback__
    while entry and not is_user_file(entry.tb_frame.f_code.co_filename):
        entry = entry.tb_next
    lines = traceback.format_exception(type(error), error, entry or error.__traceback__, limit=-30)
    return _printable(f"{type(error).__name__}: {error}", 500), _printable("".join(lines), 6000)


def is_exhaustion(error: BaseException | None) -> bool:
    """Return whether the process has run out of something that earlier runs may have leaked, such as memory."""
    for _ in range(10):
        if error is None:
            break
        if isinstance(error, MemoryError) or getattr(error, "errno", None) in (errno.ENOMEM, errno.EMFILE):
            return True
        if isinstance(error, RuntimeError) and _EXHAUSTED.search(str(error)):
            return True
        error = error.__cause__ or error.__context__
    return False


def wants_whole_number(error: BaseException) -> bool:
    """Return whether a float such as 2.0 seems to have been used as a count or an index."""
    return isinstance(error, TypeError | IndexError | ValueError) and bool(_NOT_WHOLE.search(str(error)))


def _printable(text: str, limit: int) -> str:
    text = text if len(text) <= limit else f"{text[: limit // 2]} [...] {text[-limit // 2 :]}"
    return text.encode(errors="backslashreplace").decode()
