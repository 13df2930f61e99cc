"""The lines above a text table: the names and units of its columns, and its title."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from .dialect import is_blank, is_comment, without_comment_mark
from .lines import Lines
from .table_edges import Block

_LINES_SEARCHED = 40
_ROWS_SEARCHED = 4  # of those lines, not counting blank ones, for the first that has the table's width
_LONGEST_TITLE = 40
_LABEL = re.compile(r"^\s*(\w+:|L)\s+")  # as in "Columns: t y", and in SPEC's "#L t  y"
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/^°%].*|[fpnuµμmckMG]?(s|m|g|l|L|A|V|W|J|K|T|M|N|C|F|Hz|eV|Pa|mol|bar|Ω)|cm-1|Å|Oe|emu|dB|ppm|h|"
    r"(?i:sec|min|deg\w*|rad|ohms?|volts?|seconds?|cps|a\.? ?u\.?|arb.*)"
)
_HAS_UNIT = re.compile(r"\w.*[(\[].*")
_NAMING_KEY = re.compile(
    r"(data.?set|region|name|title|sample|scan|curve|spectrum|label|S)( ?name)?\b\s*[:=,;\t ]\s*(?=\S)", re.IGNORECASE
)


def _split_names(lines: Lines, text: str, width: int) -> list[str]:
    """The cells of a line, split so that there are `width` of them if any usual way gives that."""
    cells = lines.dialect.cells(text)
    if lines.is_delimited and (len(cells) > 1 or width == 1):
        return cells
    words = cells if not lines.is_delimited else text.split()
    has_units = any(word.startswith(("(", "[", "/")) for word in words[1:]) and not text.lstrip().startswith(("(", "["))
    if len(words) == width and not has_units and not words[0].endswith(":"):
        return words
    is_spec = text.startswith("L ") and "  " in text.strip()
    for candidate in (text[2:].strip() if is_spec else text.strip(), _LABEL.sub("", text).strip()):
        # Names with spaces are set apart by more spaces, or by commas. A unit stays with its name.
        for pattern in (r"\s{2,}|\t", r",", r"(?<!/)\s+(?![(\[/])(?![^(]*\)|[^\[]*\])"):
            names = [name.strip().strip('"') for name in re.split(pattern, candidate)]
            if len(names) == width and not names[0].endswith(":"):
                return names
    return cells if len(cells) != width else []


def is_remark(lines: Lines, index: int, width: int) -> bool:
    """A comment, unless its mark is a cell of its own: # may name a column of row numbers."""
    text = lines.texts[index]
    if not is_comment(text):
        return False
    cells = lines.dialect.cells(text)
    return not (lines.is_delimited and len(cells) == width and "#" in cells)


def lines_above(lines: Lines, block: Block) -> Iterator[int]:
    """Those that may name the columns, the nearest first."""
    for index in range(block.first - 1, max(block.top, block.first - _LINES_SEARCHED) - 1, -1):
        if not is_blank(lines.texts[index]):
            yield index


def line_above(lines: Lines, block: Block) -> int | None:
    return next(lines_above(lines, block), None)


def _names_in(lines: Lines, text: str, width: int) -> list[str] | None:
    names = _split_names(lines, text, width)
    if names and re.fullmatch(r"[@*$&=-]+", names[0]):  # a directive, or a rule
        return None
    is_padded = len(lines.dialect.fields(text)) >= width and sum(map(bool, names)) > 1
    if len(names) == width or (lines.is_delimited and (is_padded or len(names) > width)):
        return [*names, *[""] * width][:width]
    return None


def _tells_apart(names: Sequence[str]) -> bool:
    given = [name for name in names[1:] if name]
    return len(set(given)) == len(given)


def name_rows(lines: Lines, block: Block, width: int) -> dict[int, list[str]]:
    """The rows above the data that have its width, by line, the likeliest first.

    Of two, the upper has the names and the lower the units. A comment comes after those that are not.
    """
    plain: list[tuple[int, list[str]]] = []
    commented: list[tuple[int, list[str]]] = []
    for count, index in enumerate(lines_above(lines, block)):
        is_commented = is_remark(lines, index, width)
        if count >= _ROWS_SEARCHED and (is_commented or not plain):
            break
        text = lines.texts[index]
        names = _names_in(lines, without_comment_mark(text) if is_commented else text, width)
        if names and count and not is_commented:
            has_numbers = any(map(lines.dialect.is_number, names))
            is_setting = names[0].endswith(":") or (has_numbers and (width == 2 or not plain))
            names = None if is_setting else names
        if names:
            (commented if is_commented else plain).append((index, names))
        elif plain:
            break
    ranked = [*reversed(plain[:2]), *plain[2:]]
    if len(plain) > 2 and not _tells_apart(ranked[0][1]):  # a row for each setting, of which one holds the names
        ranked.sort(key=lambda row: (not _tells_apart(row[1]), row[0]))
    return dict([*ranked, *commented])


def column_title(headers: Sequence[Sequence[str]], column: int) -> str:
    """A column's name with its unit, as an axis would carry it. Empty if it has none."""
    if not headers:
        return ""
    upper = headers[0][column].removesuffix(" ()")
    lower = headers[1][column] if len(headers) > 1 else ""
    if not lower or lower in (upper, "#", "-"):
        return upper
    are_units = any(map(_UNIT.fullmatch, headers[1])) and not any(map(_HAS_UNIT.fullmatch, headers[1]))
    if upper and are_units:
        return f"{upper} ({lower.strip('()[]')})"
    return lower  # the upper row names samples, and the lower what was measured


def title_lines(lines: Lines, block: Block, names: Sequence[int]) -> list[str]:
    """The lines above a table that do not name its columns, without their comment marks."""
    texts = (lines.texts[index] for index in range(block.top, block.first) if index not in names)
    return [without_comment_mark(text).strip() for text in texts if not is_blank(text)]


def title_of(lines: Lines, texts: Sequence[str]) -> str:
    """What a line such as "Region: C 1s" calls the table; else the line nearest to it."""
    title = texts[-1] if texts else ""
    for text in reversed(texts):
        if match := _NAMING_KEY.match(text):
            value = text[match.end() :]
            title = text if lines.dialect.is_number(value) or len(value) == 1 else value
            break
    if lines.is_delimited:
        title = next(filter(None, lines.dialect.cells(title)), "")
    return " ".join(title.strip("[]").split())[:_LONGEST_TITLE]
