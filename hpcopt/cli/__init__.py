"""The `hpcopt` command. Commands import what they need when they run, so that `--help` is instant."""

import contextlib
import io
import os
import sys
import time
import warnings
from typing import Any

import click

from hpcopt.cli import cluster, computing, reading
from hpcopt.engine import launcher, status_file
from hpcopt.engine.stopping import die_after
from hpcopt.errors import HpcoptError
from hpcopt.introspection.tracebacks import is_user_file
from hpcopt.version import __version__

_ENDING_SECONDS = 120  # The end of MPI waits for every rank, even for one that has just been cut off.
_IN_ORDER_OF_USE = [
    *(reading.example, computing.plan, computing.run, cluster.doctor, cluster.submit, reading.status, cluster.merge),
    *(reading.plot, reading.report, reading.export, computing.replay),
]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_Commands, commands=_IN_ORDER_OF_USE, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="hpcopt %(version)s")
def hpcopt() -> None:
    """Massive, reproducible, restartable parameter sweeps.

    \b
    Start with:
      hpcopt example quickstart
      hpcopt run quickstart.toml -n auto
      hpcopt plot results/quickstart.h5

    Exit status: 0 complete, 1 some runs failed, 2 bad input, 75 stopped early and resumable.
    """


def main() -> None:
    launcher.hold_thread_pools()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A log in a plain C locale must not end the job.
    warnings.formatwarning = _format_warning
    try:
        status = hpcopt.main(prog_name="hpcopt", standalone_mode=False)
    except click.ClickException as error:
        status = _fail(error, error.exit_code)
    except HpcoptError as error:
        status = _fail(error, error.exit_status)
    except click.Abort:
        status = 130
    except Exception:
        _record(1)  # This is a bug in hpcopt, which a requeue would not mend.
        raise
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    sys.exit(_record(status or 0))


def _record(status: int) -> int:
    """Write the exit status to the status file, and return the status to exit with."""
    if "mpi4py.MPI" in sys.modules:
        die_after(_ENDING_SECONDS)
    is_told = bool(launcher.launched_rank()) or status_file.record(status)
    # Open MPI would report any status but 0 as an accident.
    return 0 if is_told and launcher.SUPERVISED in os.environ else status


def _format_warning(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, line: Any = None
) -> str:
    is_ours = category is UserWarning and not is_user_file(filename)
    return f"warning: {message}\n" if is_ours else f"{filename}:{lineno}: {category.__name__}: {message}\n"


def _fail(error: Exception, status: int) -> int:
    if launcher.launched_rank():
        # A launcher may kill all tasks as soon as one fails, so let rank 0 speak first.
        time.sleep(float(os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1") * 2)
    elif isinstance(error, click.ClickException):
        error.show()
    else:
        print(f"hpcopt: error: {error}", file=sys.stderr, flush=True)
    return status
