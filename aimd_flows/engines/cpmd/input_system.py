"""The species and the cell of a person's own CPMD input."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.cell import Cell
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from aimd_flows.engines.cpmd.pseudopotentials import header_number
from aimd_flows.engines.cpmd.sections import Entry, Section
from aimd_flows.errors import InputError

# In the order in which CPMD looks for them.
_SYMMETRY_WORDS = {
    "ISOLATED": 0, "FACE": 2, "FCC": 2, "BCC": 3, "BODY.*CUBIC": 3, "CUBIC": 1, "HEXAGONAL": 4,
    "TRIGONAL": 5, "RHOMBOHEDRAL": 5, "BODY": 7, "BCT": 7, "TETRAGONAL": 6, "ORTHORHOMBIC": 8,
    "MONOCLINIC": 12, "TRICLINIC": 14,
}  # fmt: skip


def read_species(section: Section, folder: Path) -> tuple[list[str], Atoms]:
    """The pseudopotentials' files, and the atoms with their masses."""
    files, numbers, counts, masses = [], [], [], []
    for index, line in enumerate(section.lines):
        if named := re.match(r"\*\s*([^\s*]+)", line):
            count = re.match(r"\d{1,6}\b", " ".join(section.lines[index + 2 : index + 3]))
            if count is None:
                raise ValueError(f"the number of atoms must stand two lines below {line!r}")
            files.append(named[1])
            numbers.append(_element(folder, named[1]))
            counts.append(int(count[0]))
    if sum(counts) < 2:
        raise ValueError("the &ATOMS section must hold at least 2 atoms")
    for index, line in enumerate(section.lines):
        if "ISOTOPE" in line:  # in this section CPMD matches parts of words
            masses = Entry(line, section.lines[index + 1 :]).numbers(len(files))
    atoms = Atoms(np.repeat(numbers, counts), pbc=True)
    if masses and not np.allclose(masses, atomic_masses[numbers], rtol=1e-6):
        atoms.set_masses(np.repeat(masses, counts))
    return files, atoms


def _element(folder: Path, file: str) -> int:
    """From the pseudopotential if it is there, or else from its name, as in Si_MT_PBE.psp."""
    name = Path(file).name
    if (folder / name).is_file():
        number = header_number((folder / name).read_text(errors="replace"), "Z")
        if number and number < len(chemical_symbols):
            return number
    found = re.match(r"[A-Za-z]{1,2}(?![A-Za-z])", name)
    if found and found[0].capitalize() in atomic_numbers:
        return atomic_numbers[found[0].capitalize()]
    raise ValueError(f"the element of {name} is unknown. Put that file in the folder")


def read_cell(system: Section) -> np.ndarray:
    """In Å, with the vectors that CPMD's routine `latgen` gives."""
    if (entry := system.last("cell")) is None:
        raise ValueError("the &SYSTEM section has no CELL")
    if entry.has("VECTOR", "VECTORS"):
        cell = np.reshape(entry.numbers(9), (3, 3))
    else:
        a, b, c, *angles = entry.numbers(6)
        lengths = [a, b, c] if entry.has("ABSOLUTE", "ABS") else [a, a * b, a * c]
        cosines = np.cos(np.radians(angles)) if entry.has("DEGREE", "DEGREES") else np.array(angles)
        cell = _lattice(_symmetry(system), lengths, cosines)
    if not abs(np.linalg.det(cell)) > 0:
        raise ValueError("the CELL has no volume")
    return cell if system.has("angstrom") else units.Bohr * cell


def _symmetry(system: Section) -> int:
    if (entry := system.last("symmetry")) is None:
        raise ValueError("the &SYSTEM section has no SYMMETRY")
    line = " ".join(entry.following[:1])
    named = (number for word, number in _SYMMETRY_WORDS.items() if re.search(word, line))
    return int(line.split()[0]) if line[:1].isdigit() else next(named, 0)


def _lattice(symmetry: int, lengths: list[float], cosines: np.ndarray) -> np.ndarray:
    a, b, c = lengths
    if symmetry in (5, 12, 14) and not (np.abs(cosines) < 1).all():
        raise InputError("CELL must end with three cosines, between -1 and 1.")
    if symmetry == 5:
        across, up = a * np.sqrt((1 - cosines[0]) / 6), a * np.sqrt((1 + 2 * cosines[0]) / 3)
        x = np.sqrt(3) * across
        return np.array([[x, -across, up], [0, 2 * across, up], [-x, -across, up]])
    if symmetry in (12, 14):
        cosines = np.array([0, 0, cosines[0]]) if symmetry == 12 else cosines
        return Cell.fromcellpar([a, b, c, *np.degrees(np.arccos(cosines))]).array
    fixed = {
        1: np.diag([a, a, a]),
        2: a / 2 * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]),
        3: a / 2 * np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]),
        4: np.array([[a, 0, 0], [-a / 2, a * np.sqrt(3) / 2, 0], [0, 0, c]]),
        6: np.diag([a, a, c]),
        7: np.array([[a, -a, c], [a, a, c], [-a, -a, c]]) / 2,
        8: np.diag([a, b, c]),
    }
    if symmetry not in fixed:
        raise ValueError("only periodic cells can be imported, and this SYMMETRY is not one")
    return fixed[symmetry]
