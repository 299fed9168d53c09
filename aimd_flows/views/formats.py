"""Numbers, tables, JSON and CSV as plain text, in which a user's words are never markup."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic_core import to_json

_OTHER_LETTERS = re.compile(r"[^\x00-\x7f]+")


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. Nothing is shortened to fit, since half a number is a wrong number."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(map(str.ljust, line, widths, strict=True)).rstrip() for line in lines
    )


def as_json(content: Any) -> str:
    return json.dumps(_finite(content), indent=2, allow_nan=False)


def compact_json(content: Any) -> str:
    """On one line, which is many times faster."""
    try:
        return json.dumps(content, allow_nan=False)
    except ValueError:
        return json.dumps(_finite(content))


def as_json_rows(rows: Sequence[Mapping[str, Any]]) -> str:
    """As `as_json` gives them, but many times faster. Rows hold only plain values."""
    text = to_json(rows, indent=2, inf_nan_mode="null")
    return text.decode() if text.isascii() else _OTHER_LETTERS.sub(_escaped, text.decode())


def _escaped(letters: re.Match) -> str:
    return json.dumps(letters[0])[1:-1]


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    for row in rows:
        cells = (row[column] for column in columns)
        # Only finite numbers give zero here. The test spares a call for most cells.
        writer.writerow(
            [x if x is None or type(x) is float and x - x == 0 else _cell(x) for x in cells]
        )
    return text.getvalue()


def _finite(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(item) for item in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, list):
        value = " ".join(value)
    if isinstance(value, dict):
        value = " ".join(f"{key}={item}" for key, item in value.items() if item is not None)
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
