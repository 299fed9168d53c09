"""A study's values as a reader wants them: each with its error and unit, or in a table.

All that is known of a value is its key, `NAME_UNIT`, and that of its error, `NAME_error_UNIT`.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aimd_flows.analysis.rounding import with_error
from aimd_flows.views.table import Table

_UNITS = {
    *("K", "GPa", "MPa", "Pa", "mPa", "kbar", "bar", "eV", "meV", "Ry", "Ha", "J", "mJ", "kJ"),
    *("kB", "kT", "A", "A2", "A3", "nm", "cm", "cm2", "cm3", "m", "m2", "m3", "km", "g", "kg"),
    *("mol", "s", "ns", "ps", "fs", "THz", "S", "W", "deg", "percent", "per"),
}
_COUNTED = {"atom", "site", "molecule", "cell", "formula"}  # units only after "per"
# Keys write these without their "per".
_RATIOS = {"g_cm3", "kg_m3", "J_m2", "mJ_m2", "cm2_s", "m2_s", "m_s", "km_s", "kJ_mol", "cm3_mol"}
_RATIOS |= {"eV_A", "eV_A2", "eV_A3"}
_SIGNS = {"A": "Å", "A2": "Å²", "A3": "Å³", "percent": "%"}
_SIGNS |= {"cm2": "cm²", "cm3": "cm³", "m2": "m²", "m3": "m³"}
_LARGEST_IN_FULL, _MOST_COLUMNS = 1e7, 9


class Quantity(NamedTuple):
    name: str
    unit: str  # as in a key
    value: Any
    error: Any
    has_error: bool  # an error of None is then unknown, where otherwise the value is exact

    @property
    def words(self) -> str:
        return self.name.replace("_", " ")

    @property
    def heading(self) -> str:
        return f"{self.words} ({unit_text(self.unit)})" if self.unit else self.words

    @property
    def text(self) -> str:
        """Without its unit."""
        if isinstance(self.value, list):
            items = self.items()
            nested = any(isinstance(item.value, list | dict) for item in items)
            return ("; " if nested else ", ").join(item.text for item in items) or "none"
        if isinstance(self.value, dict):
            return ", ".join(f"{item.heading} {item.text}" for item in self.items())
        if self.has_error and _is_number(self.value):
            return _measured(self.value, self.error if _is_number(self.error) else None)
        return cell_text(self.value)

    def items(self) -> list[Quantity]:
        """The members of a list or a mapping, each with its own error."""
        if isinstance(self.value, dict):
            if not self.unit and not self.has_error:
                return quantities(self.value)
            by_name = self.error if isinstance(self.error, dict) else {}
            return [
                self._replace(name=name, value=value, error=by_name.get(name))
                for name, value in self.value.items()
            ]
        errors = self.error
        if not isinstance(errors, list):
            errors = [errors] * len(self.value)
        elif len(errors) != len(self.value):
            errors = [None] * len(self.value)
        return [
            self._replace(name=str(number), value=value, error=error)
            for number, (value, error) in enumerate(zip(self.value, errors, strict=True), 1)
        ]


@dataclass
class Layout:
    lines: list[tuple[str, str]] = field(default_factory=list)  # a name, and a value with its unit
    tables: list[Table] = field(default_factory=list)  # of text
    matrices: list[Table] = field(default_factory=list)


def quantities(values: Mapping[str, Any]) -> list[Quantity]:
    """In order, with each error beside its value. One that has no value stands by itself."""
    error_keys = {}
    for key in values:
        name, marker, tail = key.rpartition("_error")
        if marker and name + tail in values and tail[:1] in ("", "_"):
            error_keys[name + tail] = key
    found, errors = [], set(error_keys.values())
    for key, value in values.items():
        if key in error_keys:
            name, _, tail = error_keys[key].rpartition("_error")
            found.append(Quantity(name, tail[1:], value, values[error_keys[key]], True))
        elif key not in errors:
            found.append(Quantity(*_name_and_unit(key), value, None, False))
    return found


def layout(values: Mapping[str, Any]) -> Layout:
    """Matrices and lists of records become tables, and all else lines."""
    found = Layout()
    for quantity in quantities(values):
        _place(quantity, "", found)
    return found


def flat_rows(values: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """One row for each number, in full. Its `quantity` is a path, as in `points.1.pressure`."""
    for quantity in quantities(values):
        yield from _leaves(quantity, quantity.name)


def unit_text(unit: str) -> str:
    """As in "eV/atom" for `eV_per_atom`."""
    if unit in _RATIOS:
        unit = unit.replace("_", "_per_")
    words = [_SIGNS.get(word, word) for word in unit.split("_")]
    if "per" not in words:
        return " ".join(words)
    above = " ".join(words[: words.index("per")]) or "1"
    below = [word for word in words[words.index("per") :] if word != "per"]
    return f"{above}/{below[0]}" if len(below) == 1 else f"{above}/({' '.join(below)})"


def cell_text(cell: Any) -> str:
    """Of a cell of a `Table`."""
    if cell is None:
        return "-"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, float):
        return f"{cell + 0.0:.6g}"  # the sum turns -0 into 0
    if is_pair(cell):
        return "-" if cell[0] is None else _measured(*cell)
    return str(cell)


def is_pair(cell: Any) -> bool:
    """Whether it is a value with its error."""
    if not isinstance(cell, list | tuple) or len(cell) != 2:
        return False
    return all(x is None or _is_number(x) for x in cell)


def _measured(value: float, error: float | None) -> str:
    size = max(abs(value), error or 0.0)
    if size < _LARGEST_IN_FULL or not error:
        return with_error(value, error)
    power = math.floor(math.log10(size))
    return f"({with_error(value / 10**power, error / 10**power)})e{power}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _name_and_unit(key: str) -> tuple[str, str]:
    words = key.split("_")
    start = len(words)
    while start > 1 and (
        words[start - 1] in _UNITS or (words[start - 1] in _COUNTED and words[start - 2] == "per")
    ):
        start -= 1
    if words[-1] == "per":
        return key, ""
    return "_".join(words[:start]), "_".join(words[start:])


def _is_list_of(quantity: Quantity, kind: type) -> bool:
    value = quantity.value
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def _needs_room(quantity: Quantity) -> bool:
    if isinstance(quantity.value, dict):
        return True
    return _is_list_of(quantity, list) or _is_list_of(quantity, dict)


def _place(quantity: Quantity, prefix: str, found: Layout) -> None:
    if _is_list_of(quantity, list):
        found.matrices.append(_matrix(quantity, prefix))
    elif _is_list_of(quantity, dict):
        _place_records(quantity, prefix, found)
    elif isinstance(quantity.value, dict):
        for item in quantity.items():
            _place(item, f"{prefix}{quantity.words}: ", found)
    else:
        unit = "" if quantity.value in (None, []) else unit_text(quantity.unit)
        found.lines.append((prefix + quantity.words, f"{quantity.text} {unit}".rstrip()))


def _matrix(quantity: Quantity, prefix: str) -> Table:
    rows = [[row.name, *(cell.text for cell in row.items())] for row in quantity.items()]
    width = max(map(len, rows))
    columns = ["", *map(str, range(1, width))]
    return Table(prefix + quantity.heading, columns, [x + [""] * (width - len(x)) for x in rows])


def _place_records(quantity: Quantity, prefix: str, found: Layout) -> None:
    records = [record.items() for record in quantity.items()]
    if len(records) == 1:
        for item in records[0]:
            _place(item, prefix, found)
        return
    cells = [{x.heading: x.text for x in record if not _needs_room(x)} for record in records]
    headings = list(dict.fromkeys(heading for row in cells for heading in row))
    numbers = [str(number) for number in range(1, len(records) + 1)]
    rows = [["#", *headings]]
    rows += [[n, *(x.get(h, "-") for h in headings)] for n, x in zip(numbers, cells, strict=True)]
    if len(headings) > max(_MOST_COLUMNS, len(records)):
        rows = [list(column) for column in zip(*rows, strict=True)]
    if headings:
        found.tables.append(Table(prefix + quantity.words, rows[0], rows[1:]))
    for number, record in zip(numbers, records, strict=True):
        for item in filter(_needs_room, record):
            _place(item, f"{prefix}{quantity.words} #{number}: ", found)


def _leaves(quantity: Quantity, path: str) -> Iterator[dict[str, Any]]:
    if isinstance(quantity.value, list | dict):
        for item in quantity.items():
            yield from _leaves(item, f"{path}.{item.name}")
    else:
        error = quantity.error if _is_number(quantity.error) else None
        yield {"quantity": path, "value": quantity.value, "error": error, "unit": quantity.unit}
