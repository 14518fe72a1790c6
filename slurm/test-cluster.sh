#!/bin/bash
# A throwaway one-node Slurm cluster, for trying batch scripts and for the tests.
#
#   slurm/test-cluster.sh                            opens a shell in which sbatch, squeue and srun work
#   slurm/test-cluster.sh sbatch --wait my.sbatch    runs one command there
#
# Needs root, and the Debian packages slurmctld, slurmd, slurm-client, munge and iproute2. The cluster lives in
# namespaces of its own: it reaches nothing but its own loopback, and all its processes and files end with the command.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "test-cluster.sh: $*" >&2
    exit 69
}

if [[ ${1:-} != --inside ]]; then
    for tool in unshare ip munged slurmctld slurmd sbatch; do
        command -v $tool > /dev/null || fail "$tool is not installed"
    done
    ((EUID == 0)) || fail "only root can start the cluster"
    isolate=(unshare --net --uts --pid --mount-proc --kill-child)
    "${isolate[@]}" true || fail "this system does not allow new namespaces"
    folder=$(mktemp -d /tmp/slurm.XXXXXX) # short, since it holds sockets
    trap 'kill -KILL ${cluster:-} 2> /dev/null && wait $cluster 2> /dev/null; rm -rf "$folder"' EXIT
    "${isolate[@]}" bash "$0" --inside "$folder" "$@" <&0 &
    cluster=$!
    wait $cluster && status=0 || status=$?
    cluster=
    exit $status
fi

folder=$2
shift 2
ip link set lo up
ip addr add 127.0.0.2/8 dev lo # with only 127.0.0.1, the C library believes that there is no IPv4
hostname localhost
mount -t tmpfs tmpfs /dev/shm # MPI names its shared memory by job id, and every test cluster counts from 1

unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$folder/slurm.conf
cat > "$SLURM_CONF" << END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.sock
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=test Nodes=localhost Default=YES State=UP
END
mkdir "$folder/state" "$folder/spool"
(umask 077 && head -c 128 /dev/urandom > "$folder/munge.key")

await() {
    for _ in {1..300}; do
        "$@" && return
        sleep 0.1
    done
    tail -n 20 "$folder"/*.log >&2
    fail "the cluster did not come up"
}

node_is_idle() {
    [[ $(sinfo --noheader --format=%T 2> /dev/null) == idle ]]
}

# Each daemon has a session of its own, out of reach of Ctrl-C in the shell.
setsid munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
    --pid-file="$folder/munged.pid" --seed-file="$folder/munged.seed" &> "$folder/munged.log" &
await test -S "$folder/munge.sock"
setsid slurmctld -D &> "$folder/slurmctld.log" &
setsid slurmd -D -N localhost &> "$folder/slurmd.log" &
await node_is_idle

# This shell is process 1 of the namespace: when it ends, the kernel ends all the others.
"${@:-${SHELL:-bash}}"
