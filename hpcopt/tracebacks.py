"""Pointing at users' code, and leaving out the frames that are not theirs."""

import linecache
import os
import sysconfig
import traceback
from pathlib import Path

_PACKAGE = str(Path(__file__).parent) + os.sep
_LIBRARIES = (_PACKAGE, "<frozen", *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")))


def is_user_file(file: str) -> bool:
    return not (file if file.startswith("<") else os.path.abspath(file)).startswith(_LIBRARIES)


def quote(file: str, line: int) -> str:
    linecache.checkcache(file)
    return f'  File "{file}", line {line}\n    {linecache.getline(file, line).strip()}'.rstrip()


def locate(error: BaseException) -> str:
    """The last line of the user's own code that the exception passed through."""
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return quote(error.filename, error.lineno)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_user_file(frame.filename)] or frames
    return quote(own[-1].filename, own[-1].lineno or 0) if own else ""


def format_error(error: BaseException) -> str:
    """The traceback from the user's first frame on, or all of it if none is theirs."""
    entry = error.__traceback__
    while entry and not is_user_file(entry.tb_frame.f_code.co_filename):
        entry = entry.tb_next
    return "".join(traceback.format_exception(type(error), error, entry or error.__traceback__, limit=-30))
