"""What a fit says of its life on a cluster: in a batch job to the job's log, and elsewhere to the logger."""

from __future__ import annotations

import logging
import os
import sys
import time

JOB_VARIABLE = "GADFIT_DIST_JOB"  # set by the scripts that `gadfit-dist submit` writes
_FIRST_REMINDER = 30.0  # seconds; each later one comes after twice the wait, so that a day in a queue is few lines
_LONGEST_SILENCE = 900.0

logger = logging.getLogger("gadfit_dist")
_is_joined = False


def note_joined_job() -> None:
    """This process drives a job that the user launched, as with mpirun."""
    global _is_joined
    _is_joined = True


def is_in_job() -> bool:
    return _is_joined or JOB_VARIABLE in os.environ


def say(text: str) -> None:
    if not is_in_job():
        logger.info("%s", text)
        return
    try:
        sys.stderr.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")  # one write, as MPI's ranks share the log
        sys.stderr.flush()
    except OSError:  # the log's disk is full, which must not end the fit
        pass


class Reminder:
    """Tells when a wait has gone on for long enough to be mentioned again."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._silence = _FIRST_REMINDER
        self._next = self._started + self._silence

    @property
    def waited(self) -> float:
        return time.monotonic() - self._started

    def is_due(self) -> bool:
        if time.monotonic() < self._next:
            return False
        self._silence = min(2 * self._silence, _LONGEST_SILENCE)
        self._next = time.monotonic() + self._silence
        return True
