"""LAMMPS's text dumps and data files, in the units that they declare."""

import io
import re
from collections import deque
from collections.abc import Iterator
from functools import partial

import numpy as np
from ase import Atoms
from ase.calculators.lammps import convert
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import atomic_masses, atomic_numbers
from ase.io.lammpsdata import read_lammps_data
from ase.io.lammpsrun import construct_cell

from aimd_flows.errors import InputError
from aimd_flows.io import elements
from aimd_flows.io.reading import Frame, Reading
from aimd_flows.io.text import (
    NUMBER,
    Lines,
    columns,
    is_blank,
    is_truncated,
    open_text,
    plain_numbers,
)

FS_PER_TIME_UNIT = {
    "metal": 1e3, "real": 1.0, "electron": 1.0, "nano": 1e6, "micro": 1e9, "si": 1e15, "cgs": 1e15,
}  # fmt: skip
_COLDEST_K = 0.05  # velocities in Å/fs, taken for Å/ps, give a millionth of the temperature
# Atoms take steps of 0.1 to 20 fs. That is under this number in ps, and over it in fs.
_LONGEST_STEP_PS = 0.05
_DUMP_CLOCK = re.compile(rf"ITEM: TIME\s+(?P<time>{NUMBER})\s+ITEM: TIMESTEP\s+(?P<step>\d+)\s")
XYZ_CLOCK = re.compile(rf"Timestep[=:] ?(?P<step>\d+)\s+Time[=:] ?(?P<time>{NUMBER})\s")


def unit_style(reading: Reading, declared: str | None) -> str:
    given = reading.hints.units
    if declared and given and declared != given:
        raise InputError(f"it says that its units are `{declared}`. Leave --units out.")
    style = declared or given or reading.memo.get("style_by_timestep")
    if style is None:
        remedy = "" if reading.hints.for_structure else " If not, give --units."
        reading.assumed(f"it names no units, so they are LAMMPS's `metal` (Å, ps, eV).{remedy}")
    elif style not in FS_PER_TIME_UNIT:
        raise InputError(f"its units are `{style}`, which have no size in Å and eV. Convert it.")
    return style or "metal"


def infer_units_from_timestep(reading: Reading, clock: re.Pattern[str]) -> None:
    """For a file that gives times and no units: a step too long to be in ps shows `real` units."""
    if reading.hints.units or reading.hints.for_structure or "style_by_timestep" in reading.memo:
        return
    reading.memo["style_by_timestep"] = None
    if (timestep := _first_timestep(reading, clock)) is None:
        reading.notes.time_unit_guessed = True
    elif timestep > _LONGEST_STEP_PS:
        reading.memo["style_by_timestep"] = "real"
        reading.assumed(
            f"it names no units. Its MD step of {timestep:g} is too long to be in ps, so they are "
            "LAMMPS's `real` (Å, fs, kcal/mol). If not, give --units."
        )


def _first_timestep(reading: Reading, clock: re.Pattern[str]) -> float | None:
    """Time per step, from the first two frames between which both advance."""
    recent: deque[str] = deque(maxlen=4)
    previous = None
    with open_text(reading) as file:
        for line in file:
            recent.append(line)
            if len(recent) < 2 or "timestep" not in recent[-2].lower():
                continue
            if found := clock.search("".join(recent)):
                step, time = int(found["step"]), float(found["time"])
                if previous and step > previous[0] and time > previous[1]:
                    return (time - previous[1]) / (step - previous[0])
                previous = step, time
    return None


def _check_velocity_units(reading: Reading, atoms: Atoms, declared: str | None) -> None:
    known = declared or reading.hints.units or reading.memo.get("style_by_timestep")
    if not known and 0 < atoms.get_temperature() < _COLDEST_K:
        remedy = "Remove them." if reading.hints.for_structure else "Give --units real."
        reading.warn(
            f"its velocities give under {_COLDEST_K} K, as if they were in `real` units. {remedy}"
        )


def dump_frames(reading: Reading) -> Iterator[Frame]:
    declared, count = None, 0
    model: list[str] = []
    with open_text(reading) as file:
        lines = Lines(file)
        while items := _dump_items(lines):
            declared = "".join(items.get("UNITS", [""])[1:]).strip() or declared
            header, *rows = items.get("ATOMS", [""])
            if not header or is_truncated(rows, int(items["NUMBER"][1]), model):
                if is_blank(lines.peek()):
                    reading.truncated(count)
                    return
                reading.truncated_within(count)
                continue
            count, model = count + 1, rows
            time_fs = None
            if "TIME" in items:
                if not declared:
                    infer_units_from_timestep(reading, _DUMP_CLOCK)
                time_fs = float(items["TIME"][1]) * FS_PER_TIME_UNIT[unit_style(reading, declared)]
            build = partial(_dump_atoms, reading, items["BOX"], header, rows, declared)
            yield Frame(build, int(items["TIMESTEP"][1].split()[0]), time_fs)


