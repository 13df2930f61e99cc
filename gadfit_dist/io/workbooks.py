"""A sheet of an Excel workbook as lines of text, since it may have all the titles and footers that a text file has."""

from __future__ import annotations

import warnings
import zipfile
from pathlib import Path

from ..errors import InputError, did_you_mean, optional_module
from .text import LARGEST_FILE, without_lookalikes

_LARGEST_UNPACKED = LARGEST_FILE // 4  # bytes of XML, which openpyxl parses slowly


def _as_text(value: object) -> str:
    """A number that Excel holds as one is written so that it reads the same with either decimal mark."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        mantissa, _, exponent = repr(value).partition("e")
        whole, _, fraction = mantissa.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}" if fraction or exponent else whole
    return "" if value is None else " ".join(without_lookalikes(str(value)).replace('"', "'").split())


def _sheets(path: Path, wanted: int | str | None) -> dict[str, list[str]]:
    openpyxl = optional_module("openpyxl", "tables")
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > _LARGEST_UNPACKED:
        raise InputError(f"{path} unpacks to {size:,} bytes; the limit is {_LARGEST_UNPACKED:,}. Save it as CSV.")
    found = {}
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for position, sheet in enumerate(sheets):
                if wanted in (None, position) or str(wanted).casefold() == sheet.title.casefold():
                    sheet.reset_dimensions()  # some programs declare a million empty rows
                    found[sheet.title] = ["\t".join(map(_as_text, row)) for row in sheet.iter_rows(values_only=True)]
    except Exception as error:  # the zip and XML parsers raise many kinds
        raise InputError(f"{path} is not an .xlsx workbook, or it is damaged ({error}).") from error
    if not found:
        names = [sheet.title for sheet in sheets]
        raise InputError(f"{path} has no sheet {wanted!r}; its sheets are {names}.{did_you_mean(str(wanted), names)}")
    return found


def _has_numbers(lines: list[str]) -> bool:
    return sum("\t" in line and line.lstrip("\t-")[:1].isdigit() for line in lines) > 1


def workbook_lines(path: Path, sheet: int | str | None) -> tuple[list[str], str]:
    """A sheet's rows as tab-separated lines, and what to call it."""
    sheets = _sheets(path, sheet)
    filled = [name for name, lines in sheets.items() if _has_numbers(lines)]
    if len(filled) > 1:
        raise InputError(f"{path} has numbers on the sheets {filled}. Say which, with sheet= (--sheet).")
    name = filled[0] if filled else max(sheets, key=lambda name: len(sheets[name]))
    width = max((line.count("\t") for line in sheets[name]), default=0)
    # A workbook stores no empty cells at the end of a row, so a short row is not a damaged one.
    return [line + "\t" * (width - line.count("\t")) for line in sheets[name]], f"{path}, sheet {name!r}"
