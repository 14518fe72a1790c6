"""The clean parent: a process that a rank makes before it starts MPI, and that forks its computing processes.

It never runs the user's code or MPI, so they inherit no thread, open file or network state. It has the libraries
loaded, so they start in milliseconds.
"""

import contextlib
import gc
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import traceback
import warnings
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import NoReturn

from threadpoolctl import threadpool_info

from hpcopt.engine import child, launcher, process
from hpcopt.engine.work import Recipe

_NUMBER = struct.Struct("q")  # A request is 0 to start a process, or the id of one whose exit code is wanted.
_FRESH = "import sys; sys.path[:] = sys.argv[3:]; from hpcopt.engine.parent import serve_afresh; serve_afresh()"


class CleanParent(contextlib.AbstractContextManager["CleanParent"]):
    _exit_code: int | None

    def __init__(self, recipe: Recipe, is_own_command: bool) -> None:
        """Start the clean parent. `is_own_command` is false in a user's script or notebook."""
        self._popen: subprocess.Popen[bytes] | None = None
        # Objects from a notebook may depend on anything in this process, so a fork is best for them.
        is_copied = sys.platform == "linux" if is_own_command else not recipe.names_files and _forks_safely()
        if is_copied or not self._spawn(recipe):
            self._fork(recipe, is_own_command)

    def __exit__(self, *_: object) -> None:
        self._control.close()
        os.close(self._lifeline)
        if self._exit_code is None:
            os.kill(self._pid, signal.SIGKILL)
            self._wait(0)

    def start(self, descriptors: Sequence[int]) -> None:
        """Ask for a computing process with these descriptors (pipe, lifeline and marker), without waiting for it."""
        with contextlib.suppress(ConnectionError):  # The pipe then closes, and `cause_of_death` tells why.
            socket.send_fds(self._control, [_NUMBER.pack(0)], descriptors)

    def collect(self, pid: int) -> int:
        """Return the exit code of a computing process that has ended or been killed."""
        try:
            self._control.sendall(_NUMBER.pack(pid))
            return int(_NUMBER.unpack(self._control.recv(_NUMBER.size, socket.MSG_WAITALL))[0])
        except (ConnectionError, struct.error):
            self._wait(0)
            return -signal.SIGKILL

    def cause_of_death(self) -> str:
        """Say what ended the clean parent, or return "" while it lives."""
        if (code := self._wait(os.WNOHANG)) is None:
            return ""
        return signal.Signals(-code).name if code < 0 else f"the loss of a process (exit status {code})"

    def _wait(self, flags: int) -> int | None:
        if self._exit_code is None and self._popen:
            self._exit_code = self._popen.poll() if flags else self._popen.wait()
        elif self._exit_code is None and (ended := os.waitpid(self._pid, flags))[0]:
            self._exit_code = os.waitstatus_to_exitcode(ended[1])
        return self._exit_code

    def _connect(self) -> tuple[socket.socket, int]:
        (self._control, control), (lifeline, self._lifeline) = socket.socketpair(), os.pipe()
        self._exit_code = None
        return control, lifeline

    def _fork(self, recipe: Recipe, is_own_command: bool) -> None:
        control, lifeline = self._connect()
        files = [] if is_own_command else process.written_files()
        process.flush(files)  # Otherwise each copy would write the buffered data again.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Python warns of threads, which a notebook always has.
            self._popen, self._pid = None, os.fork()
        if not self._pid:
            self._control.close()
            os.close(self._lifeline)
            _serve(recipe, control, lifeline, None if is_own_command else files)
        control.close()
        os.close(lifeline)

    def _spawn(self, recipe: Recipe) -> bool:
        """Start a new interpreter, and return whether the recipe reached it unchanged."""
        if (payload := recipe.pickled()) is None:
            return False
        control, lifeline = self._connect()
        descriptors = control.fileno(), lifeline
        command = [sys.executable, "-P", "-c", _FRESH, *map(str, descriptors), *map(os.path.abspath, sys.path)]
        self._popen = subprocess.Popen(command, pass_fds=descriptors, env=os.environ | launcher.ONE_THREAD)
        self._pid = self._popen.pid
        control.close()
        os.close(lifeline)
        with Connection(os.dup(self._control.fileno())) as pipe, contextlib.suppress(EOFError, ConnectionError):
            pipe.send_bytes(pickle.dumps((sys.argv, payload)))
            if pipe.recv_bytes():
                return True
        self.__exit__()
        return False


def _forks_safely() -> bool:
    """Return whether neither MPI nor OpenMP has started here, since they do not survive a fork."""
    mpi = sys.modules.get("mpi4py.MPI")
    if sys.platform != "linux" or (mpi and mpi.Is_initialized()):
        return False
    return all(pool["user_api"] != "openmp" for pool in threadpool_info())


def serve_afresh() -> NoReturn:
    control, lifeline = socket.socket(fileno=int(sys.argv[1])), int(sys.argv[2])
    control.set_inheritable(False)
    process.detach(lifeline)
    with Connection(os.dup(control.fileno())) as pipe:
        sys.argv, payload = pickle.loads(pipe.recv_bytes())
        try:
            recipe = pickle.loads(payload)
            is_intact = recipe.is_intact()
        except Exception:
            is_intact = False
        pipe.send_bytes(b"yes" * is_intact)
    if not is_intact:
        os._exit(0)
    _serve(recipe, control, lifeline, None)


def _serve(recipe: Recipe, control: socket.socket, lifeline: int, inheritance: process.Inheritance) -> NoReturn:
    try:
        process.detach(lifeline)
        launcher.leave_launcher()
        launcher.hold_thread_pools()
        recipe.preload()
        gc.freeze()  # Garbage collections in the forks then neither scan nor copy these pages.
        while (request := socket.recv_fds(control, _NUMBER.size, 3))[0]:
            if pid := _NUMBER.unpack(request[0])[0]:
                control.sendall(_NUMBER.pack(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
            elif not os.fork():
                control.close()
                os.close(lifeline)
                child.serve(recipe, request[1], inheritance)
            for descriptor in request[1]:
                os.close(descriptor)
    except ConnectionError:
        pass
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)  # A fork must not run the exit handlers of the original process.