def _dump_items(lines: Lines) -> dict[str, list[str]]:
    """One frame's items by their first word, each as its header and its lines."""
    items: dict[str, list[str]] = {}
    for line in lines:
        if is_blank(line):
            continue
        if not line.endswith("\n"):
            return items | {"cut": [line]}
        if not line.lstrip().startswith("ITEM:"):
            raise ValueError(f"{line.strip()[:60]!r} stands where an ITEM should")
        name = line.split()[1]
        length = int(items["NUMBER"][1]) if name == "ATOMS" else {"BOX": 3}.get(name, 1)
        items[name] = body = [line, *lines.take(length)]
        text = "".join(body)
        if text.count("ITEM:") > 1:  # a restarted job has appended to a frame that was cut
            resumed = text[text.index("ITEM:", text.index("ITEM:") + 1) :]
            lines.put_back(resumed.splitlines(keepends=True))
            return {key: x for key, x in items.items() if key != name} | {"cut": [line]}
        if name == "ATOMS":
            break
    return items


def _dump_atoms(
    reading: Reading, box: list[str], header: str, rows: list[str], declared: str | None
) -> Atoms:
    style, names = unit_style(reading, declared), header.split()[2:]
    words = "".join(rows).split()
    if len(words) != len(rows) * len(names):
        raise ValueError(f"its rows do not all have {len(names)} columns")
    table = {name: words[place :: len(names)] for place, name in enumerate(names)}
    if "id" in table:
        order = np.argsort(np.array(table["id"], dtype=int))
    else:
        order = np.arange(len(rows))
        reading.warn("it has no `id` column, so the atoms are taken to keep their order.")

    def numbers(*keys: str) -> np.ndarray:
        return np.array([table[key] for key in keys], dtype=float).T[order]

    def quantity(kind: str, *keys: str) -> np.ndarray:
        return convert(numbers(*keys), kind, style, "ASE")

    masses = quantity("mass", "mass")[:, 0] if "mass" in table else None
    labels = {key: [table[key][i] for i in order] for key in table.keys() & {"element", "type"}}
    if "typelabel" in table:
        labels["type"] = [table["typelabel"][i] for i in order]
    cell = convert(_box(box), "distance", style, "ASE")
    periodic = [not re.fullmatch("[fsm]{2}", word) for word in box[0].split()[-3:]]
    atoms = Atoms(_dump_elements(reading, labels, masses, len(rows)), cell=cell, pbc=periodic)
    forms = ("u", "su", "", "s") if reading.hints.unwrapped else ("", "s", "u", "su")
    form = next((form for form in forms if f"x{form}" in table), None)
    if form is None or f"z{form}" not in table:
        raise InputError("it holds no positions. Dump x, y and z.")
    keys = [axis + form for axis in "xyz"]
    atoms.positions = numbers(*keys) @ cell if "s" in form else quantity("distance", *keys)
    if reading.hints.unwrapped and "u" not in form:
        if table.keys() >= {"ix", "iy", "iz"}:
            atoms.positions += numbers("ix", "iy", "iz") @ cell
            reading.assumed("its positions are unwrapped by its image flags.")
        elif any(periodic):
            reading.warn(
                f"LAMMPS wraps {keys[0]} into the cell, so --unwrapped gives a wrong diffusion "
                "coefficient. Leave it out, or dump xu, yu and zu, or the image flags."
            )
    if masses is not None and not elements.are_placeholders(masses):
        elements.set_isotope_masses(reading, atoms, masses)
    if table.keys() >= {"vx", "vy", "vz"}:
        atoms.set_velocities(quantity("velocity", "vx", "vy", "vz"))
        _check_velocity_units(reading, atoms, declared)
    if "q" in table:
        atoms.set_initial_charges(quantity("charge", "q")[:, 0])
    if table.keys() >= {"fx", "fy", "fz"}:
        atoms.calc = SinglePointCalculator(atoms, forces=quantity("force", "fx", "fy", "fz"))
    for name in names:
        if re.match("(?:[cfv]|[di]2?)_", name):  # of computes, fixes and variables
            atoms.new_array(name, numbers(name)[:, 0])
    return atoms


def _dump_elements(
    reading: Reading, labels: dict[str, list[str]], masses: np.ndarray | None, count: int
) -> np.ndarray:
    named, types = labels.get("element"), labels.get("type")
    if named and set(named) == {"C"}:  # what LAMMPS writes without `dump_modify element`
        option = reading.hints.option("elements")
        weighs_otherwise = masses is not None and not np.allclose(masses, 12.011, rtol=0.1)
        if reading.hints.elements or weighs_otherwise:
            named = None
        elif len(set(types or ())) > 1:
            reading.warn(f"all its types are named C, LAMMPS's default. If wrong, give {option}.")
        else:
            reading.assumed(f"its atoms are C, which is also LAMMPS's default name. See {option}.")
    if named:
        return elements.by_name(reading, named)
    if types and not types[0].isdigit():
        return elements.by_name(reading, types)
    if types:
        return elements.by_type(reading, np.array(types, dtype=int), masses)
    if masses is not None and not reading.hints.elements:
        return elements.by_type(reading, np.unique(masses, return_inverse=True)[1] + 1, masses)
    return elements.unnamed(reading, count)


