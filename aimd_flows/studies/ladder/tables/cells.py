"""From a table's text to its headings and its rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from aimd_flows.errors import InputError
from aimd_flows.studies.ladder.tables.columns import (
    POINT,
    TEMPERATURE,
    column_of,
    missing_columns,
    required_among,
)
from aimd_flows.studies.ladder.tables.numbers import is_blank
from aimd_flows.text_files import Say, typed_lines

if TYPE_CHECKING:
    from _csv import Reader

MOST_ROWS = 20_000
_DELIMITERS = ",;\t| "
_MOST_LINES_ABOVE, _MOST_COLUMNS = 200, 1000
_MOST_LINES_SHOWN = 8
_SPACED_HEADING = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+')
_RULE = re.compile(r"[-=+:| \t]*[-=]{3}[-=+:| \t]*")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    headings: Row
    units: list[str]  # empty if there is no such row
    rows: list[Row]
    spaced: bool  # parted by spaces, so that an empty cell cannot be seen


def read_sheet(text: str, say: Say) -> Sheet:
    lines = typed_lines(text)
    headings, delimiter = _headings(lines)
    above = enumerate(lines[: headings.line - 1], start=1)
    if titles := [number for number, line in above if _is_title(line, delimiter)]:
        say(f"Skipped {lines_named(titles)}, above the column names.")
    rows: list[Row] = []
    comments: list[int] = []
    units: list[str] = []
    for row in _rows(lines, headings.line, delimiter):
        if not (rows or units) and (units := _units(lines[row.line - 1], headings, delimiter)):
            say(f"Line {row.line} was read as a row of units.")
        elif row.cells[0].startswith("#") and not is_blank(row.cells[0]):
            comments.append(row.line)
        else:
            rows.append(row)
        if len(rows) > MOST_ROWS:
            raise InputError(f"a table holds at most {MOST_ROWS} rows. Split it.")
    if comments:
        say(f"Skipped {lines_named(comments)}: '#' starts a comment.")
    return Sheet(headings, units, rows, delimiter == " ")


def lines_named(numbers: Sequence[int]) -> str:
    shown = ", ".join(map(str, numbers[:_MOST_LINES_SHOWN]))
    more = len(numbers) - _MOST_LINES_SHOWN
    return f"{'lines' if len(numbers) > 1 else 'line'} {shown}" + (
        f" and {more} more" if more > 0 else ""
    )


def _headings(lines: list[str]) -> tuple[Row, str]:
    """The line, and the delimiter, that name the most of the required columns."""
    best, most = None, (0, False, False)
    filled = ((number, line) for number, line in enumerate(lines, start=1) if line.strip())
    for number, line in islice(filled, _MOST_LINES_ABOVE):
        for delimiter in _DELIMITERS:
            cells = _heading_cells(line, delimiter)
            count = required_among(cells) if 1 < len(cells) <= _MOST_COLUMNS else 0
            # A title or a comment may mention the same quantities as the column names.
            merit = (count, not line.lstrip().startswith("#"), delimiter != " ")
            if count and merit > most:
                best, most = (Row(number, cells), delimiter), merit
        if most == (len(POINT) + 1, True, True):
            break
    if best is None:
        raise InputError(missing_columns())
    return best


def _heading_cells(line: str, delimiter: str) -> list[str]:
    """Programs such as NumPy write the names as a comment."""
    line = re.sub(r"^ *#+ *(?=[^,;\t|])", "", line)
    if delimiter == " ":
        return [cell.strip('"') for cell in _SPACED_HEADING.findall(line)]
    try:
        return [cell.strip() for cell in next(_reader([line], delimiter), [])]
    except csv.Error:
        return []


def _reader(lines: Sequence[str], delimiter: str) -> Reader:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    ended = (f"{line}\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def _rows(lines: list[str], after: int, delimiter: str) -> Iterator[Row]:
    # A quotation mark in a comment must not swallow the lines below it.
    body = [x.replace('"', "") if x.startswith("#") and x.count('"') % 2 else x for x in lines]
    reader, first = _reader(body[after:], delimiter), after + 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cell.count("\n") > 1 and cell.count(delimiter) > 2 for cell in row):
                raise csv.Error("a quotation mark is not closed")
            if any(cells) and not _RULE.fullmatch(lines[first - 1]):
                yield Row(first, cells)
            first = after + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {first}: not CSV ({error}).") from None


def _is_title(line: str, delimiter: str) -> bool:
    text = line.strip(f' \t"{delimiter}')
    return bool(text) and not (text.startswith(("#", "sep=")) or _RULE.fullmatch(text))


def _units(line: str, headings: Row, delimiter: str) -> list[str]:
    """The cells of this line, if it is a row of units."""
    cells = _heading_cells(line, delimiter)
    if delimiter == " " and line.lstrip("# ").startswith(("(", "[")):
        cells = re.findall(r"[(\[][^)\]]*[)\]]|\S+", line.lstrip("# "))
    columns = [column_of(heading) for heading in headings.cells]
    under = {x.key.removeprefix("target_"): y for x, y in zip(columns, cells, strict=False) if x}
    if TEMPERATURE.unit(under.get("temperature_K", "")):
        return cells
    if line.lstrip().startswith("#") or under.get("ensemble", "").lower() in ("npt", "nvt"):
        return []
    point = [under.get(key, "") for key in POINT]
    has_number = any(re.match(r"[-+.]?\d", cell) for cell in point)
    return cells if sum(map(bool, point)) > 1 and not has_number else []
