"""Lets jobs and commands run inside the test's own process, which saves a second of imports and loading for each.

The engine, its messages and the store are the real ones. Only the computing process is replaced, by a thread, and only
where a job has one. A test that is marked `processes` gets real ones throughout.
"""

import contextlib
import io
import multiprocessing
import signal
import subprocess
import sys
import threading
import warnings
from unittest import mock

from hpcopt import cli
from hpcopt.api import running
from hpcopt.engine import child, runner, stopping
from hpcopt.engine.handle import Handle

is_allowed = False  # conftest.py sets this for each test


class ThreadParent(contextlib.nullcontext):
    def __init__(self, recipe, is_own_command):
        super().__init__(self)
        self.recipe = recipe

    def cause_of_death(self):
        return ""


class ThreadHandle(Handle):
    def __init__(self, parent):
        (self.pipe, theirs), self._marker = multiprocessing.Pipe(), memoryview(bytearray(child.MARKER_BYTES)).cast("q")
        self._thread = threading.Thread(target=self._serve, args=[theirs, parent.recipe], daemon=True)
        self._thread.start()

    def _serve(self, pipe, recipe):
        with pipe, contextlib.suppress(ConnectionError):
            child.carry_out_orders(recipe, pipe, self._marker, None)

    def end(self, patience=0.0):
        self.pipe.close()
        self._thread.join()
        return 0


def install():
    lead = running.carry_out

    def carry_out(request, stop, is_own_command=False):
        if not is_allowed or request.processes > 1:
            return lead(request, stop, is_own_command)
        with mock.patch.object(running, "CleanParent", ThreadParent), mock.patch.object(runner, "Handle", ThreadHandle):
            return lead(request, stop, is_own_command)

    running.carry_out = carry_out


def run_command(folder, arguments):
    """Run a command in this process, and return what `subprocess.run` would."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.ExitStack() as stack:
        for number in stopping.SIGNALS:  # the command leaves them ignored, as it is about to exit
            stack.callback(signal.signal, number, signal.getsignal(number))
        stack.enter_context(contextlib.chdir(folder))
        stack.enter_context(contextlib.redirect_stdout(out))
        stack.enter_context(contextlib.redirect_stderr(err))
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(mock.patch.object(warnings, "formatwarning", warnings.formatwarning))
        stack.enter_context(mock.patch.object(sys, "argv", ["hpcopt", *arguments]))
        stack.enter_context(mock.patch.dict("os.environ"))
        stack.enter_context(mock.patch.object(cli, "die_after"))
        warnings.showwarning = lambda *about: err.write(warnings.formatwarning(*about[:4]))
        try:
            cli.main()
        except SystemExit as ending:
            return subprocess.CompletedProcess(arguments, ending.code, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")
