"""Numbers as tables write them: with either decimal mark, grouped thousands, errors and units."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from aimd_flows.errors import InputError
from aimd_flows.spec.units import tidy
from aimd_flows.studies.ladder.tables.columns import Column, Unit
from aimd_flows.text_files import halfwidth

POINT, COMMA = ".", ","
_OTHER = {POINT: COMMA, COMMA: POINT}
_LARGEST = 1e12
_BLANK = re.compile(
    r"|nan|n\.?/?a\.?|none|null|missing|[-\u2013\u2014?]+|#(?:n/a|(?:div/0|value|ref|num|null)!|name\?)",
    re.I,
)
_DIGITS = r"(?:\d|[.,](?=\d))(?:[\d.,]|[ '\u2019](?=\d{3}))*"
_CELL = re.compile(
    rf"(?P<sign>[-+]?)(?P<digits>{_DIGITS})"
    rf"(?:\((?P<last_digits>\d{{1,9}})\))?"
    r"(?:(?:[eEdD]| ?[x×*·] ?10\^)(?P<exponent>[-+]?\d{1,3}))?"
    rf"(?: ?(?:±|\+/?-) ?(?P<error>{_DIGITS}))?"
    r" ?(?P<unit>[^\d\s.,(±+-].{0,20})?",
    re.ASCII,
)
_WRITTEN_WITH = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?", re.ASCII
    )
    for mark, other in _OTHER.items()
}
_PLAIN = re.compile(r"-?\d{1,12}(?:\.\d{1,30})?", re.ASCII)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


class Notation(NamedTuple):
    """Of a whole table."""

    mark: str | None  # the decimal one, if its numbers tell
    mixed: bool = False


def is_blank(text: str) -> bool:
    """Empty, or one of the ways to say that there is no value."""
    return _BLANK.fullmatch(text) is not None


def notation_of(cells: Iterable[tuple[Column, str]]) -> Notation:
    """By the numbers that can be read only one way, or else those that make sense only one way."""
    sure: Counter[str] = Counter()
    likely: Counter[str] = Counter()
    for column, text in cells:
        if not (cell := _split(text)) or cell["digits"].isdigit():
            continue
        marks = [mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(cell["digits"])]
        if len(marks) == 1:
            sure[marks[0]] += 1
        elif _EITHER.fullmatch(cell["digits"]) and _too_large_for_thousands(cell, column):
            likely[cell["digits"][-4]] += 1
    votes = sure or likely
    if votes[POINT] == votes[COMMA]:
        return Notation(None, mixed=bool(votes))
    return Notation(votes.most_common(1)[0][0], mixed=len(votes) > 1)


def read_number(text: str, column: Column, notation: Notation) -> tuple[float, float | None]:
    """The value, and any error written beside it, in the unit of the column's key."""
    if column.unit == Unit(1.0) and notation.mark == POINT and _PLAIN.fullmatch(text):
        return float(text), None
    if not (cell := _split(text)) or (cell["exponent"] and cell["error"]):
        raise _unreadable(column, text)
    unit = _unit(cell, column)
    digits = _decimal(cell["digits"], _mark(cell, column, notation), column, text)
    scale = Decimal(10) ** int(cell["exponent"] or 0)
    value = float(-digits * scale if cell["sign"] == "-" else digits * scale)
    error = None
    if cell["last_digits"]:  # 1.26(2) is 1.26 ± 0.02
        last_place = Decimal(10) ** int(digits.as_tuple().exponent)
        error = float(int(cell["last_digits"]) * last_place * scale)
    elif cell["error"]:
        error = float(_decimal(cell["error"], notation.mark or POINT, column, text))
    if unit != Unit(1.0):
        value = tidy(value * unit.factor + (0.0 if column.is_error else unit.offset))
        error = None if error is None else tidy(error * unit.factor)
    if max(abs(value), error or 0.0) >= _LARGEST:
        raise _unreadable(column, text)
    return value, error


def _split(text: str) -> re.Match[str] | None:
    if len(text) > 80:
        return None
    if not text.isascii():
        text = re.sub("(?<=10)[⁺⁻⁰¹²³⁴-⁹]+", _as_power, halfwidth(text))
        text = re.sub("[\u2212\u2013]", "-", text)
    return _CELL.fullmatch(text)


def _as_power(superscript: re.Match[str]) -> str:
    return "^" + unicodedata.normalize("NFKC", superscript[0])


def _mark(cell: re.Match[str], column: Column, notation: Notation) -> str:
    if not _EITHER.fullmatch(cell["digits"]):
        return notation.mark or POINT
    own = cell["digits"][-4]
    if own == (notation.mark or POINT) or cell["exponent"]:
        return own
    if notation.mark and not notation.mixed and not _too_large_for_thousands(cell, column):
        return notation.mark
    whole, part = cell["digits"].split(own)
    mark = notation.mark or POINT
    raise InputError(
        f"{column.key} is {cell.string!r}, where the {own!r} could mark thousands or decimals. "
        f"Write {whole}{part} or {whole}{mark}{part}."
    )


def _too_large_for_thousands(cell: re.Match[str], column: Column) -> bool:
    if column.measure is None:
        return False
    unit = column.measure.unit(cell["unit"]) if cell["unit"] else column.unit
    grouped = int(re.sub("[.,]", "", cell["digits"]))
    return unit is not None and grouped * unit.factor >= column.measure.largest


def _decimal(digits: str, likelier_mark: str, column: Column, text: str) -> Decimal:
    for mark in (likelier_mark, _OTHER[likelier_mark]):
        if _WRITTEN_WITH[mark].fullmatch(digits):
            return Decimal(re.sub(rf"[^\d{mark}]", "", digits).replace(COMMA, POINT))
    raise _unreadable(column, text)


def _unit(cell: re.Match[str], column: Column) -> Unit:
    if not (cell["unit"] and column.measure):
        if column.unit is None:
            raise InputError(f"{column.key} is {cell.string!r}, with no unit. Give it one.")
        return column.unit
    if (own := column.measure.unit(cell["unit"])) is None:
        raise _unreadable(column, cell.string)
    if column.typed_unit and own != column.unit:
        raise InputError(
            f"{column.key} is {cell.string!r}, under the heading {column.heading[:60]!r}. Make "
            "the two units agree."
        )
    return own


def _unreadable(column: Column, text: str) -> InputError:
    return InputError(
        f"{column.key} is {text[:40]!r}. Write a plain number, or leave the cell empty."
    )
