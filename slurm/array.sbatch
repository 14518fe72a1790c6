#!/bin/bash
# One sweep as many small jobs, which a busy queue starts sooner. Adapt the lines below, then:
#   sbatch array.sbatch JOB.toml [options of hpcopt run, but not -o]
# and when all have ended:
#   hpcopt merge results/JOB.shard-*-of-8.h5 -o results/JOB.h5
#SBATCH --job-name=array
#SBATCH --array=1-8
#SBATCH --ntasks=8
#SBATCH --time=4:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --output=array-%A_%a.out
#SBATCH --open-mode=append
#SBATCH --requeue

# Put hpcopt on the PATH here, as in sweep.sbatch.
mpi=pmi2
requeues=10
shards=${SHARDS:-8} # as in --array above. It stays the same when only some are submitted again, with --array=3,5

srun --mpi=$mpi --kill-on-bad-exit=1 --export=ALL hpcopt run "$@" --shard "$SLURM_ARRAY_TASK_ID/$shards" &
launcher=$!

# From here on, see sweep.sbatch.
cancelled=
trap 'kill -USR1 $launcher' USR1
trap 'cancelled=yes' TERM
while kill -0 $launcher 2> /dev/null; do wait $launcher; done
wait $launcher
status=$?

case $status in 0 | 1 | 2 | 126 | 127) exit $status ;; esac
if [[ ! $cancelled ]] && ((${SLURM_RESTART_COUNT:-0} < requeues)); then
    # One shard's SLURM_JOB_ID is also that of the whole array, and would requeue them all.
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit $status
