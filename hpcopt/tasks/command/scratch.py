"""A process's own folder on the node's scratch space, in which each of its runs gets a fresh one."""

import atexit
import contextlib
import fcntl
import itertools
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from hpcopt.tasks.command import cleanup

_VARIABLES = ("SLURM_TMPDIR", "PBS_JOBFS", "LOCAL_SCRATCH", "TMPDIR")


class Scratch:
    """It is removed by its owner, or else by a watching process, or if that is killed too, by the next job."""

    def __init__(self) -> None:
        self.path, self._lock = _locked_folder()
        self._watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", cleanup.__file__, self.path],
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, cwd="/", start_new_session=True,
        )  # fmt: skip
        self._environment = os.environ | {"TMPDIR": self.path, cleanup.VARIABLE: self.path}
        self._numbers = itertools.count()
        atexit.register(self.close)

    def close(self) -> None:
        atexit.unregister(self.close)
        cleanup.clear(self.path)
        self._watcher.kill()
        self._watcher.communicate()
        os.close(self._lock)

    def environment(self, folder: str) -> dict[str, str]:
        return self._environment | {"PWD": folder}

    @contextlib.contextmanager
    def fresh_folder(self) -> Iterator[str]:
        os.mkdir(folder := os.path.join(self.path, f"run{next(self._numbers)}"))
        try:
            yield folder
        finally:
            cleanup.remove(folder)


def remove_abandoned() -> None:
    """Clear this user's folders on this node whose owners have died, and so hold no lock."""
    root, prefix = _root(), _prefix()
    with contextlib.suppress(OSError):
        for path in [os.path.join(root, name) for name in os.listdir(root) if name.startswith(prefix)]:
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                stack.callback(os.close, lock := os.open(path, os.O_DIRECTORY | os.O_NOFOLLOW))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                cleanup.clear(path)


def _root() -> str:
    named = (os.environ.get(name, "") for name in _VARIABLES)
    usable = (path for path in named if os.path.isdir(path) and os.access(path, os.W_OK | os.X_OK))
    return os.path.realpath(next(usable, None) or tempfile.gettempdir())


def _prefix() -> str:
    """With the host, since a lock may not be seen from another node."""
    return f"hpcopt-{os.getuid()}@{socket.gethostname()[:32]}+"


def _locked_folder() -> tuple[str, int]:
    while True:  # until it is locked, another process may take it for abandoned
        path = tempfile.mkdtemp(prefix=_prefix(), dir=_root())
        with contextlib.suppress(FileNotFoundError):
            lock = os.open(path, os.O_DIRECTORY)
            with contextlib.suppress(OSError):  # where there are no locks, nothing is taken for abandoned
                fcntl.flock(lock, fcntl.LOCK_EX)
            if os.path.isdir(path):
                return path, lock
            os.close(lock)
