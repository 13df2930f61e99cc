#!/usr/bin/env bash
# A one-node Grid Engine, for trying job scripts. Needs root, and Debian's gridengine-master, -exec and -client.
#
#   eval "$(cluster/local-sge.sh start /tmp/sge)"     # puts its qsub, qstat, qdel and qconf first on the PATH
#   cluster/local-sge.sh stop /tmp/sge
#
# Grid Engine listens on every interface. So it and its jobs get a network of their own, which has only loopback.
# All that it keeps is in that folder. Its queue "debug" has 8 slots, and the parallel environments "mpi" and "smp".
set -euo pipefail

[ $# -eq 2 ] || { echo "usage: $0 start|stop FOLDER" >&2; exit 2; }
mkdir -p "$2"
home=$(cd "$2" && pwd)
[[ $home =~ ^[A-Za-z0-9_./-]+$ ]] || { echo "Grid Engine's configuration cannot hold the path $home" >&2; exit 2; }
programs=/usr/lib/gridengine
shared=/usr/share/gridengine
export SGE_ROOT=$home SGE_CELL=default SGE_QMASTER_PORT=6444 SGE_EXECD_PORT=6445
PATH=$PATH:/usr/sbin

wait_for() {
  for _ in $(seq 150); do "$@" && return 0; sleep 0.2; done
  return 1
}
is_up() { "$programs/qconf" -sh >/dev/null 2>&1; }
is_idle() { "$programs/qstat" -f | awk '/^debug@/ && NF == 5 { found = 1 } END { exit !found }'; }
has_no_jobs() { [ -z "$("$home/commands/qstat" -u '*' 2>/dev/null)" ]; }
has_ended() { ! kill -0 "$1" 2>/dev/null || [ "$(ps -o state= -p "$1")" = Z ]; }

# Standard input, with the lines that start with these keys replaced: with_values KEY VALUE [KEY VALUE]...
with_values() {
  local edits=()
  while [ $# -gt 0 ]; do edits+=(-e "s|^$1[[:space:]].*|$1 $2|"); shift 2; done
  sed "${edits[@]}"
}

make_cell() {
  mkdir -p "$home"/{default/common,spool/db,spool/qmaster,spool/execd,commands}
  for part in bin lib util utilbin; do ln -sfn "/var/lib/gridengine/$part" "$home/$part"; done
  echo localhost >"$home/default/common/act_qmaster"
  with_values admin_user none ignore_fqdn true spooling_params "$home/spool/db" \
    qmaster_spool_dir "$home/spool/qmaster" <"$shared/default-bootstrap" >"$home/default/common/bootstrap"
  with_values execd_spool_dir "$home/spool/execd" min_uid 0 min_gid 0 mailer /bin/true administrator_mail none \
    login_shells none load_report_time 00:00:02 <"$shared/default-configuration" >"$home/configuration"
  "$programs/spoolinit" berkeleydb libspoolb "$home/spool/db" init
  "$programs/spooldefaults" configuration "$home/configuration"
  "$programs/spooldefaults" complexes "$shared/util/resources/centry"
  "$programs/spooldefaults" usersets "$shared/util/resources/usersets"
  "$programs/spooldefaults" managers root
}

# add FLAG: give qconf the object on standard input.
add() { cat >"$home/object" && "$programs/qconf" "$1" "$home/object"; }

configure() {
  "$programs/qconf" -as localhost
  "$programs/qconf" -ssconf | with_values schedule_interval 0:0:2 flush_submit_sec 1 flush_finish_sec 1 | add -Msconf
  for name in mpi smp; do
    printf '%s\n' "pe_name $name" "slots 8" "user_lists NONE" "xuser_lists NONE" "start_proc_args NONE" \
      "stop_proc_args NONE" 'allocation_rule $fill_up' "control_slaves TRUE" "job_is_first_task FALSE" \
      "urgency_slots min" "accounting_summary FALSE" "qsort_args NONE" | add -Ap
  done
  "$programs/qconf" -sq | with_values qname debug hostlist localhost slots 8 pe_list "mpi smp" \
    load_thresholds NONE shell /bin/bash | add -Aq
}

inside() {
  ip link set lo up
  hostname localhost
  make_cell
  "$programs/sge_qmaster"
  wait_for is_up
  configure
  "$programs/sge_execd"
  wait_for is_idle
}

start() {
  [ ! -e "$home/spool" ] || { echo "$home has been used for a Grid Engine already" >&2; exit 1; }
  unshare --net --uts "$0" inside "$home" >"$home/start.log" 2>&1 </dev/null ||
    { cat "$home/start.log" >&2; stop; exit 1; }
  for command in qsub qstat qdel qconf; do
    cat >"$home/commands/$command" <<WRAPPER
#!/bin/sh
export SGE_ROOT=$home SGE_CELL=default SGE_QMASTER_PORT=$SGE_QMASTER_PORT
exec nsenter --net --uts --target $(cat "$home/spool/qmaster/qmaster.pid") $programs/$command "\$@"
WRAPPER
    chmod +x "$home/commands/$command"
  done
  echo "export PATH=$home/commands:\$PATH"
}

stop() {
  if [ -e "$home/commands/qdel" ]; then
    "$home/commands/qdel" -u root >/dev/null 2>&1 && wait_for has_no_jobs || true
    rm -r "$home/commands"
  fi
  for file in "$home/spool/execd/localhost/execd.pid" "$home/spool/qmaster/qmaster.pid"; do
    if pid=$(cat "$file" 2>/dev/null) && [[ $(ps -o comm= -p "$pid") = sge_* ]]; then
      kill -KILL "$pid"  # an orderly end takes many seconds, to save a state that nobody will read
      wait_for has_ended "$pid"
    fi
    rm -f "$file"
  done
}

case "$1" in
  start | stop | inside) "$1" ;;
  *) echo "usage: $0 start|stop FOLDER" >&2; exit 2 ;;
esac
