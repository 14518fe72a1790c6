"""`hpcopt run -n`: starts mpiexec, and gives signals and exit statuses one meaning for every MPI library."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from hpcopt.engine import launcher, status_file
from hpcopt.engine.stopping import RESUMABLE, SIGNALS

_LINGERING_SECONDS = 10  # The launcher is killed this long after rank 0 ends, as it may wait for a lost node.
_PR_SET_PDEATHSIG = 1


def supervise(command: list[str], environment: dict[str, str]) -> int:
    """Run the mpiexec command, and return the job's exit status."""
    asked: list[str] = []
    with tempfile.NamedTemporaryFile(prefix="hpcopt-status-") as file:
        environment = environment | {status_file.VARIABLE: file.name, launcher.SUPERVISED: "1"}
        # In a group of its own, mpiexec does not get the terminal's Ctrl-C, on which Open MPI would kill the ranks.
        mpiexec = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL,
            process_group=0, preexec_fn=_tie_to_parent,
        )  # fmt: skip

        def pass_on(number: int, _: object) -> None:
            if not asked and status_file.recorded(file.name) is None:
                asked.append(signal.Signals(number).name)
                Path(file.name).write_text(asked[0])
                mpiexec.send_signal(signal.SIGUSR1)
            elif number == signal.SIGINT:
                mpiexec.kill()

        def suspend(number: int, _: object) -> None:
            mpiexec.send_signal(number)
            os.kill(os.getpid(), signal.SIGSTOP)
            mpiexec.send_signal(signal.SIGCONT)

        for number in SIGNALS:
            signal.signal(number, pass_on)
        signal.signal(signal.SIGTSTP, suspend)
        while mpiexec.poll() is None and status_file.recorded(file.name) is None:
            time.sleep(0.02)
        try:
            mpiexec.wait(_LINGERING_SECONDS)
        except subprocess.TimeoutExpired:
            mpiexec.kill()
        status = status_file.recorded(file.name)
    if status is not None:
        return status
    if asked:
        print(f"Stopped by {asked[0]}. Repeat the same command to go on.", file=sys.stderr)
        return RESUMABLE
    return mpiexec.returncode if mpiexec.returncode >= 0 else 128 - mpiexec.returncode


def mpiexec_environment() -> dict[str, str]:
    """Return the environment for an mpiexec that hpcopt starts. The user's own settings take precedence."""
    if launcher.is_in_srun_shell():
        launcher.leave_launcher()
    settings = {
        # Open MPI refuses more ranks than cores unless told.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        # Pinned ranks of two jobs would share the first cores, and leave the others idle.
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "PRTE_MCA_hwloc_default_binding_policy": "none",
        "I_MPI_PIN": "off",
        # The step that holds an interactive shell has all the allocation's cores.
        "SLURM_OVERLAP": "1",
    }
    return settings | dict(os.environ)


def _tie_to_parent() -> None:
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
