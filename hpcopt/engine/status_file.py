"""A file through which rank 0 and whoever started the launcher talk past it.

Launchers have exit statuses of their own, which look like hpcopt's, and some kill the ranks on INT or TERM.
The file holds nothing, or the name of a signal that was passed on as USR1, or at last the job's exit status.
"""

import os
from pathlib import Path

VARIABLE = "HPCOPT_STATUS_FILE"


def record(status: int) -> bool:
    """Returns whether there is such a file on this host."""
    try:
        with open(os.environ[VARIABLE], "r+") as file:
            file.write(f"{status}\n")
            file.truncate()
    except (KeyError, OSError):
        return False
    return True


def recorded(path: str) -> int | None:
    text = _read(path)
    return int(text) if text.isdecimal() else None


def relayed_signal() -> str:
    text = _read(os.environ.get(VARIABLE, ""))
    return text if text.startswith("SIG") else ""


def _read(path: str) -> str:
    try:
        return Path(path).read_text().strip()
    except (OSError, ValueError):
        return ""
