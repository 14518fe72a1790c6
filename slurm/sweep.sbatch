#!/bin/bash
# One sweep on many cores, requeued until it is complete. Adapt the lines below, then:
#   sbatch sweep.sbatch JOB.toml [options of hpcopt run]
#SBATCH --job-name=sweep
#SBATCH --ntasks=64
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --output=sweep-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue

# Put hpcopt on the PATH here, such as with `module load openmpi` and `source ~/hpcopt-env/bin/activate`.
mpi=pmi2 # pmix for Open MPI; `srun --mpi=list` shows what the site has
requeues=10

srun --mpi=$mpi --kill-on-bad-exit=1 --export=ALL hpcopt run "$@" &
launcher=$!

# Pass on the signal that comes ahead of the time limit, and wait for hpcopt to save.
cancelled=
trap 'kill -USR1 $launcher' USR1
trap 'cancelled=yes' TERM
while kill -0 $launcher 2> /dev/null; do wait $launcher; done
wait $launcher
status=$?

# Unless it is complete (0), has failed runs (1), has bad input (2) or cannot start, the job was cut short.
case $status in 0 | 1 | 2 | 126 | 127) exit $status ;; esac
if [[ ! $cancelled ]] && ((${SLURM_RESTART_COUNT:-0} < requeues)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
