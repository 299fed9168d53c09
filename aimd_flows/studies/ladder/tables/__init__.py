"""A user's table of state points, checked. docs/tables.md says what it may look like."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from aimd_flows.analysis.structure.lattice import LATTICES
from aimd_flows.analysis.structure.phase import CRYSTAL, PHASES, classify_phase
from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import keyword
from aimd_flows.spec.campaign import DENSEST_G_CM3
from aimd_flows.spec.names import appearance
from aimd_flows.spec.rungs import SHORTEST_PRODUCTION_PS
from aimd_flows.studies.ladder.lines.states import held_by, key_of, state_from
from aimd_flows.studies.ladder.lines.table import Entry
from aimd_flows.studies.ladder.tables.cells import Sheet, lines_named, read_sheet
from aimd_flows.studies.ladder.tables.columns import HISTORY, NUMBERS, POINT, Column, read_columns
from aimd_flows.studies.ladder.tables.numbers import (
    COMMA,
    Notation,
    is_blank,
    notation_of,
    read_number,
)
from aimd_flows.text_files import Say, read_text

_ENSEMBLES = ("npt", "nvt")
_DIRECTIONS = {"up": 1, "down": -1}
_ALSO = dict.fromkeys(["compress", "compression", "heat", "heating", "+1", "1"], "up")
_ALSO |= dict.fromkeys(["decompress", "decompression", "release", "cool", "cooling", "-1"], "down")
_SUMMARY = re.compile(
    r"(?:.* )?(?:(?:sub)?totals?|sum|mean|average|avg|median|min|max|count|std|stdev)\b.*", re.I
)
_CRYSTALLINE = 0.25
_FEWEST_FOR_A_LINE, _MOSTLY_DISTINCT = 4, 0.7
_MOST_BYTES = 20_000_000


class Record(NamedTuple):
    line: int
    cells: dict[str, str]  # by key, without those that are blank


def read_table(path: Path, say: Say) -> list[Entry]:
    text = read_text(path, "a table", _MOST_BYTES, say)
    try:
        sheet = read_sheet(text, say)
        first_row = sheet.rows[0].cells if sheet.rows else []
        with _on_line(sheet.headings.line):
            columns = read_columns(sheet.headings.cells, sheet.units, first_row, say)
        records = _records(sheet, columns, say)
        for key in ("ensemble", "direction", *HISTORY):
            _fill_gaps(records, key, say)
        _mention_unknown_lattices(records, say)
        entries = _entries(records, list(columns.values()), say)
        _require_lines(entries)
    except InputError as error:
        joint = "," if str(error).startswith("line ") else ":"
        raise InputError(f"{path}{joint} {error}") from None
    return entries


@contextmanager
def _on_line(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"line {number}: {error}") from None


def _records(sheet: Sheet, columns: Mapping[int, Column], say: Say) -> list[Record]:
    """The rows that are state points."""
    width, records = len(sheet.headings.cells), []
    needed = 1 + max(index for index, x in columns.items() if x.key in (*POINT, "ensemble"))
    skipped = defaultdict(list)
    for line, row in sheet.rows:
        cells = {x.key: row[i] for i, x in columns.items() if i < len(row)}
        if keyword(cells.get("ensemble", "")) not in _ENSEMBLES and (
            kind := _non_data_row(row, sheet)
        ):
            skipped[kind].append(line)
            continue
        if any(row[width:]) or len(row) < (width if sheet.spaced else needed):
            raise InputError(
                f"line {line}: it has {len(row)} cells, and there are {width} column names. Give "
                "each a cell, with '-' for no value, and put quotes around any that holds a "
                "separator."
            )
        # A campaign may well be called "none".
        filled = {k: x for k, x in cells.items() if x and (k in HISTORY or not is_blank(x))}
        records.append(
            Record(line, filled | {k: appearance(filled[k]) for k in filled.keys() & HISTORY})
        )
    for kind, lines in skipped.items():
        say(f"Skipped {lines_named(lines)}: {kind}.")
    return records


def _non_data_row(row: Sequence[str], sheet: Sheet) -> str | None:
    """What a row with no valid ensemble is, if it is no state point."""
    filled = [cell for cell in row if cell]
    if row in (sheet.headings.cells, sheet.units):
        return "the column names or units again"
    if any(len(cell) < 60 and _SUMMARY.fullmatch(cell.strip("*")) for cell in filled):
        return "a total or an average"
    if len(filled) == 1 and re.search(r"[^\W\d_]", filled[0]):
        return "a note"
    return None


def _fill_gaps(records: Sequence[Record], key: str, say: Say) -> None:
    """A word missing between two rows that agree is theirs. It would begin a sweep of its own."""
    words = [record.cells.get(key) for record in records]
    if all(words) or not any(words):
        return
    filled, left = [], []
    for index, record in enumerate(records):
        if words[index]:
            continue
        beside = set(words[max(index - 1, 0) : index] + words[index + 1 : index + 2])
        # A last row with no ensemble may be a total with no label.
        doubtful = key == "ensemble" and record is records[-1]
        if len(beside) == 1 and (word := beside.pop()) and not doubtful:
            record.cells[key] = word
            filled.append(record.line)
        else:
            left.append(record.line)
    if filled:
        say(f"The {key} is empty in {lines_named(filled)}, and was taken from the rows beside it.")
    if left and key != "ensemble":
        say(f"The {key} is empty in {lines_named(left)}. Such rows make sweeps of their own.")


def _mention_unknown_lattices(records: Sequence[Record], say: Say) -> None:
    """The column may as well hold lattice constants."""
    given = [(line, keyword(cells["lattice"])) for line, cells in records if "lattice" in cells]
    if lines := [line for line, name in given if name not in LATTICES]:
        say(f"The lattice is not used in {lines_named(lines)}. Known are: {', '.join(LATTICES)}.")


def _entries(records: Sequence[Record], columns: Sequence[Column], say: Say) -> list[Entry]:
    numeric = [column for column in columns if column.measure]
    texts = [(x, cells[x.key]) for _, cells in records for x in numeric if x.key in cells]
    notation = notation_of(texts)
    _say_notation(notation, [text for _, text in texts], say)
    given = [x.key for x in numeric if any(x.key in record.cells for record in records)]
    entries, lacking, gaps = [], defaultdict(list), defaultdict(list)
    for line, cells in records:
        with _on_line(line):
            row = _numbers(cells, numeric, notation)
            if missing := _first_missing(row, cells):
                lacking[missing].append(line)
                continue
            entries.append(_entry(row, cells, line))
        for key in given:
            if key not in cells and not key.startswith("target_"):
                gaps[key].append(line)
    for key, lines in lacking.items():
        # Merged cells give each temperature only once. In `query`'s output, which has targets,
        # the empty rows are rungs that have not run.
        if not entries or (len(lines) > len(entries) and "target_temperature_K" not in given):
            raise InputError(
                f"line {lines[0]}: {key} is empty, as in {len(lines)} of {len(records)} rows. "
                "Fill it in on each, or remove those rows."
            )
        say(f"Skipped {lines_named(lines)}: {key} is empty.")
    for key, lines in gaps.items():
        say(f"There is no {key} in {lines_named(lines)}.")
    return entries


def _say_notation(notation: Notation, texts: Sequence[str], say: Say) -> None:
    if notation.mixed:
        say("Some numbers have a decimal point, and some a decimal comma.")
    elif notation.mark == COMMA:
        points = ", and points as marks of thousands" if any("." in x for x in texts) else ""
        say(f"Commas were read as decimal marks{points}.")
    elif notation.mark and any("," in text for text in texts):
        say("Commas were read as marks of thousands.")


def _numbers(
    cells: Mapping[str, str], numeric: Sequence[Column], notation: Notation
) -> dict[str, Any]:
    row: dict[str, Any] = dict.fromkeys(NUMBERS)
    for column in numeric:
        if column.key not in cells:
            continue
        row[column.key], error = read_number(cells[column.key], column, notation)
        if column.is_error and row[column.key] < 0:
            raise InputError(f"{column.key} is negative. Give the size of the error.")
        if error is not None and column.error_key:
            if column.error_key in cells:
                raise InputError(f"{column.key} has an error in two cells. Remove one.")
            row[column.error_key] = error
    return row


def _first_missing(row: Mapping[str, Any], cells: Mapping[str, str]) -> str | None:
    """A target may stand for what was held fixed, but not for what was measured."""
    if "ensemble" not in cells:
        return "ensemble"
    held = ("temperature_K", key_of(held_by(_choice("ensemble", cells["ensemble"], _ENSEMBLES))))
    for key in POINT:
        if row[key] is None and (key not in held or row[f"target_{key}"] is None):
            return key
    return None


def _entry(row: dict[str, Any], cells: Mapping[str, str], line: int) -> Entry:
    if cells.get("role") and cells.get("parent"):
        raise InputError("this rung is from a search. Give its campaign's name instead of --table.")
    ensemble = keyword(cells["ensemble"])
    held = ("temperature_K", key_of(held_by(ensemble)))
    for key in ("temperature_K", "density_g_cm3", *(f"target_{key}" for key in held)):
        if row[key] is not None and row[key] <= 0 and "pressure" not in key:
            raise InputError(f"{key} must be more than zero, not {row[key]:g}.")
        if "density" in key and (row[key] or 0) > DENSEST_G_CM3:
            raise InputError(f"{key} is {row[key]:g}. Give it in g/cm3, or name its unit.")
    if not 0 <= (row["p4_fraction"] or 0) <= 1:
        raise InputError(f"p4_fraction runs from 0 to 1, not to {row['p4_fraction']:g}.")
    order = row["crystallinity"]
    crystalline = None if order is None else order >= _CRYSTALLINE
    row["matter"] = classify_phase(
        row["diffusion_cm2_s"], row["diffusion_error_cm2_s"], crystalline
    )
    if "matter" in cells:
        row["matter"] = _choice("matter", cells["matter"], PHASES)
    if (lattice := keyword(cells.get("lattice", ""))) in LATTICES:
        row["lattice"] = lattice
        if "matter" not in cells:
            row["matter"] = CRYSTAL
    direction = None
    if word := keyword(cells.get("direction", "")).replace("\u2212", "-"):
        direction = _DIRECTIONS[_choice("direction", _ALSO.get(word, word), tuple(_DIRECTIONS))]
    short = row["production_ps"] is not None and row["production_ps"] < SHORTEST_PRODUCTION_PS
    state = state_from(row, f"line {line}", ensemble, short=short)
    return Entry(state, ensemble, direction, tuple(cells.get(key) for key in HISTORY))


def _choice(key: str, text: str, choices: Sequence[str]) -> str:
    if (word := keyword(text)) not in choices:
        raise InputError(f"{key} is {text[:40]!r}. Use one of: {', '.join(choices)}.")
    return word


def _require_lines(entries: Sequence[Entry]) -> None:
    if not entries:
        raise InputError("there are no rows under the column names. Add some.")
    held = ({e.state.at(x or held_by(e.ensemble)) for e in entries} for x in ("temperature", None))
    if len(entries) >= _FEWEST_FOR_A_LINE and min(map(len, held)) > _MOSTLY_DISTINCT * len(entries):
        raise InputError(
            "the rows lie on no isotherm, isobar or isochore. If these are measured means, add the "
            "targets as target_temperature_K, or target_pressure_GPa for an isobar."
        )
