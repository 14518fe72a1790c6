"""`hpcopt doctor`: whether MPI, its launcher and the nodes are fit to run a job, and what to type if not."""

import contextlib
import os
import shutil
import sys
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hpcopt.api.node_probe import trouble_with
from hpcopt.api.process_managers import offered_by_srun
from hpcopt.api.trial_launch import Launcher, TrialLaunch, try_launch
from hpcopt.cluster.quoting import shell
from hpcopt.engine import launcher as launched
from hpcopt.engine.mpi_library import MpiLibrary, find_library
from hpcopt.errors import InputError
from hpcopt.introspection.machine import cache_folder, machine_kind, round_alike

_MOST_HOSTS = 6  # One line names at most this many hosts.
_INSTALL_MPICH = f"{shell(sys.executable)} -m pip install mpich"


class Check(NamedTuple):
    verdict: str  # "ok", "note" or "problem"
    text: str
    remedy: str = ""  # a line to type


class _Folder(NamedTuple):
    what: str
    path: Path
    verdict: str  # the verdict if the folder does not work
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
