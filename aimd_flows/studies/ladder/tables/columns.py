"""What each column of a table holds, and in which unit, from its heading."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

from aimd_flows.analysis.report import keys
from aimd_flows.errors import InputError
from aimd_flows.spec import units
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.campaign import DENSEST_G_CM3
from aimd_flows.studies.ladder.results.rows import COLUMNS
from aimd_flows.text_files import Say

_SUPERSCRIPTS = re.compile("[⁺⁻⁰¹²³⁴-⁹]+")
_POWER_OF_TEN = re.compile(r"[\s(\[/,]*(?:10\^\{?|1[eE]|10(?=-))([-+]?\d{1,2})\b")
_ERROR = re.compile(
    r"\b(?:(?:standard|std)\W*)?(?:error|err|uncertainty|unc|sem|sigma)\b\.?|σ|±|\+/?-", re.I
)
_TARGET = re.compile(r"\b(?:target|set ?point|set|nominal)\b", re.I)
_FILLER = re.compile(r"\b(?:of|in|mean|average|avg|measured)\b", re.I)
# With a small m these are milli-units, unless the whole heading was put in lower case.
_MEGA = ("mpa", "mbar")
_OTHER_SPELLINGS = {
    "kelvin": "k", "degc": "c", "celsius": "c", "oc": "c", "kb": "kbar", "gcc": "gcm3",
    "gml": "gcm3", "atomev": "evatom", "atommev": "mevatom", "a2ps": "å2ps", "percent": "%",
}  # fmt: skip


class Unit(NamedTuple):
    """Into the unit of the column's key."""

    factor: float
    offset: float = 0.0


@dataclass(frozen=True)
class Measure:
    """A quantity that a table may give."""

    name: str
    key_unit: str
    headings: str  # a regular expression
    factors: Mapping[str, float]  # by unit; the empty one is for a pure number
    largest: float = inf  # beyond this, 1,250 is unlikely to mark thousands

    @cached_property
    def _normalised_factors(self) -> dict[str, float]:
        return {_normalised(unit): factor for unit, factor in self.factors.items()}

    def unit(self, typed: str) -> Unit | None:
        text, scale = _plain(typed), 1.0
        if power := _POWER_OF_TEN.match(text):
            text, scale = text[power.end() :], 10.0 ** int(power[1])
        spelling = _normalised(text)
        if spelling not in self._normalised_factors or (spelling in _MEGA and "M" not in text):
            return None
        return Unit(scale * self._normalised_factors[spelling], 273.15 if spelling == "c" else 0.0)

    def choices(self) -> str:
        return ", ".join(unit or "none" for unit in self.factors)


TEMPERATURE = Measure("temperature", "K", "temperature|temp|t", {"K": 1.0, "°C": 1.0})
_MEASURES = (
    TEMPERATURE,
    Measure("pressure", "GPa", "pressure|press|pres|p", units.PRESSURE.factors, 1000.0),
    Measure(
        "density", "g_cm3", "(?:mass )?density|dens|rho|ρ|d", units.DENSITY.factors, DENSEST_G_CM3
    ),
    Measure(
        "enthalpy",
        "eV_per_atom",
        "enthalpy|h",
        {f"{unit}/atom": factor for unit, factor in units.ENERGY.factors.items()},
    ),
    Measure("p4_fraction", "", r"p ?4\W*fraction|fraction\W*p ?4", {"": 1.0, "%": 0.01}, 1.0),
    Measure("coordination", "", "coordination(?: number)?|cn", {"": 1.0}, 100.0),
    Measure("gap", "eV", r"(?:band|homo\W*lumo)?\W*gap|e ?g", units.ENERGY.factors, 100.0),
    Measure(
        "diffusion",
        "cm2_s",
        "diffusion(?: coefficient| constant)?|diffusivity|d",
        {"cm2/s": 1.0, "m2/s": 1e4, "Å2/ps": 1e-4, "nm2/ps": 1e-2},
        1.0,
    ),
    Measure("crystallinity", "", "crystallinity", {"": 1.0}, 1.0),
    Measure("production", "ps", "production(?: time)?", {"ps": 1.0, "fs": 1e-3, "ns": 1e3}),
)
POINT = ("temperature_K", "pressure_GPa", "density_g_cm3")
HISTORY = ("campaign", "ladder", "replica")
_REQUIRED = (*POINT, "ensemble")
_WORDS = ("ensemble", "direction", "matter", "lattice", *HISTORY, "role", "parent")
_MEASURE_OF = {key: x for x in _MEASURES for key in keys(x.name, x.key_unit)}
_MEASURE_OF |= {f"target_{key}": _MEASURE_OF[key] for key in POINT}
NUMBERS = tuple(_MEASURE_OF)
_EXACT = {key.lower(): key for key in (*NUMBERS, *_WORDS)}
_OF_QUERY = {key.lower() for key in COLUMNS}  # those that are not used need no mention


