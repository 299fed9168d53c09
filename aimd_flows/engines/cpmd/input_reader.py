"""What a person's own CPMD input says about its dynamics."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.cell import Cell
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from aimd_flows.engines.cpmd.physics import FS_PER_AU
from aimd_flows.engines.cpmd.pseudopotentials import header_number
from aimd_flows.errors import InputError

_LARGEST_INPUT_BYTES = 5_000_000
_CELL = r"^((ABSOLUTE|DEGREES?|VECTORS?) +)*CELL\b"
_FUNCTIONAL_WORDS = r"FUNCTIONAL|GRADIENT|CORRELATION|HARTREE"
# In the order in which CPMD looks for them.
_SYMMETRY_WORDS = {
    "ISOLATED": 0, "FACE": 2, "FCC": 2, "BCC": 3, "BODY.*CUBIC": 3, "CUBIC": 1, "HEXAGONAL": 4,
    "TRIGONAL": 5, "RHOMBOHEDRAL": 5, "BODY": 7, "BCT": 7, "TETRAGONAL": 6, "ORTHORHOMBIC": 8,
    "MONOCLINIC": 12, "TRICLINIC": 14,
}  # fmt: skip


@dataclass(frozen=True)
class MDInput:
    atoms: Atoms  # species, masses and cell, in CPMD's order and axes, with no positions
    method: str
    timestep_fs: float
    temperature_K: float | None  # None: nothing holds it
    pressure_GPa: float | None  # None: the cell is fixed
    isotropic_npt: bool
    functional: str
    cutoff_Ry: float | None
    pseudopotentials: list[str]
    steered: bool  # annealed, or on a ramp
    restarts_cell: bool

    @property
    def conditions(self) -> tuple:
        """What must be the same in runs that are averaged together."""
        volume = None if self.pressure_GPa is not None else round(self.atoms.cell.volume, 3)
        system = str(self.atoms.symbols), volume, self.functional, self.cutoff_Ry
        return self.method, self.timestep_fs, self.temperature_K, self.pressure_GPa, *system


class _Section:
    def __init__(self, text: str, name: str) -> None:
        found = re.search(rf"^\s*&{name}\b.*\n((?:.*\n)*?)\s*&END", text, re.MULTILINE)
        lines = found[1].splitlines() if found else []
        self.lines = [line.strip() for line in lines if line.strip()[:1] not in ("", "!", "#")]

    def find(self, pattern: str) -> int | None:
        """The last line with these keywords, which is the one that CPMD obeys."""
        found = [i for i, line in enumerate(self.lines) if re.search(pattern, line)]
        return found[-1] if found else None

    def has(self, pattern: str) -> bool:
        return self.find(pattern) is not None

    def numbers(self, pattern: str, count: int = 1) -> list[float]:
        """The numbers that follow the keywords, or none if they are absent."""
        if (index := self.find(pattern)) is None:
            return []
        numbers: list[float] = []
        for line in self.lines[index + 1 : index + 1 + count]:
            for word in re.split(r"[!#]", line)[0].replace(",", " ").split():
                try:
                    numbers.append(float(word.upper().replace("D", "E")))
                except ValueError:
                    break
        if len(numbers) < count or not np.isfinite(numbers).all():
            raise ValueError(f"{self.lines[index]!r} must be followed by {count} number(s)")
        return numbers[:count]

    def number(self, pattern: str) -> float | None:
        return next(iter(self.numbers(pattern)), None)


def is_md_input(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size > _LARGEST_INPUT_BYTES:
        return False
    text = _text(path)
    return "PROGRAM CPMD STARTED" not in text and _Section(text, "CPMD").has(r"^MOLECULAR +DYN")


def read_md_input(path: Path) -> MDInput:
    text = _text(path)
    control, dft, system, atoms = (_Section(text, n) for n in ("CPMD", "DFT", "SYSTEM", "ATOMS"))
    try:
        if control.has(r"^(PATH +INTEGRAL|QMMM|MIMIC)|TRAJECTORY.*(BINARY|RANGE)"):
            raise ValueError(
                "path integrals, QM/MM and binary or partial trajectories are not read"
            )
        files, species = _species(atoms, path.parent)
        species.set_cell(_cell(system))
        timestep_au = control.number(r"^TIMESTEP(?! +ELECTRONS? *$)")
        if timestep_au is not None and timestep_au <= 0:
            raise ValueError("TIMESTEP must be more than zero")
        variable_cell = control.has(_words("PARRINELLO-RAHMAN"))
        functional = [line for line in dft.lines if re.search(_FUNCTIONAL_WORDS, line)]
        return MDInput(
            atoms=species,
            method=_method(control),
            timestep_fs=(timestep_au or 5.0) * FS_PER_AU,
            temperature_K=control.number(_words("NOSE|TEMPCONTROL|BERENDSEN", "IONS?")),
            pressure_GPa=(system.number("^PRESSURE") or 0.0) / 10 if variable_cell else None,
            isotropic_npt=control.has(_words("PARRINELLO-RAHMAN", "NPT"))
            and system.has("^ISOTROPIC"),
            functional=" ".join(" ".join(functional).removeprefix("FUNCTIONAL").split()) or "LDA",
            cutoff_Ry=system.number(r"^CUTOFF"),
            pseudopotentials=files,
            steered=control.has(_words("ANNEALING|DAMPING", "IONS?"))
            or control.has(_words("RAMP")),
            restarts_cell=control.has(_words("RESTART", "CELL")),
        )
    except (ValueError, AssertionError) as error:  # ASE asserts that a cell's angles fit together
        raise InputError(f"{path}: {error or 'the angles of CELL are impossible'}.") from None


def _words(*words: str) -> str:
    """CPMD takes a keyword's words in any order."""
    return "^" + "".join(rf"(?=[^!#]*\b(?:{word})\b)" for word in words)


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig", errors="replace") + "\n"


