"""Durations written as text, in seconds."""

from __future__ import annotations

import re

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_AMOUNT = r"\d+(?:[.,]\d+)?"
# 0:15:00, 1.02:15:00 (.NET), 1:02:15:00, 1-02:15:00 (Slurm), 1 day, 2:15:00 (Python), 1 days 02:15:00 (pandas)
_CLOCK = re.compile(r"(?:(?P<d>\d+)(?:[.:-]| days?,? ))?(?P<h>\d+):(?P<m>[0-5]?\d):(?P<s>[0-5]?\d(?:[.,]\d+)?)")
_MINUTES_AND_SECONDS = re.compile(r"(?P<m>\d+):(?P<s>[0-5]\d[.,]\d+)")
_TWO_FIELDS = re.compile(r"(\d+):([0-5]\d)")
# 1 h 15 min, 1h15m3s, and ISO 8601's P1DT2H15M
_WITH_UNITS = re.compile(
    rf"(?:P(?=\d+D|T))?(?:(?P<d>{_AMOUNT}) ?(?:d|days?|D) ?)?T?(?:(?P<h>{_AMOUNT}) ?(?:h|hrs?|hours?|H) ?)?"
    rf"(?:(?P<m>{_AMOUNT}) ?(?:mins?|minutes?|(?<=\d)[mM](?=\d)|(?<=[hHT]\d)[mM]|(?<=[hHT]\d\d)[mM]) ?)?"
    rf"(?:(?P<s>{_AMOUNT}) ?(?:s|secs?|seconds?|S))?"
)
_SECONDS_IN = {"d": DAY, "h": HOUR, "m": MINUTE, "s": 1}


def is_ambiguous(cell: str) -> bool:
    """12:30 may be hours and minutes, or minutes and seconds."""
    return bool(_TWO_FIELDS.fullmatch(cell))


def seconds(cell: str, title: str = "") -> float | None:
    """None if the cell is no duration. The `title` of its column may say what 12:30 means: "hh:mm" or "mm:ss"."""
    if cell.startswith("-") and "day" not in cell:  # with days, Python and pandas sign those alone
        size = seconds(cell[1:], title)
        return None if size is None else -size
    if two := _TWO_FIELDS.fullmatch(cell):
        count = int(two[1]) * 60 + int(two[2])
        if re.search(r"h(rs?)?:m", title, re.IGNORECASE):
            return count * MINUTE
        return count if re.search(r"m(in)?:s", title, re.IGNORECASE) else None
    for pattern in (_CLOCK, _MINUTES_AND_SECONDS, _WITH_UNITS):
        match = pattern.fullmatch(cell)
        if match and any(match.groups()):
            parts = {unit: amount for unit, amount in match.groupdict().items() if amount}
            return sum(float(amount.replace(",", ".")) * _SECONDS_IN[unit] for unit, amount in parts.items())
    return None
