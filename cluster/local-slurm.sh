#!/usr/bin/env bash
# A one-node Slurm on loopback, for trying job scripts. Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
#
#   eval "$(cluster/local-slurm.sh start /tmp/slurm)"     # sets SLURM_CONF
#   cluster/local-slurm.sh stop /tmp/slurm
#
# All that it keeps is in that folder. It claims 8 cores and 32 GB whatever the machine has.
set -euo pipefail
PATH=$PATH:/usr/sbin

[ $# -eq 2 ] || { echo "usage: $0 start|stop FOLDER" >&2; exit 2; }
mkdir -p "$2"
home=$(cd "$2" && pwd)
[[ $home =~ ^[A-Za-z0-9_./-]+$ ]] || { echo "Slurm's configuration cannot hold the path $home" >&2; exit 2; }
export SLURM_CONF=$home/slurm.conf

wait_for() {
  for _ in $(seq 150); do "$@" && return 0; sleep 0.2; done
  return 1
}
is_idle() { [ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]; }
has_no_jobs() { [ -z "$(squeue --noheader 2>/dev/null)" ]; }
has_ended() { ! kill -0 "$1" 2>/dev/null || [ "$(ps -o state= -p "$1")" = Z ]; }

start() {
  [ ! -e "$home/slurmctld.pid" ] || { echo "A Slurm already runs in $home" >&2; exit 1; }
  host=$(hostname -s)
  # The daemons listen on the address of the host's name. Where that is not loopback, they get a name that is.
  rename=()
  if [[ $(getent ahostsv4 "$(hostname)" | awk 'NR == 1 { print $1 }') != 127.* ]]; then
    host=localhost
    rename=(unshare --uts sh -c 'hostname localhost && exec "$@"' --)
  fi
  address=$(getent ahostsv4 "$host" | awk 'NR == 1 { print $1 }')
  read -r controller_port node_port < <(python3 -c '
import socket
sockets = [socket.create_server(("127.0.0.1", 0)) for _ in range(2)]
print(*(each.getsockname()[1] for each in sockets))')
  mkdir -p "$home/state" "$home/spool"
  (umask 077 && head -c 128 /dev/urandom >"$home/munge.key")
  cat >"$SLURM_CONF" <<CONF
ClusterName=local
SlurmctldHost=$host($address)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$home/munge.socket,cred_expire=5
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
SlurmctldLogFile=$home/slurmctld.log
SlurmdLogFile=$home/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=5
ReturnToService=2
NodeName=$host NodeAddr=$address CPUs=8 RealMemory=32000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
  munged --force --socket="$home/munge.socket" --key-file="$home/munge.key" --pid-file="$home/munged.pid" \
    --log-file="$home/munged.log" --seed-file="$home/munge.seed" >&2
  "${rename[@]}" slurmctld -c >&2
  "${rename[@]}" slurmd >&2
  wait_for is_idle || { tail "$home"/slurm*.log >&2; stop; exit 1; }
  echo "export SLURM_CONF=$SLURM_CONF"
}

stop() {
  if [ -e "$home/slurmctld.pid" ]; then
    scancel --user=root 2>/dev/null && wait_for has_no_jobs || true
  fi
  for daemon in slurmd slurmctld munged; do
    if pid=$(cat "$home/$daemon.pid" 2>/dev/null) && [ "$(ps -o comm= -p "$pid")" = "$daemon" ]; then
      kill "$pid"
      wait_for has_ended "$pid" || kill -KILL "$pid"
    fi
    rm -f "$home/$daemon.pid"
  done
}

case "$1" in
  start | stop) "$1" ;;
  *) echo "usage: $0 start|stop FOLDER" >&2; exit 2 ;;
esac
