"""The CPU time that Linux's control groups allow this process, as in a container started with --cpus."""

from __future__ import annotations

import math
from functools import cache
from pathlib import Path


def _quota_in(folder: Path) -> float:
    """In cores. Version 2 has "quota period" in one file, and version 1 has two files."""
    try:
        if (folder / "cpu.max").exists():
            quota, period = (folder / "cpu.max").read_text().split()
        else:
            quota, period = ((folder / f"cpu.cfs_{name}_us").read_text() for name in ("quota", "period"))
        return int(quota) / int(period) if int(quota) > 0 else math.inf
    except (OSError, ValueError):  # no such files, or the word "max"
        return math.inf


@cache
def cpu_quota(root: str = "/") -> int | None:
    """The cores that it takes to use up the tightest quota on this process's group and those above it."""
    try:
        memberships = Path(root, "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return None
    quota = math.inf
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):  # version 2 names none
            continue
        # In a container the mount's top may be the group itself, and the folders below it are then missing.
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            quota = min(quota, _quota_in(Path(root, "sys/fs/cgroup", controllers, folder)))
    return None if math.isinf(quota) else math.ceil(quota)
