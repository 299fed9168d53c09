"""XYZ and extended XYZ. A frame's comment tells which program wrote it."""

import io
import re
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.cell import Cell
from ase.constraints import FixAtoms, FixCartesian
from ase.io.extxyz import key_val_str_to_dict, read_extxyz

from aimd_flows.errors import InputError
from aimd_flows.io import elements, lammps, xyz_keys
from aimd_flows.io.cells import cp2k_cells_beside
from aimd_flows.io.reading import Frame, Reading
from aimd_flows.io.text import NUMBER, Lines, is_blank, is_truncated, open_text, plain_numbers

_CP2K = re.compile(rf"\s*i =\s*(\d+),(?: time =\s*({NUMBER}),)? E =\s*({NUMBER})")
_IPI_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:([-+.\deE\s]+)")
_IPI_LENGTHS_A = {"atomic_unit": units.Bohr, "bohr": units.Bohr, "angstrom": 1.0, "ase": 1.0}
_IPI_LENGTHS_A |= {"nanometer": 10.0, "picometer": 0.01}
_STEP = re.compile(r"(?<![\w-])(?:time)?step\s*[=:]\s*(\d+)(?![\w.])", re.IGNORECASE)
_TIME_FS = re.compile(rf"(?<![\w-])time_fs\s*=\s*({NUMBER})")
_TIME = re.compile(rf"(?<![\w-])time\s*[=:]\s*({NUMBER})", re.IGNORECASE)
_OPENING = re.compile(r"\s*(\D{2,}?[=:])")
_ASE_NAMES = {"species": "symbols", "pos": "positions", "Z": "numbers", "charge": "charges"}
_KINDS = {"R": float, "I": int, "S": object, "L": bool}
# ASE would insist that a stress or a virial has nine numbers.
_TENSOR = re.compile(r"(?<![\w-])(stress|virial)(?=\s*=)")


def frames(reading: Reading) -> Iterator[Frame]:
    found = _frames(reading)
    cells = cp2k_cells_beside(reading)
    return cells.fitted_to(found, reading) if cells else found


def _frames(reading: Reading) -> Iterator[Frame]:
    for comment, rows in _blocks(reading):
        step, time_fs = _clock(reading, comment, rows)
        yield Frame(partial(_atoms, reading, comment, rows), step, time_fs)


def _blocks(reading: Reading) -> Iterator[tuple[str, list[str]]]:
    """Each whole frame's comment and rows."""
    whole, after_blank = 0, False
    model: list[str] = []
    with open_text(reading) as file:
        lines = Lines(file)
        for line in lines:
            if is_blank(line):
                after_blank = True
                continue
            if not (counted := re.fullmatch(r"\s*([0-9]{1,12})\s*(?:[#!].*\s*|atoms\s*)?", line)):
                if not (whole and after_blank):
                    raise ValueError(f"{line.strip()[:60]!r} stands where a count of atoms should")
                reading.skipped("text that follows a frame and a blank line.")
                continue
            count, after_blank = int(counted[1]), False
            comment, *rows = lines.take(count + 1) or [""]
            if (resumed := _resumed(comment, [*rows, lines.peek()])) is not None:
                reading.truncated_within(whole)
                lines.put_back([line, *rows[resumed:]])
                continue
            if not whole and len(rows) < count:
                raise ValueError(f"its first line counts {count} atoms, which it does not hold")
            if is_truncated(rows, count, model):
                reading.truncated(whole)
                return
            whole, model = whole + 1, rows
            while lines.peek().lstrip().startswith("VEC"):
                rows = rows + lines.take(1)
            yield comment, rows


def _resumed(comment: str, rows: list[str]) -> int | None:
    """The row that is a new comment, where a restarted job appended to a frame that was cut."""
    opening = _OPENING.match(comment)
    if not opening or opening[1] not in "".join(rows):
        return None
    return next(i for i, row in enumerate(rows) if opening[1] in row)


def _clock(reading: Reading, comment: str, rows: list[str]) -> tuple[int | None, float | None]:
    if cp2k := _CP2K.match(comment):
        return int(cp2k[1]), float(cp2k[2]) if cp2k[2] else None
    found = _STEP.search(comment)
    step = int(found[1]) if found else None
    if found := _TIME_FS.search(comment):
        return step, float(found[1])
    if found := _TIME.search(comment):
        if style := _unit_style(reading, comment, rows):
            return step, float(found[1]) * lammps.FS_PER_TIME_UNIT[style]
        if not reading.hints.for_structure:
            reading.skipped("its times, which have no unit. See --units.")
    return step, None


