"""Between ASE's atoms and CPMD's: grouped by species, in atomic units, with a triangular cell."""

from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.cell import Cell

VELOCITY_UNIT = units.Bohr / units.AUT


class Layout:
    """CPMD turns a cell so that a lies along x and b in the xy plane. This turns it back.

    `as_given` is for atoms that are in CPMD's order and axes already.
    """

    def __init__(self, atoms: Atoms, as_given: bool = False) -> None:
        self._template = Atoms(atoms.numbers, pbc=True)
        if atoms.has("masses"):
            self._template.set_masses(atoms.get_masses())
        self.order = np.arange(len(atoms)) if as_given else np.argsort(atoms.numbers, kind="stable")
        self._restored = np.argsort(self.order)
        axes, triangle = np.linalg.qr(atoms.cell.array.T)
        self._axes = np.eye(3) if as_given else axes * np.sign(np.diag(triangle))

    def cell(self, atoms: Atoms) -> np.ndarray:
        return np.round(atoms.cell.array @ self._axes / units.Bohr, 12)

    def positions(self, atoms: Atoms) -> np.ndarray:
        return atoms.positions[self.order] @ self._axes / units.Bohr

    def vectors_back(self, vectors: np.ndarray) -> np.ndarray:
        return vectors[self._restored] @ self._axes.T

    def tensor_back(self, tensor: np.ndarray) -> np.ndarray:
        return self._axes @ tensor @ self._axes.T

    def atoms(self, cell: np.ndarray, positions: np.ndarray, velocities: np.ndarray) -> Atoms:
        atoms = self._template.copy()
        atoms.set_cell(cell @ self._axes.T * units.Bohr)
        atoms.positions = self.vectors_back(positions) * units.Bohr
        atoms.set_velocities(self.vectors_back(velocities) * VELOCITY_UNIT)
        return atoms

    def geometry(self, atoms: Atoms, cell_velocity: np.ndarray | None = None) -> str:
        """A GEOMETRY file. CPMD reads its last three rows, the cell, only in NPT."""
        velocities = atoms.get_velocities()[self.order] @ self._axes / VELOCITY_UNIT
        cell = np.hstack(
            [self.cell(atoms), np.zeros((3, 3)) if cell_velocity is None else cell_velocity]
        )
        rows = np.vstack([np.hstack([self.positions(atoms), velocities]), cell])
        return "".join("".join(f"{x:23.14e}" for x in row) + "\n" for row in rows)

    def read_geometry(self, path: Path, fixed_cell: np.ndarray) -> tuple[Atoms, np.ndarray]:
        """The atoms and the cell's velocity."""
        rows, count = np.loadtxt(path, ndmin=2), len(self.order)
        cell = rows[count:] if len(rows) > count else np.hstack([fixed_cell, np.zeros((3, 3))])
        return self.atoms(cell[:, :3], rows[:count, :3], rows[:count, 3:]), cell[:, 3:]


def cell_parameters(cell: np.ndarray) -> list[float]:
    """a, b/a, c/a and the cosines of α, β and γ."""
    a, b, c, *angles = Cell(cell).cellpar(radians=True)
    return [a, b / a, c / a, *(np.round(np.cos(angles), 12) + 0.0)]
