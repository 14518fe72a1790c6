#!/bin/bash
# A throwaway Slurm cluster on this machine, for trying batch scripts and for the tests.
#
#   slurm/test-cluster.sh                            opens a shell in which sbatch, squeue and srun work
#   slurm/test-cluster.sh sbatch --wait my.sbatch    runs one command there
#   slurm/test-cluster.sh --nodes 2 [COMMAND]        has nodes n1 and n2, apart from the login host
#
# With --nodes, each node has its own network, host name, processes and shared memory, and sees the same files.
# `node off n2` is then a power cut, `node cut n2` pulls its network cable, and `node on n2` mends either.
#
# Needs root, and the Debian packages slurmctld, slurmd, slurm-client, munge and iproute2; libpmix-dev adds --mpi=pmix.
# The cluster lives in namespaces of its own: it reaches nothing else, and its processes and files end with the command.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

fail() {
    echo "test-cluster.sh: $*" >&2
    exit 69
}

await() {
    for _ in {1..600}; do
        "$@" && return
        sleep 0.1
    done
    tail -n 20 "$folder"/*.log >&2
    fail "the cluster did not come up"
}

enter_namespaces() {
    for tool in unshare nsenter ip munged slurmctld slurmd sbatch; do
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
}

# Every time is far shorter than on a real cluster, so that the loss of a node is noticed within seconds.
write_configuration() {
    cat > "$SLURM_CONF" << END
ClusterName=test
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$folder/munge.sock
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool-%n
TmpFS=$folder/tmp-%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
SlurmdTimeout=${NODE_TIMEOUT:-300}
MessageTimeout=${MESSAGE_TIMEOUT:-10}
ReturnToService=2
PartitionName=test Nodes=ALL Default=YES State=UP
END
    printf '%s\n' "$@" >> "$SLURM_CONF"
}

set_up_one_node() {
    hostname localhost
    write_configuration 'SlurmctldHost=localhost(127.0.0.1)' CommunicationParameters=NoInAddrAny,NoCtldInAddrAny \
        'NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000'
    mkdir "$folder"/{spool,tmp}-localhost
}

set_up_network() {
    hostname login
    mount -t tmpfs tmpfs /run # where `ip netns` keeps its names
    printf '127.0.0.1 localhost\n192.0.2.100 login\n' > "$folder/hosts"
    for ((number = 1; number <= nodes; number++)); do
        name=n$number
        echo "192.0.2.$number $name" >> "$folder/hosts"
        mkdir "$folder"/{spool,tmp}-$name
        ip netns add $name
        ip link add cable-$name master switch type veth peer name eth0 netns $name
        ip -n $name -batch - <<< "addr add 192.0.2.$number/24 dev eth0"$'\nlink set eth0 up\nlink set lo up'
    done
    mount --bind "$folder/hosts" /etc/hosts
    write_configuration SlurmctldHost=login "NodeName=n[1-$nodes] CPUs=4 RealMemory=8000"
    printf '#!/bin/bash\nexec bash %q --node %q "$@"\n' "$(realpath "$0")" "$folder" > "$folder/node"
    chmod +x "$folder/node"
    PATH=$folder:$PATH
}

node() {
    local power=$folder/$2.power
    case $1 in
        cut) ip link set "cable-$2" down ;;
        off) node cut "$2" && kill -KILL "$(< "$power")" && rm "$power" ;;
        on)
            ip link set "cable-$2" up
            [[ -e $power ]] && return
            rm -rf "$folder"/{spool,tmp}-"$2"/* # the node has no disk of its own
            # `ip netns exec` would hide the control groups from slurmd.
            setsid nsenter --net="/run/netns/$2" unshare --uts --ipc --pid --mount-proc --kill-child \
                bash -c 'hostname $0 && mount -t tmpfs tmpfs /dev/shm && slurmd -D -b -N $0 & wait' "$2" \
                < /dev/null &>> "$folder/$2.log" &
            echo $! > "$power"
            disown
            ;;
        *) fail "expected node on, off or cut, and the name of a node" ;;
    esac
}

all_are_idle() {
    [[ $(sinfo --noheader --format=%T 2> /dev/null) == idle ]]
}

case ${1:-} in
    --inside) folder=$2 && shift 2 ;;
    --node) folder=$2 && node "${3:-}" "${4:-}" && exit || exit ;;
    *) enter_namespaces "$@" ;;
esac

nodes=0
if [[ ${1:-} == --nodes ]]; then
    [[ ${2:-} == [1-9] ]] || fail "--nodes: expected 1 to 9"
    nodes=$2
    shift 2
fi
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$folder/slurm.conf
ip link set lo up
ip link add switch type bridge # also for one node: Open MPI and the C library do not count loopback as a network
ip addr add 192.0.2.100/24 dev switch
ip link set switch up
mount -t tmpfs tmpfs /dev/shm # MPI names its shared memory by job id, and every test cluster counts from 1
if ((nodes)); then set_up_network; else set_up_one_node; fi
mkdir "$folder/state"
(umask 077 && head -c 128 /dev/urandom > "$folder/munge.key")

# Each daemon has a session of its own, out of reach of Ctrl-C in the shell.
setsid munged --foreground --force --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
    --pid-file="$folder/munged.pid" --seed-file="$folder/munged.seed" &> "$folder/munged.log" &
await test -S "$folder/munge.sock"
setsid slurmctld -D &> "$folder/slurmctld.log" &
((nodes)) || setsid slurmd -D -N localhost &> "$folder/slurmd.log" &
for ((number = 1; number <= nodes; number++)); do node on n$number; done
await all_are_idle

# This shell is process 1 of the namespace: when it ends, the kernel ends all the others.
"${@:-${SHELL:-bash}}"
