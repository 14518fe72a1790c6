"""The part of every batch script that starts the job, passes signals on to it, and requeues it."""

# --export undoes a site's or user's --export=NONE, under which the ranks would not see what the set-up lines did.
SRUN_OPTIONS = "--kill-on-bad-exit=1 --export=ALL"
# One shard's SLURM_JOB_ID is also that of the whole array, and would requeue them all.
SHARD_ID, JOB_ID = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID", "$SLURM_JOB_ID"

_TEXT = """\
# Rank 0 writes its exit status to this file, since a launcher's own errors look like hpcopt's.
export HPCOPT_STATUS_FILE=$(mktemp) SLURM_EXIT_ERROR=75

{launch} &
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
elif ((${{SLURM_RESTART_COUNT:-0}} < {requeues})); then
    echo "Requeueing to go on."
    # A controller that is busy or restarting gets a few minutes to answer.
    for _ in {{1..20}}; do scontrol show job "$SLURM_JOB_ID" &> /dev/null && break || sleep 5; done
    scontrol requeue "{job_id}" && exit $status
fi
echo "Not complete, and not requeued. Submit the job again to go on."
exit $status
"""


def supervised(launch: str, requeues: int | str, is_array: bool) -> str:
    """Return bash that runs the command `launch` to its end, and requeues the job if it was cut short."""
    return _TEXT.format(launch=launch, requeues=requeues, job_id=SHARD_ID if is_array else JOB_ID)
