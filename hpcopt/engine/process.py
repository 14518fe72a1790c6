"""Housekeeping of the processes that a rank starts: their lifetime, and their files."""

import atexit
import contextlib
import ctypes
import fcntl
import gc
import io
import os
import select
import signal
import stat
import sys
import threading
from collections.abc import Container, Iterable
from typing import Any, NoReturn

from hpcopt.engine.stopping import SIGNALS
from hpcopt.introspection.heap import objects_of
from hpcopt.introspection.tracebacks import is_user_file

# A fork of a user's script or notebook inherits the files that are open for writing. Any other process has None.
Inheritance = list[Any] | None


def detach(lifeline: int) -> None:
    """Start a process group, which holds all that the user's code starts and is killed when the rank ends."""
    os.setpgid(0, 0)
    os.set_inheritable(lifeline, False)
    signal.set_wakeup_fd(-1)
    for number in SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    if sys.platform == "linux":
        # When the rank's end of this pipe closes, however it died, the kernel kills the whole group.
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    else:
        threading.Thread(target=_watch, args=[lifeline], daemon=True).start()
    poll = select.poll()
    poll.register(lifeline)
    if poll.poll(0):
        os._exit(0)


def _watch(lifeline: int) -> None:
    with contextlib.suppress(OSError):
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)


def drop_inherited_state() -> None:
    """Drop the original process's exit handlers, and stop sharing positions in the files that it is reading."""
    atexit._clear()
    _thread_handlers().clear()
    with contextlib.suppress(OSError):
        for descriptor in map(int, os.listdir("/proc/self/fd")):
            with contextlib.suppress(OSError):
                _reopen(descriptor)


def _thread_handlers() -> list[Any]:
    return getattr(threading, "_threading_atexits", [])


def _reopen(descriptor: int) -> None:
    flags, about = fcntl.fcntl(descriptor, fcntl.F_GETFL), os.fstat(descriptor)
    if not stat.S_ISREG(about.st_mode) or flags & os.O_WRONLY:  # Writers that shared no position would overwrite.
        return
    if not any(os.path.samestat(about, os.fstat(stream)) for stream in (1, 2)):
        private = os.open(f"/proc/self/fd/{descriptor}", flags & (os.O_RDWR | os.O_APPEND))
        os.lseek(private, os.lseek(descriptor, 0, os.SEEK_CUR), os.SEEK_SET)
        os.dup2(private, descriptor, os.get_inheritable(descriptor))
        os.close(private)


def written_files() -> list[Any]:
    """Find Python's buffered files that are open for writing."""
    kinds, found = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom), []
    for file in objects_of(kinds):
        with contextlib.suppress(Exception):
            if not file.closed and file.writable():
                found.append(file)
    return found


def flush(files: Iterable[Any]) -> None:
    for file in (*files, sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            file.flush()


def end(earlier_modules: Container[str], inheritance: Inheritance) -> NoReturn:
    """Do for the user's code what the end of an interpreter would: run its exit handlers, and close its files."""
    try:
        for handler in reversed(_thread_handlers()):  # These shut down thread and process pools.
            with contextlib.suppress(Exception):
                handler()
        atexit._run_exitfuncs()
        for name, module in reversed(list(sys.modules.items())):
            file = getattr(module, "__dict__", {}).get("__file__")
            if name not in earlier_modules and isinstance(file, str) and is_user_file(file):
                vars(module).clear()
        gc.collect()
        flush([*written_files(), *(inheritance or ())])
        library = ctypes.PyDLL(None)
        library.fflush(None)
        if inheritance is None:  # In a fork, C and Fortran exit handlers would close the original's files too.
            library.exit(0)
    finally:
        os._exit(0)
