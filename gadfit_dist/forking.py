"""Keep a fork from leaving its child with a lock that is held by a thread which the child does not have."""

from __future__ import annotations

import functools
import os
import sys
import threading


def _renew_property_locks() -> None:
    """Before Python 3.12, each `cached_property` has one lock for all instances, held while a value is made."""
    ours = [module for name, module in list(sys.modules.items()) if name.split(".")[0] == __package__]
    classes = [value for module in ours for value in list(vars(module).values()) if isinstance(value, type)]
    for owner in classes:
        for attribute in vars(owner).values():
            if isinstance(attribute, functools.cached_property) and hasattr(attribute, "lock"):
                attribute.lock = threading.RLock()


def lock_that_forks_wait_for() -> threading.RLock:
    """For work that a child could not finish or redo, such as LLVM's."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


class LockPerProcess:
    """For work that a child can simply do again. It never inherits this lock in a held state."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.RLock] = {}

    def here(self) -> threading.RLock:
        return self._locks.setdefault(os.getpid(), threading.RLock())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_property_locks)