@dataclass(frozen=True)
class Column:
    heading: str
    key: str
    measure: Measure | None = None  # None for a column of words
    typed_unit: str = ""

    @cached_property
    def unit(self) -> Unit | None:
        return self.measure.unit(self.typed_unit) if self.measure else None

    @property
    def is_error(self) -> bool:
        return "_error" in self.key

    @property
    def error_key(self) -> str | None:
        """Where the error of a value such as 1.26(2) belongs."""
        if self.measure is None or self.is_error or self.key.startswith("target_"):
            return None
        return keys(self.measure.name, self.measure.key_unit)[1]


def column_of(heading: str, unit_below: str = "") -> Column | None:
    """Its `typed_unit` may be missing, or not be a unit at all."""
    if key := _EXACT.get(_plain(heading).strip("*:. ").lower()):
        measure = _MEASURE_OF.get(key)
        return Column(heading, key, measure, measure.key_unit if measure else "")
    if heading.lower() in _OF_QUERY:
        return None
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|[_$\\*]", " ", _plain(heading))
    text, errors = _ERROR.subn(" ", text)
    text, targets = _TARGET.subn(" ", text)
    text = " ".join(_FILLER.sub(" ", text).split())
    found = []
    for measure in _MEASURES:
        names = rf"(?:[\s,(<⟨]*(?:{measure.headings})\b)+"  # as in "Pressure, P"
        if named := re.match(names, text, re.I):
            mean_key, error_key = keys(measure.name, measure.key_unit)
            key = ("target_" if targets else "") + (error_key if errors else mean_key)
            if key in _MEASURE_OF:
                rest = text[named.end() :].lstrip(" ,.:/)>⟩")
                found.append(Column(heading, key, measure, rest if _normalised(rest) else ""))
    # D is a density or a diffusion coefficient, as its unit tells.
    fitting = [x for x in found if x.measure and x.measure.unit(x.typed_unit or unit_below)]
    return next(iter(fitting or found), None)


def required_among(headings: Sequence[str]) -> int:
    found = filter(None, map(column_of, headings))
    return len({column.key.removeprefix("target_") for column in found} & set(_REQUIRED))


def read_columns(
    headings: Sequence[str], units_below: Sequence[str], first_row: Sequence[str], say: Say
) -> dict[int, Column]:
    """Those that are used, by position. One with no unit has a unit in each of its cells."""
    usable: dict[int, Column] = {}
    unused: dict[int, str] = {}
    for index, heading in enumerate(headings):
        below = _cell(units_below, index)
        column = column_of(heading, below) or _error_of(usable.get(index - 1), heading)
        if column is None:
            if heading and heading.lower() not in _OF_QUERY:
                unused[index] = _hint(heading)
            continue
        column = _with_unit_below(column, below)
        if fault := _unit_fault(column, _cell(first_row, index)):
            unused[index] = f"{fault} {_hint(heading) if '_' in heading else ''}"
        else:
            usable[index] = column
    columns = _without_repeats(usable, unused)
    reasons = [f"The column {headings[i][:60]!r} is not used. {unused[i]}".strip() for i in unused]
    present = {column.key.removeprefix("target_") for column in columns.values()}
    if missing := [key for key in _REQUIRED if key not in present]:
        raise InputError(" ".join([missing_columns(missing), *reasons[:5]]))
    for reason in reasons:
        say(reason)
    columns = {i: _with_unit_of_mean(x, list(columns.values())) for i, x in columns.items()}
    if worded := [_reading(x) for x in columns.values() if x.heading.lower() != x.key.lower()]:
        say(f"Columns were read so: {'; '.join(worded)}.")
    return columns


def missing_columns(missing: Sequence[str] = _REQUIRED) -> str:
    ensemble = " The ensemble, npt or nvt, says what was held." if "ensemble" in missing else ""
    return (
        f"a row must name the columns {', '.join(_REQUIRED)}, or do so in words, as in "
        f"'Pressure (kbar)'. Add {', '.join(missing)}.{ensemble}"
    )


