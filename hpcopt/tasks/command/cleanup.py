"""Removing a scratch folder, and the processes that were started in it.

As a script it does so once its input closes, which is when its owner has ended, however that came about. It imports
only the standard library, to stay small.
"""

import contextlib
import os
import shutil
import signal
import sys
import time

VARIABLE = "HPCOPT_SCRATCH"  # names the folder in each program's environment, which its descendants inherit


def kill_programs(scratch: str) -> None:
    """Also finds those that have left their process group, as under `timeout` or `mpiexec`. It needs Linux."""
    mark = os.fsencode(f"{VARIABLE}={scratch}")
    for _ in range(100):  # they may start others meanwhile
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
    """Even if a program has made parts of it read-only."""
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
