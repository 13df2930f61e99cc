"""What kind a file is, by its first bytes and not by its name; and unpacking a compressed one."""

from __future__ import annotations

import importlib
import zipfile
import zlib
from pathlib import Path

from ..errors import InputError

HEAD = 4096  # bytes that are enough to tell
COMPRESSIONS = ("gzip", "bz2", "lzma")  # by the names of Python's modules

_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, 512, 1024, 2048)  # a block of the writer's own may come first, as MATLAB's does
_READABLE = {
    b"\x93NUMPY": "npy",
    b"PAR1": "parquet",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ\0": "lzma",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
    b"MATLAB 5.0": "mat",
}
_EXPORT = "Export its numbers as text."
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or another file in Microsoft's OLE format. Save it as .xlsx or CSV.",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it.",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it.",
    b"Rar!\x1a": "a RAR archive. Unpack it.",
    b"%PDF-": f"a PDF document. {_EXPORT}",
    b"{\\rtf": f"an RTF document. {_EXPORT}",
    b"\x89PNG": "a PNG image, not a table.",
    b"\xff\xd8\xff": "a JPEG image, not a table.",
    b"GIF8": "a GIF image, not a table.",
    **dict.fromkeys((b"II*\0", b"MM\0*"), "a TIFF image, not a table."),
    b"\x7fELF": "a program, not a table.",
    b"SIMPLE  =": "a FITS file. Read it with astropy, and make a gd.Dataset of its arrays.",
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), "a classic netCDF file. Save it as netCDF-4, which is HDF5."),
    b"\x0e\x03\x13\x01": "an HDF4 file. Convert it to HDF5.",
    b"SQLite format 3": f"an SQLite database. {_EXPORT}",
    b"root\0": "a ROOT file. Read it with uproot, and make a gd.Dataset of its arrays.",
    b"TDSm": f"a TDMS file of LabVIEW. {_EXPORT}",
    b"ARROW1": "an Arrow (Feather) file. Save it as Parquet.",
    **dict.fromkeys((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), "a Python pickle. Save it as .npz or CSV."),
    b"RIFF": f"a RIFF file, such as a WAV recording. {_EXPORT}",
}
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])  # which no text holds
_MOST_CONTROLS = 0.02  # of the bytes of a text; random bytes have 0.09
_TAR_MARK = slice(257, 262)


def checked_path(path: Path) -> Path:
    if path.is_file():
        return path
    if path.exists():
        raise InputError(f"{path} is not a regular file.")
    raise FileNotFoundError(2, "No such file", str(path))


def kind_of(head: bytes, place: str) -> str:
    """ "hdf5", a value of `_READABLE`, or "text" for all that has no mark. A kind that we do not read is an error."""
    if any(head.startswith(_HDF5, offset) for offset in _HDF5_OFFSETS):
        return "hdf5"
    for mark, kind in _READABLE.items():
        if head.startswith(mark):
            return kind
    for mark, description in _UNREADABLE.items():
        if head.startswith(mark):
            raise InputError(f"{place} is {description}")
    if head[_TAR_MARK] == b"ustar":
        raise InputError(f"{place} is a tar archive. Unpack it.")
    return "text"


def require_text(head: bytes, place: str) -> None:
    """For bytes that are not UTF-16 or UTF-32."""
    controls = len(head) - len(head.translate(None, _CONTROLS))
    if controls > 1 + _MOST_CONTROLS * len(head):
        raise InputError(f"{place} is a binary file, of a kind that this program does not know. {_EXPORT}")


def kind_of_zip(path: Path) -> str:
    """ "npz" or "xlsx"."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is not a whole workbook or .npz file: it is damaged ({error}).") from error
    if all(name.endswith(".npy") for name in names):
        return "npz"
    if "xl/workbook.bin" in names:
        raise InputError(f"{path} is a binary .xlsb workbook. Save it as .xlsx or CSV.")
    if any(name.startswith("xl/") for name in names):
        return "xlsx"
    if "content.xml" in names:
        raise InputError(f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")
    if any(name.startswith("word/") for name in names):
        raise InputError(f"{path} is a Word document. {_EXPORT}")
    raise InputError(f"{path} is a zip archive of {len(names)} file(s). Unpack it.")


def unpacked(path: Path, compression: str, largest: int) -> bytes:
    module = importlib.import_module(compression)
    damage = (OSError, EOFError, zlib.error, getattr(module, "LZMAError", OSError))
    try:
        with module.open(path) as file:
            data = bytearray()
            while len(data) <= largest and (part := file.read(2**20)):
                data += part
    except damage as error:
        raise InputError(f"{path} is compressed, but it is cut short or damaged ({error}).") from error
    if len(data) > largest:
        raise InputError(f"{path} unpacks to more than the limit of {largest:,} bytes. Use .npy, Parquet or HDF5.")
    if kind_of(bytes(data[:HEAD]), f"What {path} unpacks to") != "text":
        raise InputError(f"{path} is a compressed binary file. Unpack it; only text is read compressed.")
    return bytes(data)
