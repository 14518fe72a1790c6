"""A process's own folder on the node's scratch space, in which each of its runs gets a fresh one."""

import atexit
import contextlib
import errno
import fcntl
import itertools
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from hpcopt.store.writer import NO_ROOM
from hpcopt.tasks.command import cleanup

_VARIABLES = ("SLURM_TMPDIR", "PBS_JOBFS", "LOCAL_SCRATCH", "TMPDIR")
_LITTLE_ROOM = 1 << 20  # The room is counted in bytes.
_TRIAL = bytes(4096)


class Scratch:
    """A scratch folder. Its owner removes it, or else a watching process does, or else the next job."""

    def __init__(self) -> None:
        self.path, self._lock = _locked_folder()
        self._watcher = subprocess.Popen(
            [sys.executable, "-I", "-S", cleanup.__file__, self.path],
            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, cwd="/", start_new_session=True,
        )  # fmt: skip
        self._environment = os.environ | {"TMPDIR": self.path, cleanup.VARIABLE: self.path}
        self._environment.pop("_", None)  # A shell puts the command that it started there, which may be mpiexec.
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
    root, prefix = scratch_root(), _prefix()
    with contextlib.suppress(OSError):
        for path in [os.path.join(root, name) for name in os.listdir(root) if name.startswith(prefix)]:
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                stack.callback(os.close, lock := os.open(path, os.O_DIRECTORY | os.O_NOFOLLOW))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                cleanup.clear(path)


def check_room(folder: str, is_in_doubt: bool, log: bytes = b"") -> None:
    """Raise OSError if a program that has just run in this folder may have found the disk full.

    A program may ignore the error and leave a file cut short, or fail, remove its files and tell of it in its `log`.
    """
    for number in (errno.ENOSPC, errno.EDQUOT):
        if os.strerror(number).lower().encode() in log.lower():
            raise OSError(number, f'the program reported "{os.strerror(number)}"')
    try:
        disk = os.statvfs(folder)
        # A quota shows only in a trial, and a disk that seems full may have room in reserve.
        if is_in_doubt or disk.f_bavail * disk.f_frsize < _LITTLE_ROOM or (disk.f_files and not disk.f_favail):
            with tempfile.TemporaryFile(dir=folder) as file:
                file.write(_TRIAL)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise


def scratch_variable() -> str:
    """Name the environment variable that chooses the scratch space."""
    return next(filter(_is_usable, _VARIABLES), "TMPDIR")


def scratch_root() -> str:
    name = scratch_variable()
    return os.path.realpath(os.environ[name] if _is_usable(name) else tempfile.gettempdir())


def _is_usable(variable: str) -> bool:
    return os.path.isdir(path := os.environ.get(variable, "")) and os.access(path, os.W_OK | os.X_OK)


def _prefix() -> str:
    """Return the prefix of this user's folders. It names the host, since other nodes may not see a lock."""
    return f"hpcopt-{os.getuid()}@{socket.gethostname()[:32]}+"


def _locked_folder() -> tuple[str, int]:
    while True:  # Until a folder is locked, another process may take it for abandoned.
        path = tempfile.mkdtemp(prefix=_prefix(), dir=scratch_root())
        with contextlib.suppress(FileNotFoundError):
            lock = os.open(path, os.O_DIRECTORY)
            with contextlib.suppress(OSError):  # Without locks, no folder is ever taken for abandoned.
                fcntl.flock(lock, fcntl.LOCK_EX)
            if os.path.isdir(path):
                return path, lock
            os.close(lock)
