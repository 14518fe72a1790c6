"""Removing a scratch folder, and the processes that were started in it.

Run as a script, this module waits for its input to close, which happens however its owner ends, and then cleans up. It
imports only the standard library, to stay small.
"""

import contextlib
import os
import shutil
import signal
import sys
import time

VARIABLE = "HPCOPT_SCRATCH"  # Each program's environment names the folder here, and its descendants inherit that.


def kill_programs(scratch: str) -> None:
    """Kill the processes started in this scratch folder, even if they have left their group. This needs Linux."""
    mark = os.fsencode(f"{VARIABLE}={scratch}")
    for _ in range(100):  # They may start others meanwhile.
        pids = filter(str.isdecimal, os.listdir("/proc") if os.path.isdir("/proc") else ())
        if not [pid for pid in pids if _kill_if_marked(int(pid), mark)]:
            return
        time.sleep(0.005)


def _kill_if_marked(pid: int, mark: bytes) -> bool:
    with contextlib.suppress(OSError), open(f"/proc/{pid}/environ", "rb") as file:
        if mark in file.read().split(b"\0"):
            os.kill(pid, signal.SIGKILL)
            return True
    return False


def remove(folder: str) -> None:
    """Remove a folder, even if a program has made parts of it read-only."""
    with contextlib.suppress(OSError):
        return os.rmdir(folder)
    shutil.rmtree(folder, ignore_errors=True)
    if os.path.isdir(folder) and not os.path.islink(folder):
        with contextlib.suppress(OSError):
            os.chmod(folder, 0o700)
            for entry in list(os.scandir(folder)):
                if entry.is_dir(follow_symlinks=False):
                    remove(entry.path)
        shutil.rmtree(folder, ignore_errors=True)


def clear(scratch: str) -> None:
    kill_programs(scratch)
    remove(scratch)


if __name__ == "__main__":
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    sys.stdin.buffer.read()
    clear(sys.argv[1])