def _program(comment: str) -> str | None:
    if re.match(r"\s*Time=\S+\s+pbc=", comment):
        return "GPUMD"
    if re.match(r"\s*(Timestep=\d+\s+(Time|pbc)=|Atoms\. Timestep:)", comment):
        return "LAMMPS"
    return None


def _unit_style(reading: Reading, comment: str, rows: list[str]) -> str | None:
    """The LAMMPS unit style that has this file's units of time and velocity."""
    program = _program(comment)
    if program == "GPUMD":
        reading.assumed("it is GPUMD's, with times in fs and velocities in Å/fs.")
        return "real"
    if program is None:
        return reading.hints.units
    if "style" not in reading.memo:
        shown = None
        if "Temperature=" in comment:
            shown = xyz_keys.style_by_temperature(reading, *_parsed(reading, comment, rows))
        if shown is None and lammps.XYZ_CLOCK.search(comment):
            lammps.infer_units_from_timestep(reading, lammps.XYZ_CLOCK)
        reading.memo["style"] = lammps.unit_style(reading, shown)
    return reading.memo["style"]


def _atoms(reading: Reading, comment: str, rows: list[str]) -> Atoms:
    if cp2k := _CP2K.match(comment):
        if re.search(r"-(vel|frc)-\d", reading.path.name):
            raise InputError("CP2K gives this name to velocities or forces. Give the -pos- file.")
        atoms, _ = _parsed(reading, "", rows)
        xyz_keys.attach(atoms, {"energy": float(cp2k[3]) * units.Hartree})
        return atoms
    if ipi := _IPI_CELL.search(comment):
        return _in_ipi_units(reading, _parsed(reading, "", rows)[0], comment, ipi)
    atoms, keys = _parsed(reading, comment, rows)
    program = _program(comment)
    style = _unit_style(reading, comment, rows) if "=" in comment else None
    xyz_keys.interpret(reading, atoms, keys, program, style)
    return atoms


def _parsed(reading: Reading, comment: str, rows: list[str]) -> tuple[Atoms, dict[str, Any]]:
    """The atoms with their columns, and the comment's keys."""
    if rows and rows[-1].lstrip().startswith("VEC"):
        return next(read_extxyz(io.StringIO(_with_vectors(rows)))), {}
    keys = _keys(comment)
    arrays = _columns(keys.pop("Properties", "species:S:1:pos:R:3"), rows)
    numbers, names = arrays.pop("numbers", None), arrays.pop("symbols", None)
    if numbers is None:
        names = arrays.pop("element", None) if names is None else names
        if "type" in arrays and (names is None or elements.stand_for_types(names, arrays["type"])):
            names = arrays.pop("type").astype(str)
        if names is None:
            numbers = elements.unnamed(reading, len(rows))
        else:
            numbers = elements.by_name(reading, names.tolist())
    cell = keys.pop("Lattice").T if "Lattice" in keys else None
    periodic = keys.pop("pbc", cell is not None)
    atoms = Atoms(numbers=numbers, positions=arrays.pop("positions"), cell=cell, pbc=periodic)
    if "move_mask" in arrays:
        fixed = ~arrays.pop("move_mask").astype(bool)
        if fixed.ndim == 1:
            atoms.set_constraint(FixAtoms(mask=fixed))
        else:
            atoms.set_constraint([FixCartesian(i, row) for i, row in enumerate(fixed) if row.any()])
    atoms.arrays |= arrays
    if names is not None:
        elements.set_deuterium_masses(atoms, names)
    return atoms, keys