def _hint(heading: str) -> str:
    hint = suggestion(heading[:60], _EXACT.values())
    return hint if hint.startswith("Did") else ""


def _cell(row: Sequence[str], index: int) -> str:
    return row[index] if index < len(row) else ""


def _error_of(before: Column | None, heading: str) -> Column | None:
    """A column headed just "error" or "±" belongs to the one on its left."""
    rest, errors = _ERROR.subn("", _plain(heading))
    if not (errors and before and before.measure and before.error_key):
        return None
    if _normalised(rest) and not before.measure.unit(rest):
        return None
    return Column(heading, before.error_key, before.measure, rest if _normalised(rest) else "")


def _with_unit_below(column: Column, below: str) -> Column:
    if column.measure is None or _normalised(below) in ("", "-", "1", "na"):
        return column
    if not column.typed_unit and column.heading.lower() != column.key.lower():
        return replace(column, typed_unit=below)
    if column.unit and column.unit != column.measure.unit(below):
        if not column.typed_unit and column.measure.unit(below):  # a fraction, in per cent
            return replace(column, typed_unit=below)
        if column.typed_unit:
            raise InputError(
                f"the column {column.heading[:60]!r} has {below[:40]!r} in the row of units. "
                "Make the two agree."
            )
    return column


def _unit_fault(column: Column, first_cell: str) -> str | None:
    if column.measure is None:
        return None
    if column.unit:
        return _power_fault(column)
    name, choices = column.measure.name, column.measure.choices()
    if column.typed_unit:
        return f"{column.typed_unit[:40]!r} is not among the units of {name}: {choices}."
    if column.is_error or column.measure.unit(first_cell.lstrip("0123456789.,+-()± ")):
        return None
    return f"Give its unit, as in '{column.heading[:60]} ({next(iter(column.measure.factors))})'."


def _power_fault(column: Column) -> str | None:
    """Papers write "D (10^5 cm2/s)" for D × 10^5, which is the opposite of what it says."""
    power = _POWER_OF_TEN.match(_plain(column.typed_unit))
    if power and int(power[1]) > 0 and column.key.startswith("diffusion"):
        return f"If its unit is 1e-{int(power[1])}, not 1e{int(power[1])}, write it so."
    return None


def _without_repeats(usable: dict[int, Column], unused: dict[int, str]) -> dict[int, Column]:
    """A column headed by its exact key prevails over one in words."""
    kept = {}
    for key in dict.fromkeys(column.key for column in usable.values()):
        rivals = [index for index, column in usable.items() if column.key == key]
        best = [i for i in rivals if usable[i].heading.lower() == key.lower()] or rivals
        if len(best) > 1:
            first, second = (usable[index].heading[:60] for index in best[:2])
            raise InputError(f"two columns give {key}: {first!r} and {second!r}. Remove one.")
        kept[best[0]] = usable[best[0]]
        unused |= {index: f"There is {key} already." for index in rivals if index != best[0]}
    return kept


def _with_unit_of_mean(column: Column, columns: Sequence[Column]) -> Column:
    mean = next((other for other in columns if other.error_key == column.key), None)
    return replace(column, typed_unit=mean.typed_unit) if mean and not column.typed_unit else column


def _reading(column: Column) -> str:
    converted = column.unit not in (None, Unit(1.0))
    source = f", converted from {''.join(column.typed_unit.strip('()[] ').split())}"
    return f"{column.heading[:60]!r} as {column.key}{source if converted else ''}"


def _plain(text: str) -> str:
    if text.isascii():
        return text
    raised = _SUPERSCRIPTS.sub(lambda digits: f"^{digits[0]}", text)
    return re.sub("[\u2212\u2013\u2014]", "-", unicodedata.normalize("NFKC", raised))


def _normalised(unit: str) -> str:
    """One spelling for g/cm3, g cm^-3, g_cm3 and the like."""
    text = re.sub(r"[\s^*·⋅.,:/_°$()\[\]{}<>]", "", _plain(unit).lower())
    text = re.sub(r"per(?!cent)|(?<=m)-(?=3)|(?<=s)-1|(?<=atom)-1", "", text)
    return _OTHER_SPELLINGS.get(text, text)
