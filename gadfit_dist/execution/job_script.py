"""The shell script of a submitted job. It runs the driver, and requeues the job when its time runs out."""

from __future__ import annotations

import dataclasses
import json
import re
import sys
from collections.abc import Sequence

from .batch_systems import BATCH_SYSTEMS, BatchSystem
from .job_folder import CHECKPOINTS_VARIABLE, SAVED_MARK, folder_name
from .job_log import JOB_VARIABLE
from .jobs import Job, quoted

OUT_OF_TIME = 75  # the exit code, which sysexits.h has for "try again"

_PLACE_RANKS = """\
# A rank takes {cores} slot(s). Left to itself, mpirun would put one in each slot, and so all on the first nodes.
{slots} | awk -v ranks={ranks} -v cores={cores} '
  {{ if (!($1 in free)) hosts[++count] = $1; free[$1] += $2 }}
  END {{
    for (rank = 0; rank < ranks; rank++) {{
      best = hosts[1]
      for (i = 2; i <= count; i++) if (free[hosts[i]] > free[best]) best = hosts[i]
      free[best] -= cores
      print best
    }}
  }}' >"$kept/hosts-$$"
"""

_RUN = """\
say() {{ echo "$(date '+%F %T') $*" >&2; }}
is_running() {{ kill -0 "$driver" 2>/dev/null; }}
is_warned() {{ {is_warned}; }}
warned=no
trap 'warned=yes' {signal}
rm -f "$saved"
(trap '' {signal}; exec {command}) &
driver=$!
while is_running && ! is_warned; do sleep 0.2; done

# Time is running out. Let the iteration under way reach its checkpoint, if it can, and then stop.
has_saved=no
was_stopped=no
if is_warned; then
  [ ! -e "$saved" ] || has_saved=yes
  rm -f "$saved"
  deadline=$((SECONDS + {grace}))
  [ $has_saved = yes ] || say "The wall time is near, and no iteration has been saved yet. If none is, ask for more."
  while is_running && [ ! -e "$saved" ] && {{ [ $has_saved = no ] || [ $SECONDS -lt $deadline ]; }}; do sleep 0.2; done
  [ ! -e "$saved" ] || has_saved=yes
  if is_running; then kill -TERM "$driver" && was_stopped=yes; fi
fi
while is_running; do sleep 0.2; done
wait "$driver"
status=$?

if [ $status = 0 ] && [ $was_stopped = no ]; then
  rm -rf -- "$kept" 2>/dev/null || {{ sleep 5; rm -rf -- "$kept"; }}  # a worker's log may still have been open
  exit 0
fi
if [ $has_saved = yes ]; then  # a run that has saved nothing would only be repeated for ever
  say "The wall time is near. The fit is saved, and the job goes back into the queue."
  {requeue} || say "The job could not be requeued. The same submit command resumes the fit."
  exit {out_of_time}
fi
rmdir -- "$kept" 2>/dev/null
exit $status
"""


def _needs_host_file(job: Job, system: BatchSystem) -> bool:
    """A launcher that is not MPI's own, or that names its hosts, is left as the operator wrote it."""
    is_mpis_own = re.match(r"\s*(\S*/)?mpi(run|exec)\b", job.launcher)
    names_hosts = re.search(r"-(host|hosts|hostfile|machinefile|map-by|ppn|npernode)\b", job.launcher)
    return bool(job.mpi and system.slots and is_mpis_own and not names_hosts)


def _run_lines(job: Job, system: BatchSystem, arguments: Sequence[str]) -> str:
    placement = ""
    launcher = ["env", job.launcher.replace("{ranks}", str(job.ranks))] if job.mpi else []
    if _needs_host_file(job, system):
        placement = _PLACE_RANKS.format(slots=system.slots, ranks=job.ranks, cores=job.cores)
        launcher.append('-machinefile "$kept/hosts-$$"')
    warning = system.warning_seconds(job)
    is_warned = "[ $warned = yes ]"
    if not system.warning_signal:
        is_warned += f" || [ $SECONDS -ge {job.seconds - warning} ]"
    return placement + _RUN.format(
        command=" ".join([*launcher, *map(quoted, [sys.executable, *arguments])]),
        signal=system.warning_signal or "USR1",
        is_warned=is_warned,
        grace=warning // 2,
        requeue=system.requeue,
        out_of_time=OUT_OF_TIME,
    )


def job_script(job: Job, arguments: Sequence[str], folder: str) -> str:
    """A script that runs Python with these arguments in that folder. What it keeps there goes once it has succeeded."""
    system = BATCH_SYSTEMS[job.scheduler]
    main = job.main
    lines = [
        "#!/bin/bash",
        *(f"{system.mark} {directive}" for directive in (*system.directives(main), *job.directives)),
        "",
        *job.setup,
        "set +e",
        f"cd {quoted(folder)} || exit",
        f'kept="$PWD/{folder_name(job.name, arguments)}"',
        f'saved="$kept/{SAVED_MARK}"',
        'mkdir -p -m 700 "$kept"',
        f'export {CHECKPOINTS_VARIABLE}="$kept"',
        f"export {JOB_VARIABLE}={quoted(json.dumps(dataclasses.asdict(job)))}",
        " ".join(["export PYTHONUNBUFFERED=1", f"OMP_NUM_THREADS={main.cores}", *system.exports]),
        "",
    ]
    return "\n".join(lines) + "\n" + _run_lines(main, system, arguments)
