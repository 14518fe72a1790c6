"""A file through which rank 0 talks with the process that started the launcher, bypassing the launcher.

Launchers have exit statuses of their own, which look like hpcopt's, and some kill the ranks on INT or TERM.
The file is empty, or names a signal that was passed on as USR1, or finally holds the job's exit status.
"""

import os
from pathlib import Path

VARIABLE = "HPCOPT_STATUS_FILE"


def record(status: int) -> bool:
    """Write the exit status, and return whether this host has the file."""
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
