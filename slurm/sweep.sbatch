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
mpi=${SLURM_MPI_TYPE:-pmi2} # pmix for Open MPI; `hpcopt doctor` says which one works
requeues=10

# Rank 0 writes its exit status to this file, since a launcher's own errors look like hpcopt's.
export HPCOPT_STATUS_FILE=$(mktemp) SLURM_EXIT_ERROR=75

srun --mpi=$mpi --kill-on-bad-exit=1 --export=ALL hpcopt run "$@" &
launcher=$!

# Slurm sends USR1 to this shell ahead of the time limit, and TERM to everything when the job is cancelled.
cancelled=
trap 'kill -USR1 $launcher' USR1
trap 'cancelled=yes' TERM

# Once rank 0 has ended, the launcher may still wait for a node that is cut off.
(until [[ -s $HPCOPT_STATUS_FILE ]]; do sleep 1; done; sleep 10; kill -KILL $launcher) &> /dev/null &
watcher=$!
disown $watcher
while kill -0 $launcher 2> /dev/null; do wait $launcher; done
wait $launcher
status=$?
kill -KILL $watcher 2> /dev/null
read -r said < "$HPCOPT_STATUS_FILE" && status=$said || status=$((status == 1 ? 75 : status))
rm -f "$HPCOPT_STATUS_FILE"

# 0: complete. 1: some runs failed. 2: bad input. 126, 127: cannot start. Anything else was cut short, and can go on.
case $status in 0 | 1 | 2 | 126 | 127) exit $status ;; esac
if [[ $cancelled ]]; then
    echo "Ended by Slurm. Unless that requeues the job, submit it again to go on."
    exit $status
elif ((${SLURM_RESTART_COUNT:-0} < requeues)); then
    echo "Requeueing to go on."
    # A controller that is busy or restarting gets a few minutes to answer.
    for _ in {1..20}; do scontrol show job "$SLURM_JOB_ID" &> /dev/null && break || sleep 5; done
    scontrol requeue "$SLURM_JOB_ID" && exit $status
fi
echo "Not complete, and not requeued. Submit the job again to go on."
exit $status
