#!/usr/bin/env bash
# A one-node SLURM in a folder and a loopback-only network namespace. Needs root on Debian 12,
# with libmunge2, libpmix2 and iproute2. DIR must be a short absolute path, for munge's socket.
#   private_slurm.sh start|stop DIR
#   private_slurm.sh run DIR COMMAND...      e.g. run /tmp/slurm sbatch job.sh
set -euo pipefail
action=${1:?start, stop or run} dir=${2:?give a folder}
space=pmwf-$(cksum <<<"$dir" | cut -d' ' -f1)
daemons=$dir/root/usr/sbin
plugins=$dir/root/usr/lib/$(uname -m)-linux-gnu/slurm-wlm
export SLURM_CONF=$dir/slurm.conf PATH=$dir/root/usr/bin:$PATH TMPDIR=$dir/tmp
export LD_LIBRARY_PATH=$plugins${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}

inside() { nsenter --net="/run/netns/$space" "$@"; }

unpack() (
    mkdir -p "$dir"/{debs,state,spool,tmp}
    chmod a+x "$dir" # munge insists on it
    cd "$dir/debs"
    apt-get download -qq munge liblua5.1-0 slurm{ctld,d,-client,-wlm-plugins,-wlm-basic-plugins}
    for package in *.deb; do dpkg-deb --extract "$package" "$dir/root"; done
    "$daemons/mungekey" --create --keyfile "$dir/key"
)

configure() {
    local host
    host=$(hostname -s) # under another node name, Open MPI 5 fails with --mpi=pmix
    # config_overrides allows more slots than cores; cred_expire shortens a requeue's wait.
    printf '%s\n' >"$SLURM_CONF" \
        ClusterName=pmwf SlurmUser=root MailProg=/bin/true ReturnToService=2 \
        "SlurmctldHost=$host(127.0.0.1)" CommunicationParameters=NoCtldInAddrAny,NoInAddrAny \
        AuthType=auth/munge "AuthInfo=socket=$dir/munge.sock,cred_expire=5" "PluginDir=$plugins" \
        "StateSaveLocation=$dir/state" "SlurmdSpoolDir=$dir/spool" "TmpFS=$dir/tmp" \
        "SlurmctldPidFile=$dir/slurmctld.pid" "SlurmctldLogFile=$dir/slurmctld.log" \
        "SlurmdPidFile=$dir/slurmd.pid" "SlurmdLogFile=$dir/slurmd.log" \
        ProctrackType=proctrack/linuxproc TaskPlugin=task/none SlurmdParameters=config_overrides \
        SelectType=select/cons_tres SelectTypeParameters=CR_CPU \
        "NodeName=$host NodeAddr=127.0.0.1 CPUs=4" "PartitionName=all Nodes=ALL Default=YES"
}

case $action in
start)
    [[ -e $dir/key ]] || unpack
    configure
    ip netns add "$space"
    ip -n "$space" link set lo up
    ip -n "$space" address add 127.0.0.2/8 dev lo # name lookup needs a second address
    inside "$daemons/munged" --socket "$dir/munge.sock" --key-file "$dir/key" \
        --pid-file "$dir/munged.pid" --log-file "$dir/munged.log" --seed-file "$dir/seed"
    inside "$daemons/slurmctld-wlm" -c
    inside "$daemons/slurmd-wlm" -d "$daemons/slurmstepd-wlm"
    for _ in {1..30}; do
        [[ $(inside sinfo --noheader --format %T) == idle ]] && exit 0
        sleep 1
    done
    echo "the node did not come up; see $dir/slurmd.log" >&2
    exit 1
    ;;
run) inside "${@:3}" ;;
stop)
    # Everything in the namespace was started by this script, leftover ranks too.
    ip netns pids "$space" | xargs -r kill
    sleep 2
    ip netns pids "$space" | xargs -r kill -KILL
    ip netns delete "$space"
    ;;
*) echo "unknown action $action" >&2 && exit 2 ;;
esac
