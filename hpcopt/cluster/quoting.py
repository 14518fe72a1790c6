"""Quotes users' text for each of a batch script's languages: bash, #SBATCH lines and TOML values."""

import datetime
import json
import os
import re
import shlex
from collections.abc import Mapping
from typing import Any

from hpcopt.errors import InputError, shorten


def shell(text: str | os.PathLike[str]) -> str:
    """Quote a text as one word of bash, on one line."""
    text = os.fspath(text)
    if text.isprintable():
        return shlex.quote(text)
    escaped = (
        letter if letter.isprintable() and letter not in "\\'" else "".join(f"\\x{b:02x}" for b in os.fsencode(letter))
        for letter in text
    )
    return f"$'{''.join(escaped)}'"


def directive(option: str, value: object = None) -> str:
    """Write an #SBATCH line. sbatch reads quotes, backslashes and # itself, expands nothing, and ends at a newline."""
    if value is None:
        return f"#SBATCH {option}"
    text = str(value)
    if not text or not text.isprintable():
        raise InputError(f"{option} = {shorten(text)}: expected some text, on one line")
    if not re.fullmatch(r"[\w%+,./:=@-]+", text):
        text = '"' + re.sub(r'["\\]', r"\\\g<0>", text) + '"'
    # Anywhere in a line, even in quotes, these words start the next part of a heterogeneous job.
    text = re.sub(r"(?i)(het|pack)(job)", r"\1\\\2", text)
    return f"#SBATCH {option}{'=' if option.startswith('--') else ' '}{text}"


def file_pattern(path: str) -> str | None:
    """Escape a path for sbatch's --output. Return None if that is impossible, as a backslash there disables %j."""
    return path.replace("%", "%%") if path.isprintable() and "\\" not in path else None


def toml(value: Any) -> str:
    """Write a value as `--set` reads it back."""
    if type(value).__module__ == "numpy" and hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        return json.dumps(os.fspath(value), ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, bool | int | float):
        return repr(value).lower()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(toml, value))}]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{toml(str(key))} = {toml(part)}" for key, part in value.items()) + "}"
    raise InputError(f"{shorten(value)} cannot be written into a batch script: expected a value that TOML can hold")
