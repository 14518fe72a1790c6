"""Writing a result file: whole or not at all, and never over a store."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hpcopt.errors import InputError
from hpcopt.store.journal import SIGNATURE

Output = str | os.PathLike[str]
Table = list[tuple[str, np.ndarray]]  # A block of rows of an exported table, as its columns by name.
_STORE_SIGNATURES = (b"\x89HDF\r\n\x1a\n", SIGNATURE)


def checked_output(output: Output, suffixes: tuple[str, ...]) -> Path:
    """Refuse a wrong file name. Call this before the work, so that none is wasted."""
    path = Path(output)
    with _explained(path):
        if path.is_file():
            with path.open("rb") as file:
                if file.read(8).startswith(_STORE_SIGNATURES):
                    raise InputError(f"{path} is a store or its journal, and was left untouched; choose another name")
        elif path.exists():
            raise InputError(f"cannot write {path}: it is not a file; give a file name such as result{suffixes[0]}")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot write {path}: expected a name that ends in {' or '.join(suffixes)}")
    return path


def as_text(text: str) -> str:
    """A spreadsheet would run these as formulas; an apostrophe makes them text."""
    return f"'{text}" if text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@")) else text


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        with _explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with scratch.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
