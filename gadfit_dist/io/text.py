"""From the bytes of a file to its lines."""

from __future__ import annotations

import codecs
from pathlib import Path

from ..errors import InputError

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


def checked_path(path: Path) -> Path:
    if not path.is_file():
        raise (
            InputError(f"{path} is not a regular file.")
            if path.exists()
            else FileNotFoundError(2, "No such file", str(path))
        )
    return path


def _encodings(data: bytes) -> list[str]:
    """Numbers are the same in every code page, so a wrong guess among those can only garble a name."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252", "latin-1"]


def decode(path: Path, encoding: str | None = None, largest: int = LARGEST_FILE) -> str:
    """The text of a file, with every line ending as \\n."""
    if (size := checked_path(path).stat().st_size) > largest:
        raise InputError(
            f"{path} has {size:,} bytes; the limit is {largest:,}. Large tables go in .npy or Parquet files."
        )
    data = path.read_bytes()
    for candidate in [encoding] if encoding else _encodings(data):
        try:
            text = data.decode(candidate)
            break
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}.") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
    else:
        raise InputError(f"{path}, line {line}: this is not {candidate} text. Name its encoding, or save it as UTF-8.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")  # DOS ended files so
    if (position := text.find("\0")) >= 0:
        raise InputError(
            f"{path}, line {text.count(chr(10), 0, position) + 1}: there is a NUL byte, so this is not a text "
            "table, or it is damaged."
        )
    return text


def read_lines(path: Path, encoding: str | None) -> list[str]:
    text = decode(path, encoding)
    if not text.isascii():
        for character, plain in _LOOKALIKES.items():
            text = text.replace(character, plain)
    lines = text.split("\n")
    if len(longest := max(lines, key=len)) > LONGEST_LINE:
        raise InputError(
            f"{path}, line {lines.index(longest) + 1}: the line is longer than {LONGEST_LINE:,} characters."
        )
    return lines