def _columns(properties: str, rows: list[str]) -> dict[str, np.ndarray]:
    """Under ASE's names. Its own parser is slower, and refuses Si1 or LAMMPS's type 1."""
    layout, words = _layout(properties), "".join(rows).split()
    width = sum(count for _, _, count in layout)
    if not rows:
        raise ValueError("it has no atoms")
    if len(words) != width * len(rows) or len(rows[0].split()) != width:
        split = [row.split()[:width] for row in rows]  # plain XYZ may have columns with no name
        if short := [row for row in split if len(row) < width]:
            raise ValueError(f"{' '.join(short[0])[:60]!r} does not have {width} columns")
        words = [word for row in split for word in row]
    arrays, first = {}, 0
    for name, kind, count in layout:
        texts = [words[place::width] for place in range(first, first + count)]
        if kind is bool:
            values = np.isin(texts, ("T", "True", "true", "TRUE", "1"))
        else:
            try:
                values = np.array(texts, dtype=kind)
            except ValueError:
                values = np.array([[plain_numbers(x) for x in text] for text in texts], dtype=kind)
        arrays[name], first = values.T.copy() if count > 1 else values[0], first + count
    return arrays


@lru_cache(16)
def _layout(properties: str) -> list[tuple[str, type, int]]:
    """Each property's name, type and number of columns."""
    fields = properties.split(":")
    return [
        (_ASE_NAMES.get(name.lower(), _ASE_NAMES.get(name, name)), _KINDS[kind.upper()], int(count))
        for name, kind, count in zip(fields[::3], fields[1::3], fields[2::3], strict=True)
    ]


def _with_vectors(rows: list[str]) -> str:
    """ADF's form, in which the cell follows the atoms."""
    count = sum(not row.lstrip().startswith("VEC") for row in rows)
    return f"{count}\n\n{''.join(rows)}"


def _keys(comment: str) -> dict[str, Any]:
    """GPUMD and others write the keys in any case."""
    if "=" not in comment:
        return {}
    for name in ("Lattice", "Properties", "pbc"):
        if f"{name}=" not in comment:
            comment = re.sub(rf"(?i)(?<![\w-]){name}(?=\s*=)", name, comment)
    if not comment.isascii():
        comment = re.sub("[“”„]", '"', plain_numbers(comment))
    try:
        return key_val_str_to_dict(_TENSOR.sub(lambda found: found[1].upper(), comment))
    except ValueError, IndexError:
        if "Lattice" in comment or "Properties" in comment:
            raise
        return {}  # free text


def _in_ipi_units(reading: Reading, atoms: Atoms, comment: str, found: re.Match[str]) -> Atoms:
    declared = dict(re.findall(r"(\w+)\{(\w*)\}", comment.replace(found[0], " ")))
    cell_unit = declared.pop("cell", None)
    quantity, unit = next(iter(declared.items()), ("positions", None))
    if quantity not in ("positions", "x_centroid"):
        raise InputError(f"it holds i-PI's {quantity}. Give the file of positions.")
    if unit is None:
        unit = _undeclared_ipi_unit(reading)
        cell_unit = cell_unit or unit
    if cell_unit is None:
        reading.assumed("its cell names no unit, so it is in bohr, as i-PI takes it.")
    sizes = []
    for name in (unit or "atomic_unit", cell_unit or "atomic_unit"):
        if name.lower() not in _IPI_LENGTHS_A:
            raise InputError(f"its unit of length, {name}, is not known. Convert it to angstrom.")
        sizes.append(_IPI_LENGTHS_A[name.lower()])
    numbers = np.array(found[2].split()[: 6 if found[1] == "abcABC" else 9], dtype=float)
    if found[1] == "abcABC":
        cell = Cell.fromcellpar(numbers).array
    else:
        cell = numbers.reshape(3, 3).T if found[1] == "H" else numbers.reshape(3, 3)
    atoms.positions *= sizes[0]
    atoms.cell, atoms.pbc = cell * sizes[1], True
    return atoms


def _undeclared_ipi_unit(reading: Reading) -> str:
    """Starting files and old versions name the unit only in i-PI's input."""
    hints = reading.hints
    remedy = "Give --units metal for Å, or --units electron for bohr."
    if hints.units in ("metal", "real", "electron"):
        return "bohr" if hints.units == "electron" else "angstrom"
    if hints.has_cell:
        reading.warn(f"it is i-PI's and names no unit of length, so Å is taken. {remedy}")
        return "angstrom"
    if hints.for_structure:
        remedy = "Add positions{angstrom} cell{angstrom} to its second line, or atomic_unit."
    raise InputError(f"it is i-PI's, and names no unit of length. {remedy}")