def _box(lines: list[str]) -> np.ndarray:
    words = lines[0].split()[3:]
    if "abc" in words:
        return columns(lines[1:], 3)
    bounds = columns(lines[1:], 3 if len(lines[1].split()) > 2 else 2)
    tilts = bounds[:, 2] if bounds.shape[1] == 3 else np.zeros(3)
    if "xy" in words:
        tilts = tilts[[words.index(name) for name in ("xy", "xz", "yz")]]
    return construct_cell(bounds[:, :2].ravel(), tilts)[0]


def data_frames(reading: Reading) -> Iterator[Frame]:
    with open_text(reading) as file:
        title, text = file.readline(), plain_numbers(file.read())
    counted = re.search(r"^\s*(\d+)\s+atoms\b", text, re.MULTILINE)
    if counted is None or int(counted[1]) > text.count("\n"):
        raise ValueError("it does not count its atoms, or does not hold as many")
    found = re.search(r"\bunits\s*=?\s*(lj|" + "|".join(FS_PER_TIME_UNIT) + r")\b", title)
    declared = found[1] if found else None
    style = unit_style(reading, declared)
    atoms = read_lammps_data(io.StringIO(title + text), units=style, atom_style=_atom_style(text))
    types, masses = atoms.arrays.pop("type"), atoms.arrays.get("masses")
    velocities = atoms.get_velocities() if atoms.has("momenta") else None
    if not types.all():  # the atoms have labels in place of numbers
        atoms.numbers = elements.by_name(reading, _labels_by_id(text))
    elif (names := _type_names(text, types, masses)) and not reading.hints.elements:
        atoms.numbers = elements.by_name(reading, names)
    else:
        atoms.numbers = elements.by_type(reading, types, masses)
    if masses is not None and not np.allclose(masses, atomic_masses[atoms.numbers], rtol=0.01):
        if elements.are_placeholders(masses):
            atoms.set_masses(None)
            if velocities is not None:
                atoms.set_velocities(velocities)
        else:
            reading.assumed("its own masses are used, which are not the standard ones.")
    _check_velocity_units(reading, atoms, declared)
    yield Frame(lambda: atoms)


def _section(text: str, name: str) -> tuple[str, list[str]]:
    """The comment on its heading, and its rows."""
    found = re.search(rf"^\s*{name}[ \t]*(?:#(.*))?\n\s*((?:[ \t]*\d.*\n?)*)", text, re.MULTILINE)
    return ((found[1] or "").strip(), found[2].splitlines()) if found else ("", [])


def _atom_style(text: str) -> str:
    """As the heading names it, or as the columns show it."""
    comment, lines = _section(text, "Atoms")
    style = re.split(r"[\s/]", comment)[0]
    if style in ("atomic", "charge", "full", "molecular", "bond", "angle"):
        return style
    rows = [line.partition("#")[0].split() for line in lines]
    width = len(rows[0]) if rows else 0
    if style not in ("sphere", "spin", "dipole", "ellipsoid", "body", "hybrid"):
        if width in (5, 8):
            return "atomic"
        if width in (7, 10):
            return "full"
        if width in (6, 9) and not all(row[2].isdigit() and int(row[2]) for row in rows):
            return "charge"
        if width in (6, 9) and (re.search(r"[1-9]\d*\s+bonds", text) or rows[0][1] == "0"):
            return "molecular"
    raise InputError(
        f"its atom style, {style or f'of {width} columns'}, is not known. Head the section "
        "`Atoms # atomic`, or charge, molecular or full."
    )


def _labels_by_id(text: str) -> list[str]:
    place = 1 if _atom_style(text) in ("atomic", "charge") else 2
    rows = [line.split() for line in _section(text, "Atoms")[1]]
    return [row[place] for row in sorted(rows, key=lambda row: int(row[0]))]


def _type_names(text: str, types: np.ndarray, masses: np.ndarray | None) -> list[str] | None:
    """Each atom's element, from the types' labels or the comments on their masses."""
    names = {
        int(words[0]): words[-1]
        for section in ("Masses", "Atom Type Labels")
        for words in (row.replace("#", " ").split() for row in _section(text, section)[1])
        if words[-1] in atomic_numbers
    }
    if not names.keys() >= set(types.tolist()):
        return None
    symbols = [names[kind] for kind in types.tolist()]
    if masses is None or elements.are_placeholders(masses):
        return symbols
    # A force field's `Ho` is a hydroxyl's hydrogen. An isotope weighs nearly the same.
    standard = atomic_masses[[atomic_numbers[symbol] for symbol in symbols]]
    allowed = np.maximum(0.1 * standard, 2.1)
    return symbols if (np.abs(masses - standard) < allowed).all() else None
