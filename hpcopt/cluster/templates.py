"""The scripts in slurm/, which users adapt by hand. `python -m hpcopt.cluster.templates slurm` writes them."""

import sys
from pathlib import Path

from hpcopt.cluster.supervision import SRUN_OPTIONS, supervised

_HEAD = """\
#!/bin/bash
{about}
#SBATCH --job-name={name}
{resources}
#SBATCH --signal=B:USR1@120
#SBATCH --output={name}-{log}.out
#SBATCH --open-mode=append
#SBATCH --requeue

# Put hpcopt on the PATH here, such as with `module load openmpi` and `source ~/hpcopt-env/bin/activate`.
mpi=${{SLURM_MPI_TYPE:-pmi2}} # pmix for Open MPI; `hpcopt doctor` says which one works
requeues=10
"""
_SHARDS = "shards=${SHARDS:-8} # as in --array above. It stays the same when only some are submitted again\n"
_SCRIPTS = {
    "sweep": (
        "One sweep on many cores, requeued until it is complete. Adapt the lines below, then:\n"
        "  sbatch sweep.sbatch JOB.toml [options of hpcopt run]",
        "--ntasks=64 --time=4:00:00",
    ),
    "array": (
        "One sweep as many small jobs, which a busy queue starts sooner. Adapt the lines below, then:\n"
        "  sbatch array.sbatch JOB.toml [options of hpcopt run, but not -o]\n"
        "and when all have ended:\n"
        "  hpcopt merge results/JOB.shard-*-of-8.h5 -o results/JOB.h5",
        "--array=1-8 --ntasks=8 --time=4:00:00",
    ),
    "calibration": (
        "A long calibration, which goes on from its last saved generation. Adapt the lines below, then:\n"
        "  sbatch calibration.sbatch ebola_world.toml [options of hpcopt run]\n"
        "Ranks exchange scores every generation, so keep them on one node, with several candidates each.",
        "--nodes=1 --ntasks=16 --time=2:00:00",
    ),
}


def templates() -> dict[str, str]:
    """Return the text of each script, by the name of its file."""
    return {f"{name}.sbatch": _template(name, about, resources) for name, (about, resources) in _SCRIPTS.items()}


def _template(name: str, about: str, resources: str) -> str:
    is_array = "--array" in resources
    head = _HEAD.format(
        name=name,
        about="\n".join(f"# {line}" for line in about.splitlines()),
        resources="\n".join(f"#SBATCH {option}" for option in resources.split()),
        log="%A_%a" if is_array else "%j",
    )
    launch = f'srun --mpi=$mpi {SRUN_OPTIONS} hpcopt run "$@"' + ' --shard "$SLURM_ARRAY_TASK_ID/$shards"' * is_array
    return f"{head}{_SHARDS * is_array}\n{supervised(launch, 'requeues', is_array)}"


if __name__ == "__main__":
    for file, text in templates().items():
        Path(sys.argv[1], file).write_text(text)
