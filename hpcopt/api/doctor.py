"""`hpcopt doctor`: whether MPI, its launcher and the nodes are fit to run a job, and what to type if not."""

import contextlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.api.node_probe import MARK, trouble_with
from hpcopt.api.process_managers import offered_by_srun
from hpcopt.cluster.quoting import shell
from hpcopt.engine import launcher as launched
from hpcopt.engine.mpi_library import MpiLibrary, find_library
from hpcopt.engine.supervisor import mpiexec_environment
from hpcopt.errors import InputError
from hpcopt.introspection.machine import cache_folder, machine_kind, round_alike

PATIENCE = 20.0
_MOST_HOSTS = 6  # One line names at most this many hosts.
_INSTALL_MPICH = f"{shell(sys.executable)} -m pip install mpich"


class Launcher(NamedTuple):
    program: str  # "srun" or "mpiexec"
    mpi: str | None = None

    def __str__(self) -> str:
        return f"srun --mpi={self.mpi}" if self.mpi else self.program

    @property
    def submit_line(self) -> str:
        if self.program == "mpiexec":
            return "hpcopt submit JOB.toml --launcher mpiexec"
        return f"hpcopt submit JOB.toml --mpi {shlex.quote(self.mpi)}" if self.mpi else "hpcopt submit JOB.toml"


class TrialLaunch(NamedTuple):
    ranks: list[dict[str, Any]]  # Each rank describes its node.
    failure: str  # This says why the ranks formed no world, and is "" if they did.


def try_launch(launch: Launcher, ranks: int, nodes: int, token: str, folders: Sequence[Path]) -> TrialLaunch:
    """Start a probe on every node with one launcher, and gather what the probes print."""
    if launch.program == "srun":
        start = [*str(launch).split(), f"--nodes={nodes}", f"--ntasks={ranks}", "--overcommit", "--export=ALL"]
        start += [f"--ntasks-per-node={-(-ranks // nodes)}"]
    elif mpiexec := launched.find_mpiexec():
        start = [mpiexec, "-n", str(ranks), *_round_robin(mpiexec, nodes)]
    else:
        return TrialLaunch([], "there is no mpiexec on the PATH")
    probe = [sys.executable, "-P", "-m", "hpcopt.api.node_probe", str(PATIENCE), token, *map(str, folders)]
    lines, is_in_time = _output_of([*start, *probe])
    told = [json.loads(line.partition(MARK)[2]) for line in lines if MARK in line]
    facts = [one for one in told if "host" in one]
    if any(one.get("world") == ranks for one in told):
        return TrialLaunch(facts, "")
    refusals = [one["refusal"].partition(". ")[0] for one in told if "refusal" in one]
    others = [line.strip() for line in lines if MARK not in line and line.strip(" -\n")]
    if refusals or (is_in_time and others):
        return TrialLaunch(facts, refusals[0] if refusals else " ".join(others[:3])[:300])
    return TrialLaunch(facts, "each is a world of its own" if is_in_time else f"no answer in {PATIENCE:g} s")


def _round_robin(mpiexec: str, nodes: int) -> list[str]:
    """Return the options that make mpiexec place ranks on each node in turn, and not fill one node first."""
    if nodes == 1:
        return []
    about = subprocess.run([mpiexec, "--version"], capture_output=True, errors="replace", check=False).stdout
    return ["--map-by", "node"] if "open-mpi" in about.lower() or "Open MPI" in about else ["-ppn", "1"]


