"""Starting a program, gathering what it prints, and ending all that it started."""

import contextlib
import fcntl
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

MOST_BYTES = 32 * 2**20  # Output that holds results may be this long.
LOG_BYTES = 2**20  # This much is kept of the end of any other output.
_POLL_SECONDS = 0.05
_DRAIN_SECONDS = 2.0  # After the program has ended, a filter such as tee gets this long to pass on the rest.


class Execution(NamedTuple):
    status: int  # The status is negative for a signal.
    stdout: bytes
    stderr: bytes
    why_ended: str = ""  # This is set if hpcopt itself ended the program.

    @property
    def fault(self) -> str:
        """A description of what went wrong, or "" if the program ended well."""
        if self.why_ended or not self.status:
            return self.why_ended
        if self.status < 0:
            return f"the program was ended by signal {-self.status} ({signal.strsignal(-self.status)})"
        return f"the program ended with exit status {self.status}"


def execute(
    arguments: Sequence[str], folder: str, environment: Mapping[str, str], time_limit: float | None, prints_result: bool
) -> Execution:
    """Run a program in a session of its own, where it cannot wait for a terminal and `kill 0` reaches only itself."""
    lifeline, held_end = os.pipe()
    try:
        with subprocess.Popen(
            arguments, bufsize=0, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
            cwd=folder, env=environment, start_new_session=True, pass_fds=[lifeline],
        ) as process:  # fmt: skip
            try:
                _kill_on_close(lifeline, process.pid)
                streams = _Streams(process, prints_result)
                why_ended = _wait(process, streams, time_limit)
            finally:
                _signal_group(process.pid, signal.SIGKILL)
    finally:
        os.close(lifeline)
        os.close(held_end)
    return Execution(process.returncode, bytes(streams.stdout), bytes(streams.stderr), why_ended)


def _kill_on_close(lifeline: int, group: int) -> None:
    """Have the kernel kill the group when this process's end of the pipe closes, however this process dies."""
    if sys.platform == "linux":
        with contextlib.suppress(ProcessLookupError):
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -group)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def _signal_group(group: int, number: int) -> bool:
    """Signal a process group, and return whether it has any members."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


class _Streams:
    """Gathers what a program prints, in bounded memory."""

    def __init__(self, process: subprocess.Popen[bytes], prints_result: bool) -> None:
        assert process.stdout
        assert process.stderr
        self.stdout, self.stderr, self._prints_result = bytearray(), bytearray(), prints_result
        self.open = {process.stdout.fileno(): self.stdout, process.stderr.fileno(): self.stderr}
        self._poll = select.poll()
        for descriptor in self.open:
            self._poll.register(descriptor, select.POLLIN)

    def read(self) -> None:
        for descriptor, _ in self._poll.poll(_POLL_SECONDS * 1000):
            held = self.open[descriptor]
            if not (data := os.read(descriptor, 1 << 16)):
                self._poll.unregister(descriptor)
                del self.open[descriptor]
            held += data
            if held is self.stderr or not self._prints_result:
                del held[:-LOG_BYTES]


def _wait(process: subprocess.Popen[bytes], streams: _Streams, time_limit: float | None) -> str:
    """Wait for the program to end and return "", or return the reason why it must be killed."""
    running, draining, pause, looked = 0.0, 0.0, 20e-6, time.monotonic()
    while streams.open or process.poll() is None:
        if streams.open:
            streams.read()
        else:  # The exit status follows the closing of the streams within microseconds.
            time.sleep(pause)
            pause = min(2 * pause, _POLL_SECONDS)
        now = time.monotonic()
        elapsed, looked = min(now - looked, 0.5), now  # A long gap means that the whole job was suspended.
        if len(streams.stdout) > MOST_BYTES:
            advice = "Have it write its results to a file, and name that in command.output"
            return f"the program printed more than {MOST_BYTES >> 20} MiB. {advice}"
        if process.poll() is None:
            running += elapsed
            if time_limit and running > time_limit:
                return f"the run exceeded runs.time_limit = {time_limit:g} s"
        elif streams.open and (draining := draining + elapsed) > _DRAIN_SECONDS:
            # A service that has left the group, such as a licence daemon, has no results to add.
            is_unfinished = not process.returncode and _signal_group(process.pid, 0)
            return "the program ended before a process that it had started. It must wait for that" * is_unfinished
    return ""
