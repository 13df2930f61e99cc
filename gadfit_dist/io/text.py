"""From the bytes of a file to its lines."""

from __future__ import annotations

import codecs
import unicodedata
from pathlib import Path

from ..errors import InputError
from .kinds import HEAD, checked_path, require_text

LARGEST_FILE = 2**31  # bytes of text, or of a workbook unpacked
LONGEST_LINE = 2**22  # characters

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\ufeff": "", "\u200b": ""}


def _encodings(data: bytes, place: str) -> list[str]:
    """Numbers are the same in every code page, so a wrong guess among those can only garble a name."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:HEAD]
    # In UTF-16, most characters of a table have a zero for one of their two bytes, and always for the same one.
    excess_at_odd = head[1::2].count(0) - head[::2].count(0) if 0 in head else 0
    if abs(excess_at_odd) > len(head) // 4:
        return ["utf-16-le" if excess_at_odd > 0 else "utf-16-be"]
    require_text(head, place)
    return ["utf-8", "cp1252", "latin-1"]


def read_bytes(path: Path, largest: int = LARGEST_FILE) -> bytes:
    size = checked_path(path).stat().st_size
    if size > largest:
        raise InputError(
            f"{path} has {size:,} bytes; the limit is {largest:,}. Large tables go in .npy, Parquet or HDF5 files."
        )
    return path.read_bytes()


def decode(data: bytes, place: str, encoding: str | None = None) -> str:
    """The text, with every line ending as \\n."""
    for candidate in [encoding] if encoding else _encodings(data, place):
        try:
            text = data.decode(candidate)
            break
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}.") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        raise InputError(f"{place}, line {line}: this is not {candidate} text. Name its encoding, or save it as UTF-8.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a")  # DOS ended files so


def _without_padding(lines: list[str], place: str, skip: int) -> list[str]:
    """Some instruments pad a name with NUL bytes. Among numbers, they mark where a crash has lost some."""
    for index in range(skip, len(lines)):
        before, nul, after = lines[index].partition("\0")
        is_title = before.lstrip('#%!*"[ ')[:1].isalpha() and not any(map(str.isdigit, after))
        if nul and not is_title:
            raise InputError(
                f"{place}, line {index + 1}: there is a NUL byte, so this is a binary file, or it is damaged."
            )
    return [line.replace("\0", "") for line in lines]


def without_lookalikes(text: str) -> str:
    """With the plain minus and space, and one spelling for each accented letter."""
    if text.isascii():
        return text
    for character, plain in _LOOKALIKES.items():
        text = text.replace(character, plain)
    return unicodedata.normalize("NFC", text)


def split_lines(text: str, place: str, skip: int) -> list[str]:
    lines = without_lookalikes(text).split("\n")
    longest = max(lines, key=len)
    if len(longest) > LONGEST_LINE:
        raise InputError(
            f"{place}, line {lines.index(longest) + 1}: the line is longer than {LONGEST_LINE:,} characters."
        )
    return _without_padding(lines, place, skip) if "\0" in text else lines