def _output_of(command: list[str]) -> tuple[list[str], bool]:
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        process = subprocess.Popen(command, env=mpiexec_environment(), stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            is_in_time = process.wait(PATIENCE) is not None
        except subprocess.TimeoutExpired:
            is_in_time = False
            process.kill()  # The probes end by themselves.
            process.wait()
        log.seek(0)
        return log.readlines(), is_in_time


class Check(NamedTuple):
    verdict: str  # "ok", "note" or "problem"
    text: str
    remedy: str = ""  # The user is told to type this line.


class _Folder(NamedTuple):
    what: str
    path: Path
    verdict: str  # This applies if the folder does not work.
    consequence: str
    remedy: str


def examine(store: Path, launcher: str | None, mpi: str | None, ranks: int | None) -> Iterator[Check]:
    if launched.launched_size() != 1:
        raise InputError("the doctor starts ranks itself. Leave out srun or mpiexec, and type: hpcopt doctor")
    nodes = int(os.environ.get("SLURM_JOB_NUM_NODES") or 0)
    if (mpi or launcher == "srun") and not nodes:
        raise InputError("srun can be tried only in an allocation. Type: salloc --nodes 2 hpcopt doctor")
    if mpi and launcher == "mpiexec":
        raise InputError("--mpi is an option of srun: leave it out with --launcher mpiexec")
    is_file = store.is_file() or (store.suffix == ".h5" and not store.is_dir())
    folders = [
        _Folder(
            "The store's folder", (store.parent if is_file else store).absolute(), "problem",
            "Keep the store where all nodes can write", "hpcopt doctor /A/SHARED/FOLDER",
        ),
        _Folder(
            "The compile cache", cache_folder().absolute(), "note",
            "So ranks compile for themselves, and jobs start later", "export HPCOPT_CACHE=/A/SHARED/FOLDER",
        ),
    ]  # fmt: skip
    library, offered = find_library(), offered_by_srun()
    yield from _software(library, offered)
    launches = _launches(library, offered, bool(nodes), launcher, mpi) if library else []
    count = ranks or max(2, nodes)
    with contextlib.ExitStack() as stack:
        token = f".hpcopt-doctor-{uuid.uuid4().hex}"
        marked = [stack.enter_context(_marked(folder.path, token)) for folder in folders]
        trials: dict[Launcher, TrialLaunch] = {}
        for launch in launches:
            trials[launch] = try_launch(launch, count, min(nodes or 1, count), token, marked)
            if not trials[launch].failure:
                break
        here = {"host": os.uname().nodename, "machine": machine_kind(), "troubles": list(map(trouble_with, marked))}
    if trials:
        yield _world(trials, count)
    seen: list[dict[str, Any]] = max((trial.ranks for trial in trials.values()), key=len, default=[]) or [here]
    for index, folder in enumerate(folders):
        yield _folder(folder, {rank["host"]: rank["troubles"][index] for rank in seen}, here["troubles"][index])
    yield from _machines(seen)
    if offered and not nodes:
        yield Check("note", "Only this host was tried. To try srun and two nodes:", "salloc --nodes 2 hpcopt doctor")


def _software(library: MpiLibrary | None, offered: list[str]) -> Iterator[Check]:
    if library:
        yield Check("ok", f"MPI library: {library}{f', in {library.file}' if library.file else ''}")
    elif shutil.which("sbatch"):
        yield Check("problem", "mpi4py finds no MPI library. Load your site's, such as:", "module load openmpi")
    else:
        yield Check("problem", "mpi4py finds no MPI library. Install one:", _INSTALL_MPICH)
    found = [launched.find_mpiexec(), offered and f"srun, with --mpi {', '.join(offered)}"]
    if any(found):
        yield Check("ok", f"Launchers: {'; '.join(one for one in found if one)}")
    if library and offered and (needed := library.process_managers()) and needed[0] not in offered:
        lacking = f"{library} needs srun --mpi={needed[0]}, which this Slurm lacks. Use its own launcher:"
        yield Check("note", lacking, Launcher("mpiexec").submit_line)


def _launches(
    library: MpiLibrary, offered: list[str], is_allocated: bool, program: str | None, mpi: str | None
) -> list[Launcher]:
    """List the launcher that a job would use, and then those to suggest if it fails."""
    if not is_allocated:
        return [Launcher("mpiexec")]
    usual = next((Launcher("srun", kind) for kind in library.process_managers()), Launcher("srun"))
    first = Launcher("mpiexec") if program == "mpiexec" else Launcher("srun", mpi) if mpi else usual
    others = [Launcher("srun", kind) for kind in ("pmix", "pmi2") if kind in offered and not library.refuses(kind)]
    return list(dict.fromkeys([first, *others, Launcher("mpiexec")]))


@contextlib.contextmanager
def _marked(folder: Path, token: str) -> Iterator[Path]:
    """Leave a file for the nodes to look for, in the folder or else in the nearest one above it that exists."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    with contextlib.suppress(OSError):
        (nearest / token).touch()
    try:
        yield nearest
    finally:
        with contextlib.suppress(OSError):
            (nearest / token).unlink()


def _world(trials: dict[Launcher, TrialLaunch], ranks: int) -> Check:
    (first, trial), (last, fallback) = next(iter(trials.items())), next(reversed(trials.items()))
    if not trial.failure:
        hosts = _listed(rank["host"] for rank in trial.ranks)
        return Check("ok", f"With {first}, {ranks} ranks on {hosts} form one world")
    text = f"With {first}, the ranks form no world: {trial.failure.rstrip('.')}."
    if not fallback.failure:
        return Check("problem", f"{text} They do with {last}:", last.submit_line)
    return Check("problem", f"{text} Load the library's own module, or install one with its launcher:", _INSTALL_MPICH)


def _folder(folder: _Folder, troubles: dict[str, str], trouble_here: str) -> Check:
    hosts = [host for host, trouble in troubles.items() if trouble]
    if not hosts and not trouble_here:
        return Check("ok", f"{folder.what}, {folder.path}, works from {_listed(troubles)}")
    where, why = ("here", trouble_here) if trouble_here else (_listed(hosts), troubles[hosts[0]])
    text = f"{folder.what}, {folder.path}, does not work from {where}: {why}. {folder.consequence}:"
    return Check(folder.verdict, text, folder.remedy)


def _machines(ranks: list[dict[str, Any]]) -> Iterator[Check]:
    hosts = defaultdict(list)
    for rank in ranks:
        hosts[rank["machine"]].append(rank["host"])
    for kind, some in hosts.items():
        yield Check("ok", f"CPU of {_listed(some)}: {kind}")
    if unlike := [host for kind, some in hosts.items() if not round_alike(kind, ranks[0]["machine"]) for host in some]:
        text = "These CPUs round differently, so a run's last digits would depend on its node. Keep to one kind:"
        exclusion = f"--sbatch=--exclude={shell(','.join(sorted(set(unlike))))}"
        yield Check("problem", text, f"hpcopt submit JOB.toml {exclusion}")


def _listed(hosts: Iterable[str]) -> str:
    names = sorted(set(hosts))
    return ", ".join(names[:_MOST_HOSTS]) + (f" and {len(names) - _MOST_HOSTS:,} more" if names[_MOST_HOSTS:] else "")
