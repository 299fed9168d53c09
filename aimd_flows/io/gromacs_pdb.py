"""GROMACS's .gro and PDB, with many frames and with atoms named as force fields name them."""

import io
import re
from collections.abc import Iterator
from functools import partial

import numpy as np
from ase import Atoms, units
from ase.io.proteindatabank import read_proteindatabank

from aimd_flows.errors import InputError
from aimd_flows.io import elements
from aimd_flows.io.reading import PARTLY_OCCUPIED, Frame, Reading
from aimd_flows.io.text import NUMBER, Lines, is_blank, is_truncated, open_text

UNCONSTRAINED = "no bond is constrained. If some were, the true temperature is higher."


def _clock(title: str) -> tuple[int | None, float | None]:
    """From a title of GROMACS's, in ps, or a remark of CP2K's, in fs."""
    if cp2k := re.search(rf"Step (\d+), time = ({NUMBER}), E =", title):
        return int(cp2k[1]), float(cp2k[2])
    step, time = re.search(r"\bstep=\s*(\d+)", title), re.search(rf"\bt=\s*({NUMBER})", title)
    return int(step[1]) if step else None, 1000 * float(time[1]) if time else None


def gro_frames(reading: Reading) -> Iterator[Frame]:
    whole = 0
    model: list[str] = []
    with open_text(reading) as file:
        lines = Lines(file)
        while head := lines.take(2):
            if all(map(is_blank, head)):
                continue
            if not head[-1].endswith("\n") or len(head) < 2:
                return reading.truncated(whole)
            rows = lines.take(int(head[1]) + 1)
            if is_truncated(rows, int(head[1]) + 1, model):
                return reading.truncated(whole)
            whole, model = whole + 1, rows[-1:]
            yield Frame(partial(_gro_atoms, reading, rows[:-1], rows[-1]), *_clock(head[0]))


def _gro_atoms(reading: Reading, rows: list[str], box: str) -> Atoms:
    point = rows[0].index(".", 20)
    width = rows[0].index(".", point + 1) - point  # the format lets the precision vary
    starts = range(20, len(rows[0].rstrip()) - 1, width)
    table = np.array([[row[i : i + width] for i in starts] for row in rows], dtype=float)
    names, residues = ([row[i : i + 5].strip() for row in rows] for i in (10, 5))
    numbers = np.zeros(9)
    numbers[: len(box.split())] = box.split()
    cell = numbers[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3) * 10
    atoms = Atoms(elements.by_name(reading, names, residues), table[:, :3] * 10, cell=cell)
    atoms.pbc = cell.any()
    if table.shape[1] == 6:
        atoms.set_velocities(table[:, 3:] * (units.nm / (1000 * units.fs)))
        if not reading.hints.for_structure:
            reading.assumed(UNCONSTRAINED)
    return atoms


def pdb_frames(reading: Reading) -> Iterator[Frame]:
    """A CRYST1 record holds until the next."""
    whole, title, line = 0, "", ""
    model: list[str] = []
    frame: dict[str, str] = {}
    rows: list[str] = []
    with open_text(reading) as file:
        for line in file:
            if line.startswith(("ATOM", "HETATM")):
                rows.append(line)
            elif line.startswith(("END", "MODEL")) and rows:
                yield Frame(partial(_pdb_atoms, reading, [*frame.values()], rows), *_clock(title))
                whole, model, title, rows = whole + 1, rows, "", []
            elif line.startswith(("CRYST1", "ORIGX")):
                frame[line[:6]] = line
            elif line.startswith(("TITLE", "REMARK")):
                title += line
    begun = rows or title or line.startswith("MODEL") or not line.endswith("\n")
    if (
        whole
        and begun
        and line.strip() not in ("END", "ENDMDL")
        and is_truncated(rows, len(model), model)
    ):
        reading.truncated(whole)
    elif rows:
        yield Frame(partial(_pdb_atoms, reading, [*frame.values()], rows), *_clock(title))


def _pdb_atoms(reading: Reading, records: list[str], rows: list[str]) -> Atoms:
    names = [row[76:78].strip() for row in rows]
    if all(name.isalpha() for name in names):
        numbers = elements.by_name(reading, names)
    else:
        names = [row[12:16].strip() for row in rows]
        numbers = elements.by_name(reading, names, [row[17:21].strip() for row in rows])
    for row in rows:
        if row[16] != " " and re.fullmatch(r"\s*0?\.\d*[1-9]\d*\s*", row[54:60]):
            raise InputError(PARTLY_OCCUPIED)
    # ASE reads the cell and the positions, and is kept from guessing at the rest.
    plain = [
        f"ATOM      1  H   MOL     1    {row[30:54]:24}  1.00  0.00{'H':>12}\n" for row in rows
    ]
    placed = read_proteindatabank(io.StringIO("".join(records + plain)), read_arrays=False)
    atoms = Atoms(numbers, placed.positions, cell=placed.cell, pbc=placed.pbc)
    elements.set_deuterium_masses(atoms, names)
    if np.allclose(atoms.cell.lengths(), 1):  # the format's way to say that there is none
        atoms.cell, atoms.pbc = np.zeros(3), False
    for record in records:
        group = record[55:66].strip()
        if record.startswith("CRYST1") and re.sub(r"[\s1]", "", group) not in ("", "P"):
            reading.warn(f"its space group, {group}, is not applied. Only listed atoms are read.")
    return atoms
