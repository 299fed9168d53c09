"""A user's CSV table of state points, checked."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from aimd_flows.analysis.matter import MATTERS, matter_of
from aimd_flows.analysis.report import keys
from aimd_flows.errors import InputError
from aimd_flows.ladder.states import QUANTITIES, held_by, key_of, state_from
from aimd_flows.ladder.table import Entry
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import DENSEST_G_CM3
from aimd_flows.spec.rungs import SHORTEST_PRODUCTION_PS
from aimd_flows.store.rows import COLUMNS
from aimd_flows.text_files import read_text

Row = tuple[int, list[str]]  # a line's number, and its cells
_POINT = ("temperature_K", "pressure_GPa", "density_g_cm3")
_REQUIRED = (*_POINT, "ensemble")
_NUMBERS = (
    *(key for name, about in QUANTITIES.items() for key in keys(name, about.key_unit)),
    *(f"target_{key}" for key in _POINT),
    *("diffusion_cm2_s", "diffusion_error_cm2_s", "crystallinity", "production_ps"),
)
_HISTORY = ("campaign", "ladder", "replica")
_KNOWN = (*_NUMBERS, "ensemble", "direction", "matter", *_HISTORY)
_DIRECTIONS = {"up": 1, "down": -1}
_ALSO = {
    "compress": "up",
    "compression": "up",
    "heat": "up",
    "heating": "up",
    "+1": "up",
    "1": "up",
}
_ALSO |= dict.fromkeys(["decompress", "decompression", "release", "cool", "cooling", "-1"], "down")
_BLANK = ("", "nan", "na", "n/a", "none", "null")
_CRYSTALLINE = 0.25
_FEWEST_FOR_A_LINE, _MOSTLY_DISTINCT = 4, 0.7
_MOST_BYTES, _MOST_ROWS = 20_000_000, 20_000
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_DECIMAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def read_table(path: Path, say: Callable[[str], None]) -> list[Entry]:
    rows = _rows(path)
    _, given = next((row for row in rows if sum(map(bool, row[1])) > 1), (0, []))  # past a title
    by_lower = {name.lower(): name for name in (*COLUMNS, *_KNOWN)}
    header = [by_lower.get(name.lower(), name) for name in given]
    if missing := [name for name in _REQUIRED if name not in header]:
        raise InputError(
            f"{path}: the first row must name the columns {', '.join(_REQUIRED)}. Add "
            f"{', '.join(missing)}."
        )
    if twice := [name for name in _KNOWN if header.count(name) > 1]:
        raise InputError(f"{path}: two columns are called {twice[0]}. Remove one.")
    for name in header:
        if name and name not in by_lower.values():
            hint = suggestion(name, _KNOWN)
            say(f"The column {name[:60]!r} is not used. {hint * hint.startswith('Did')}".strip())
    entries, body = [], list(islice(rows, _MOST_ROWS + 1))
    if len(body) > _MOST_ROWS:
        raise InputError(f"{path}: a table holds at most {_MOST_ROWS} rows. Split it.")
    for number, cells in _with_decimal_points(body, header):
        try:
            if any(cells[len(header) :]) or len(cells) <= max(map(header.index, _REQUIRED)):
                raise InputError(f"it has {len(cells)} cells, and the first row {len(header)}.")
            entries.append(_entry(dict(zip(header, cells, strict=False)), number))
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not entries:
        raise InputError(f"{path}: there are no rows under the column names. Add some.")
    held = ({e.state.at(x or held_by(e.ensemble)) for e in entries} for x in ("temperature", None))
    if len(entries) >= _FEWEST_FOR_A_LINE and min(map(len, held)) > _MOSTLY_DISTINCT * len(entries):
        raise InputError(
            f"{path}: the rows lie on no isotherm, isobar or isochore. If these are measured "
            "means, add the targets as target_temperature_K, or target_pressure_GPa for an isobar."
        )
    return entries


def _rows(path: Path) -> Iterator[Row]:
    """Those that are not blank or comments, with their line numbers."""
    text = read_text(path, "a table", _MOST_BYTES).replace("\u2212", "-").rstrip("\x1a")
    first = next((line for line in text.splitlines() if "ensemble" in line.lower()), "")
    delimiter = max(",;\t", key=first.count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith(("#", "sep=")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: not CSV ({error}).") from None


def _with_decimal_points(rows: list[Row], header: list[str]) -> list[Row]:
    """Commas are taken for points if there are no points, and one cannot mark thousands."""
    numeric = {index for index, name in enumerate(header) if name in _NUMBERS}
    texts = [text for _, cells in rows for index, text in enumerate(cells) if index in numeric]
    commas = [text for text in texts if "," in text]
    if any("." in text for text in texts) or all(map(_THOUSANDS.fullmatch, commas)):
        return rows
    return [
        (line, [text.replace(",", ".") if i in numeric else text for i, text in enumerate(cells)])
        for line, cells in rows
    ]


def _entry(cells: dict[str, str], line: int) -> Entry:
    if cells.get("role") and cells.get("parent"):
        raise InputError("this rung is from a search. Give its campaign's name instead of --table.")
    row: dict[str, Any] = {key: _number(key, cells.get(key, "")) for key in _NUMBERS}
    for key in _POINT:
        if row[key] is None:
            raise InputError(f"{key} is empty. Fill it in, or remove the row.")
    ensemble = _choice("ensemble", cells["ensemble"].lower(), ("npt", "nvt"))
    held = ("temperature_K", key_of(held_by(ensemble)))
    for key in ("temperature_K", "density_g_cm3", *(f"target_{key}" for key in held)):
        if row[key] is not None and row[key] <= 0 and "pressure" not in key:
            raise InputError(f"{key} must be more than zero, not {row[key]:g}.")
    if row["density_g_cm3"] > DENSEST_G_CM3:
        raise InputError(f"density_g_cm3 is {row['density_g_cm3']:g}. Give it in g/cm3.")
    if not 0 <= (row["p4_fraction"] or 0) <= 1:
        raise InputError(f"p4_fraction runs from 0 to 1, not to {row['p4_fraction']:g}.")
    order = row["crystallinity"]
    crystalline = None if order is None else order >= _CRYSTALLINE
    row["matter"] = matter_of(row["diffusion_cm2_s"], row["diffusion_error_cm2_s"], crystalline)
    if (word := cells.get("matter", "").lower()) not in _BLANK:
        row["matter"] = _choice("matter", word, MATTERS)
    direction = None
    if (word := cells.get("direction", "").lower()) not in _BLANK:
        direction = _DIRECTIONS[_choice("direction", _ALSO.get(word, word), tuple(_DIRECTIONS))]
    short = row["production_ps"] is not None and row["production_ps"] < SHORTEST_PRODUCTION_PS
    state = state_from(row, f"line {line}", ensemble, short=short)
    return Entry(state, ensemble, direction, tuple(cells.get(key) for key in _HISTORY))


def _number(key: str, text: str) -> float | None:
    if text.lower() in _BLANK:
        return None
    if not (_DECIMAL.fullmatch(text) and math.isfinite(value := float(text)) and abs(value) < 1e12):
        raise InputError(f"{key} is {text[:40]!r}. Write a plain number, with a decimal point.")
    if value < 0 and "_error" in key:
        raise InputError(f"{key} is negative. Give the size of the error.")
    return value


def _choice(key: str, word: str, choices: tuple[str, ...]) -> str:
    if word not in choices:
        raise InputError(f"{key} is {word[:40]!r}. Use one of: {', '.join(choices)}.")
    return word