def _method(control: _Section) -> str:
    if control.has(r"^FREE[ -]+ENERGY"):
        return "free-energy"
    return "bo" if control.has(_words("MOLECULAR", "BO") + "|^LANCZOS +DIAG") else "cp"


def _species(section: _Section, folder: Path) -> tuple[list[str], Atoms]:
    files, numbers, counts = [], [], []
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
    atoms = Atoms(np.repeat(numbers, counts), pbc=True)
    masses = section.numbers("^ISOTOPE", len(files))
    if masses and not np.allclose(masses, atomic_masses[numbers], rtol=1e-6):
        atoms.set_masses(np.repeat(masses, counts))
    return files, atoms


def _element(folder: Path, file: str) -> int:
    """From the pseudopotential if it is there, or else from its name, as in Si_MT_PBE.psp."""
    name = Path(file).name
    if (folder / name).is_file():
        number = header_number(_text(folder / name), "Z")
        if number and number < len(chemical_symbols):
            return number
    found = re.match(r"[A-Za-z]{1,2}(?![A-Za-z])", name)
    if found and found[0].capitalize() in atomic_numbers:
        return atomic_numbers[found[0].capitalize()]
    raise ValueError(f"the element of {name} is unknown. Put that file in the folder")


def _cell(system: _Section) -> np.ndarray:
    """In Å, with the vectors that CPMD's routine `latgen` gives."""
    unit, pattern = 1.0 if system.has("^ANGSTROM") else units.Bohr, _CELL
    if (index := system.find(pattern)) is None:
        raise ValueError("the &SYSTEM section has no CELL")
    options = system.lines[index]
    if "VECTOR" in options:
        cell = np.reshape(system.numbers(pattern, 9), (3, 3))
    else:
        a, b, c, *angles = system.numbers(pattern, 6)
        lengths = [a, b, c] if "ABS" in options else [a, a * b, a * c]
        cosines = np.cos(np.radians(angles)) if "DEGREE" in options else np.array(angles)
        cell = _lattice(_symmetry(system), lengths, cosines)
    if not abs(np.linalg.det(cell)) > 0:
        raise ValueError("the CELL has no volume")
    return unit * cell


def _symmetry(system: _Section) -> int:
    if (index := system.find("^SYMMETRY")) is None:
        raise ValueError("the &SYSTEM section has no SYMMETRY")
    line = " ".join(system.lines[index + 1 : index + 2])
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
